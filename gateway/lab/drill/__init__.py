"""A feed that misbehaves on purpose, and a scorecard of how a client coped.

`scenarios` act on a `stage`, which the ports serve. All that happens becomes a `record`, and
`judging` turns that into verdicts with no clock or I/O of its own.
"""
