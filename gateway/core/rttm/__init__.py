"""Inter-dealer trades: RTTM compares the two sides, and RTRS judges and publishes them.

RTTM is NSCC's Real-Time Trade Matching. It may use `rtrs`, and whatever that may.
"""
