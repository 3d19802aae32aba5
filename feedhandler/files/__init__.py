"""Reads replay and comprehensive files as trades, however they were saved.

It may use `recovery`, `support` and `protocol`. Loading a file belongs to `store`.
"""
