"""Inter-dealer trades: RTTM compares the two sides, and RTRS judges and publishes them."""
