"""The spool's decisions, with no I/O, clock or randomness, and no knowledge of either system."""
