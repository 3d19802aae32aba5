"""The rules of RTRS: what a report is answered, and what the feed shows of it."""
