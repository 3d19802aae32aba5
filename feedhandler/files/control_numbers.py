"""Finds different trades under one control number, as a spreadsheet's 15 digits leave them."""

import sqlite3
from zlib import crc32

import msgspec
from msgspec.structs import replace

from protocol.business_days import OPEN_TIME
from protocol.feed import Trade

_encode = msgspec.json.Encoder().encode


class ControlNumbers:
    """One file's rows, in a temporary database, since a year's file has ten million.

    Files may be joined, so a trade may recur: unchanged, or as of another publish date.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute(
            "CREATE TABLE seen (control_number, published, cusip, checksum, line,"
            " PRIMARY KEY (control_number, published)) WITHOUT ROWID"
        )

    def add(self, trade: Trade, line_number: int) -> int | None:
        """Take a row. Return the line of an earlier, different trade with its number, if any."""
        number, published = trade.control_number, trade.publish_date.toordinal()
        checksum = crc32(_encode(replace(trade, publish_time=OPEN_TIME)))  # any fixed time
        other = self._database.execute(
            "SELECT line FROM seen WHERE control_number = ?"
            " AND (cusip != ? OR published = ? AND checksum != ?)",
            (number, trade.cusip, published, checksum),
        ).fetchone()
        self._database.execute(
            "INSERT OR IGNORE INTO seen VALUES (?, ?, ?, ?, ?)",
            (number, published, trade.cusip, checksum, line_number),
        )
        return other[0] if other else None

    def close(self) -> None:
        self._database.close()
