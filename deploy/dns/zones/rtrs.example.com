; Delegate this name to two servers that run this zone, in places that fail separately.
$TTL 3600
@  5 SOA ns1.example.com. hostmaster.example.com. 1 7200 1800 1209600 5
@  NS    ns1.example.com.
@  NS    ns2.example.com.
@  5/5   DYNA multifo!rtrs
