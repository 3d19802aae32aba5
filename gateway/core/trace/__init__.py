"""TRACE's rules. Sections are those of "Subscriber Requirements for CTCI", version 1.9.

It may use the core's records, state and context, and neither `rtrs` nor `rttm`.
"""
