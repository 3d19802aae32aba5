"""The rules of RTRS: what a report is answered, and what the feed shows of it.

It may use the core's records, state and context, and neither `rttm` nor `trace`.
"""
