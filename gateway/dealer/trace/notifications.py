"""The spool's record of TRACE's notifications, which outlasts its other replies.

It is the firm's image file, and it is where a blotter's correction finds its control number.
"""

import sqlite3
from collections.abc import Iterator
from datetime import date
from hashlib import sha256
from typing import NamedTuple

from gateway.dealer.trace.matching import Notification, is_own
from protocol import ctci


class Standing(NamedTuple):
    control_number: str
    trade: ctci.TradeText
    entered_on: date | None  # no reply has a date, so this is known only of what the spool sent


class Notifications:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def keep(self, payload: bytes, reply: Notification, entered_on: date | None) -> None:
        number = reference = reverses = None
        ends = reply.no_control_number if isinstance(reply, ctci.Corrected) else None
        if isinstance(reply, ctci.Cancelled):
            ends = reply.control_number
        else:
            number = reply.control_number
            if is_own(reply):
                reference = reply.trade.reference or None
                reverses = reply.trade.memo if reply.trade.reversal else None
        days = (entered_on and str(entered_on), str(date.today()))
        self._execute(
            "INSERT INTO notifications VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (digest)"
            " DO UPDATE SET entered_on = coalesce(entered_on, excluded.entered_on)",
            (sha256(payload).digest(), payload, number, ends, reference, reverses, *days),
        )

    def standing(self, mpid: str, reference: str) -> list[Standing]:
        """Return the firm's own trades of that reference, unless ended or reversed."""
        query = """
            SELECT payload, entered_on FROM notifications AS trade WHERE reference = ?
            AND NOT EXISTS (SELECT 1 FROM notifications WHERE ends = trade.control_number)
            AND NOT EXISTS (
                SELECT 1 FROM notifications AS reversal WHERE reverses = trade.control_number
                AND NOT EXISTS (SELECT 1 FROM notifications WHERE ends = reversal.control_number))
        """
        found = []
        for payload, day in self._execute(query, (reference,)).fetchall():
            reply = ctci.decode_reply(payload)
            assert isinstance(reply, ctci.Accepted | ctci.Corrected)
            entered_on = date.fromisoformat(day) if day else None
            if reply.mpid == mpid:  # a service bureau's spool has several firms'
                found.append(Standing(reply.control_number, reply.trade, entered_on))
        return found

    def since(self, day: date) -> Iterator[bytes]:
        """Yield those kept on that day or later, with the older ones of the trades they end."""
        query = """
            WITH recent AS (SELECT * FROM notifications WHERE kept_on >= ?)
            SELECT payload FROM recent UNION ALL
            SELECT payload FROM notifications WHERE control_number IN (SELECT ends FROM recent)
            UNION ALL
            SELECT payload FROM notifications WHERE ends IN (SELECT control_number FROM recent)
        """
        return (payload for (payload,) in self._execute(query, (str(day),)))

    def prune(self, before: date) -> None:
        """An ending stays as long as its trade does, or the trade would seem to stand again."""
        self._execute(
            "DELETE FROM notifications AS old WHERE kept_on < ?1 AND NOT EXISTS"
            " (SELECT 1 FROM notifications WHERE control_number = old.ends AND kept_on >= ?1)",
            (str(before),),
        )
