"""A spool's replies: which report each answers, and whether it has been shown."""

import time
from collections.abc import Iterable
from datetime import date
from hashlib import sha256
from typing import cast

from feedhandler.support.sqlite_library import as_json
from gateway.dealer.entries import Entry
from gateway.dealer.tables.reports import LISTED, NAMED, ReportTable
from gateway.reporting.outcomes import read_answer
from gateway.reporting.trace.matching import (
    Notification,
    correlation_key_in,
    echo_correlation_key,
    fits,
    read_reply,
)
from gateway.reporting.trace.outcomes import is_transient
from gateway.reporting.trace_reports import text_of
from protocol import ctci
from protocol.iso15022 import MT509


class ReplyTable(ReportTable):
    def keep(self, payloads: Iterable[bytes]) -> None:
        """Keep each reply once, with its report if it answers one."""
        insert = "INSERT OR IGNORE INTO replies (digest, payload, report_id) VALUES (?, ?, ?)"
        answered, today = [], date.today()
        with self.transaction():
            for payload in payloads:
                name = sha256(payload).digest()
                report_id = self._match_reply(payload, name, today)
                is_new = self._execute(insert, (name, payload, report_id)).rowcount
                if report_id:
                    answered.append(report_id)
                if report_id and not is_new:
                    # If it was of no report, this one has yet to see it, so it takes a new id.
                    change = "DELETE FROM replies WHERE digest = ? AND report_id IS NULL"
                    self._execute(change, (name,))
                    self._execute(insert, (name, payload, report_id))
            self._execute(
                "UPDATE reports SET answered_at = ?1,"
                " acknowledged_at = coalesce(acknowledged_at, ?1)"
                f" WHERE id IN {LISTED} AND sent_at AND answered_at IS NULL",
                (time.time(), as_json(answered)),
            )

    def _match_reply(self, payload: bytes, name: bytes, today: date) -> int | None:
        """Return the id of the report that it answers, and keep a notification for the image.

        A reply that came before its report left answers some other use of that SEME or those terms.
        """
        answer = read_reply(payload) or read_answer(payload)
        if answer is None:
            return None
        if isinstance(answer, MT509):
            query = f"SELECT max(+id) FROM reports WHERE {NAMED} AND sent"
            return cast(int | None, self._execute(query, (answer.related_reference,)).fetchone()[0])
        if isinstance(answer, ctci.Reject):
            query = "SELECT id FROM reports WHERE echo = ? AND sent ORDER BY final, id DESC"
            found = self._execute(query, (echo_correlation_key(answer.echo),)).fetchall()
            return found[0][0] if found else None
        report_id, day = self._awaiting(answer, name) or (None, None)
        self.notifications.keep(payload, answer, day, today)
        return report_id

    def _awaiting(self, reply: Notification, name: bytes) -> tuple[int, date] | None:
        """Return the id and day of the report that it accepts. A repeat is no twin's answer."""
        query = """
            SELECT final, id, day, message,
                EXISTS (SELECT 1 FROM replies WHERE report_id = reports.id)
            FROM reports WHERE clue = ? AND sent
            AND NOT EXISTS (SELECT 1 FROM replies WHERE digest = ? AND report_id)
            AND NOT EXISTS (
                SELECT 1 FROM replies WHERE report_id = reports.id AND substr(payload, 1, 6) = ?)
        """
        found = self._execute(query, (correlation_key_in(reply), name, b"OTHER ")).fetchall()
        for _, number, day, message, has_replies in sorted(found):  # far quicker than ORDER BY
            earlier = self.entries_of([number])[0].replies if has_replies else ()
            if all(map(is_transient, map(read_reply, earlier))) and fits(text_of(message), reply):
                return number, date.fromisoformat(day)
        return None

    def last_reply(self) -> int:
        return int(self._execute("SELECT coalesce(max(id), 0) FROM replies").fetchone()[0])

    def last_reply_before_late_answers(self) -> int:
        """Return the id of the reply before the first answer that nobody has been shown."""
        query = "SELECT id FROM replies WHERE shown_on IS NULL AND report_id ORDER BY id LIMIT 1"
        found = self._execute(query).fetchall()
        return int(found[0][0]) - 1 if found else self.last_reply()

    def show_again(self, entry: Entry) -> None:
        """If any of its replies has been shown, put them all at the end, as not shown."""
        query = "SELECT digest, payload, shown_on FROM replies WHERE report_id = ? ORDER BY id"
        with self.transaction():
            rows = self._execute(query, (entry.id,)).fetchall()
            if any(shown_on for *_, shown_on in rows):
                self._connection.executemany(
                    "REPLACE INTO replies (digest, payload, report_id) VALUES (?, ?, ?)",
                    [(name, payload, entry.id) for name, payload, _ in rows],
                )

    def answers_after(self, reply_id: int) -> list[tuple[int, int, bytes]]:
        """Return the id, report's id and text of each later answer, whichever command kept it."""
        query = "SELECT id, report_id, payload FROM replies WHERE id > ? AND report_id ORDER BY id"
        return self._execute(query, (reply_id,)).fetchall()

    def unshown(
        self, limit: int, *, after: int = 0, leave_untold: bool = False
    ) -> list[tuple[int, bytes]]:
        """`leave_untold` skips the answers that a running `submit` is about to give."""
        query = (
            "SELECT id, payload FROM replies WHERE shown_on IS NULL AND id > ? AND NOT (? AND"
            " EXISTS (SELECT 1 FROM reports WHERE reports.id = report_id AND told_on IS NULL))"
            " ORDER BY id LIMIT ?"
        )
        return self._execute(query, (after, leave_untold, limit)).fetchall()

    def count_unshown(self, but_for: Iterable[Entry], last_reply: int) -> int:
        """Count the replies that will still wait once `mark_told` has had these arguments."""
        ids = {entry.id for entry in but_for}
        rows = self._execute("SELECT id, report_id FROM replies WHERE shown_on IS NULL")
        return sum(number > last_reply or report_id not in ids for number, report_id in rows)

    def is_shown(self, reply_id: int) -> bool:
        query = "SELECT 1 FROM replies WHERE id = ? AND shown_on IS NOT NULL"
        return bool(self._execute(query, (reply_id,)).fetchall())

    def mark_shown(self, reply_id: int, today: date) -> None:
        self.mark_all_shown([reply_id], today)

    def mark_all_shown(self, reply_ids: Iterable[int], today: date) -> None:
        with self.transaction():
            change = f"UPDATE replies SET shown_on = '{today}' WHERE id = ?"
            self._connection.executemany(change, zip(reply_ids))
