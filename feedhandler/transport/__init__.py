"""The feed handler's I/O: DNS, TLS, the socket and the web API.

`subscription` carries out the recovery machine's plans through `socket_link` and `web_client`.
It may use `recovery`, `support` and `protocol`.
"""
