"""The files from which a site learns its securities, dealers and firms.

It may use `core` and `base`, the feed handler's file readers, and `protocol`.
"""
