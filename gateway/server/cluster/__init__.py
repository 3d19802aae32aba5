"""Redundant data centres, with one journal on NATS JetStream.

Sites must share sequence numbers, so only one may decide at a time. A lease alone cannot promise
that: its holder may be paused just after checking it, and wake to write beside its successor. So
each record is appended only if the stream still ends where its writer last left it. A site that
has been replaced, or has missed a record, can write nothing, whatever it believes. The active site
appends a batch before it commits it, and so before anyone hears of it. The others apply it.

The lease only spares sites from contending, and it lives in the same stream: every record renews
it, and an idle site appends empty ones. A separate key-value lease would be a second Raft group,
whose own elections could depose a site that is able to write.

`link` keeps a connection, `stream` reads and appends, `follower` and `term` are the standby's and
the active site's work, `member` moves a site between the two, and `timekeeping` says whether its
clock is fit to lead with.

It may use `server.modes` and the layers below `server`.
"""
