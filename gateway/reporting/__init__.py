"""Builds and checks trade reports: typed trades, blotters, outcomes and the offline check.

It sends nothing and has no spool, so both the portal and `dealer` can use it. It may use `site`,
`store`, `reference`, `core` and `base`.
"""
