"""`rtrs-gateway load`: dealers and subscribers in processes of their own, and one that judges.

Workers only stamp and check what they see, and send it on ten times a second. The first process
joins each line to the report that caused it, which it can since all share one monotonic clock.
On several machines each is a whole run of that kind, and `segments` merges their results.

It may use what `gateway.lab` may.
"""
