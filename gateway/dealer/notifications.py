"""The spool's record of TRACE's notifications, which outlasts its other replies.

It is the firm's image file, and it is where a blotter's correction finds its control number.
"""

import math
import sqlite3
from collections.abc import Iterator
from datetime import date
from hashlib import sha256

from gateway.reporting.trace.completing import OpenTrade
from gateway.reporting.trace.matching import Notification, is_own
from protocol import ctci


class Notifications:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def keep(
        self, payload: bytes, reply: Notification, entered_on: date | None, today: date
    ) -> None:
        number = reference = reverses = None
        ends = reply.no_control_number if isinstance(reply, ctci.Corrected) else None
        if isinstance(reply, ctci.Cancelled):
            ends = reply.control_number
        else:
            number = reply.control_number
            if is_own(reply):
                reference = reply.trade.reference or None
                reverses = reply.trade.memo if reply.trade.reversal else None
        days = (entered_on and str(entered_on), str(today))
        self._execute(
            "INSERT INTO notifications VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8,"
            " EXISTS (SELECT 1 FROM notifications WHERE ends = ?3)) ON CONFLICT (digest)"
            " DO UPDATE SET entered_on = coalesce(entered_on, excluded.entered_on)",
            (sha256(payload).digest(), payload, number, ends, reference, reverses, *days),
        )
        if ends:
            self._execute("UPDATE notifications SET is_ended = 1 WHERE control_number = ?", (ends,))

    def open_trades(self, mpid: str, reference: str, before: int | None) -> list[OpenTrade]:
        """Return the firm's own trades of that reference, unless ended or reversed.

        What a report behind `before` did is left out, or a New row that is tried again would find
        its trade gone and enter it anew. A reversal may have a mistyped number, which a later
        trade is then given.
        """
        query = """
            SELECT payload, entered_on FROM notifications AS trade WHERE reference = ?1
            AND is_ended <= ?3  -- so that a correction reads none of its trade's old versions
            AND NOT EXISTS (
                SELECT 1 FROM notifications LEFT JOIN replies USING (digest)
                WHERE ends = trade.control_number AND coalesce(report_id, 0) < ?2)
            AND NOT EXISTS (
                SELECT 1 FROM notifications AS reversal LEFT JOIN replies USING (digest)
                WHERE reverses = trade.control_number AND coalesce(report_id, 0) < ?2
                AND reversal.control_number > reverses
                AND NOT EXISTS (SELECT 1 FROM notifications WHERE ends = reversal.control_number))
        """
        found = []
        values = (reference, before or math.inf, before is not None)
        for payload, day in self._execute(query, values).fetchall():
            reply = ctci.decode_reply(payload)
            assert isinstance(reply, ctci.Accepted | ctci.Corrected)
            entered_on = date.fromisoformat(day) if day else None
            if reply.mpid == mpid:  # a service bureau's spool has several firms'
                found.append(OpenTrade(reply.control_number, reply.trade, entered_on))
        return found

    def since(self, day: date) -> Iterator[bytes]:
        """Yield those kept on that day or later, with the older ones of the same trades."""
        # CROSS fixes the order of the join, or SQLite 3.34 would read every notification.
        query = """
            WITH RECURSIVE recent AS (
                SELECT id, control_number, ends FROM notifications WHERE kept_on >= ?
                UNION
                SELECT other.id, other.control_number, other.ends
                FROM recent, notifications AS other
                WHERE other.control_number = recent.ends OR other.ends = recent.control_number)
            SELECT payload FROM recent CROSS JOIN notifications USING (id)
        """
        return (payload for (payload,) in self._execute(query, (str(day),)))

    def prune(self, before: date) -> None:
        """An ending stays as long as its trade does, or the trade would seem to stand again."""
        self._execute(
            "DELETE FROM notifications AS old WHERE kept_on < ?1 AND NOT EXISTS"
            " (SELECT 1 FROM notifications WHERE control_number = old.ends AND kept_on >= ?1)",
            (str(before),),
        )
