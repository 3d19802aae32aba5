"""The trading desk's questions of a spool: what is unfinished, what was late, and what printed.

Nothing here changes a spool. `corrections` builds a report, and `submit` sends it.
"""
