"""The vendor's own copy of the feed: one SQLite file, with one writer and any number of readers.

It may use `files`, `recovery`, `support` and `protocol`.
"""

from feedhandler.store.database import StoreError, is_part_of
from feedhandler.store.reader import Change, DayRecord, StoreReader
from feedhandler.store.writer import Correction, FeedStore

__all__ = [
    "Change",
    "Correction",
    "DayRecord",
    "FeedStore",
    "StoreError",
    "StoreReader",
    "is_part_of",
]
