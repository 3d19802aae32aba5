"""The vendor's own copy of the feed: one SQLite file, with one writer and any number of readers.

It may use `files`, `recovery`, `support` and `protocol`.
"""
