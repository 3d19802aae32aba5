"""The dealer's own record of what it must send and what it has been told.

The gateway knows a resend for only seven days, so after that the spool alone stops an old blotter
from reviving a cancelled trade. A pruned report therefore leaves a small receipt, for as long as
RTRS lets its trade be changed. When that goes too, the spool remembers the latest trade date that
it has forgotten, and will not vouch for a report that is no later.
"""

import sqlite3
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from hashlib import blake2b, sha256
from typing import cast

from gateway.dealer.entries import Answer, Entry
from gateway.dealer.notifications import Notifications
from gateway.reporting.outcomes import Outcome, Status, read_answer, recalled
from gateway.reporting.reports import Report
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace.matching import (
    Notification,
    correlation_key_in,
    correlation_key_of,
    echo_correlation_key,
    fits,
    read_reply,
)
from gateway.reporting.trace.outcomes import finding, is_transient
from gateway.reporting.trace_reports import AnyReport, Draft, TraceReport
from protocol import ctci
from protocol.iso15022 import MT509, MessageError, parse_datetime

KEPT_WHOLE = timedelta(days=30)
KEPT_AS_A_RECEIPT = timedelta(days=2 * 366)
PRUNED_AT_ONCE = 1000

_ENTRY = (
    "SELECT id, payload, source, line, from_blotter, afresh, day, message, withheld,"
    " sent, stored, final FROM reports"
)


def _digest(report: AnyReport) -> bytes:
    name = report.reference.encode() if isinstance(report, TraceReport) else report.wire()
    return blake2b(name, digest_size=16).digest()


def _read_answer(payload: bytes) -> Answer | None:
    return read_reply(payload) or read_answer(payload)


def _trade_date(report: AnyReport) -> str:
    """Return it in ISO form, or nothing if it cannot be read."""
    if isinstance(report, TraceReport):
        return str(report.content.traded_on) if isinstance(report.content, Draft) else ""
    with suppress(MessageError):
        if report.message and report.message.traded:
            return parse_datetime(report.message.traded).date().isoformat()
    return ""


class Spool:
    """Each method that changes it has reached the disk when it, or its `transaction`, ends."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute
        self.notifications = Notifications(connection)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._connection.in_transaction:
            yield
            return
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

    # Reports

    def add(self, report: AnyReport, today: date | None = None) -> Entry:
        place = (report.source, report.line, report.from_blotter)
        if isinstance(report, TraceReport):
            assert today is not None
            payload = report.payload
            rest: tuple[object, ...] = (report.shown_xref, str(today), report.afresh)
        else:
            assert report.message is not None
            payload, rest, today = report.wire(), (report.message.xref, None, False), None
        with self.transaction():
            number = self._execute(
                "INSERT INTO reports"
                " (reference, payload, source, line, from_blotter, xref, day, afresh)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (report.reference, payload, *place, *rest),
            ).lastrowid
        assert number is not None
        return Entry(number, report, day=today)

    def remove(self, entry: Entry) -> None:
        """Its replies stay, as those of no report."""
        with self.transaction():
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def reopen(self, entry: Entry) -> None:
        """Have it sent again, in its old place."""
        entry.stored, entry.final, entry.answers = False, False, []
        if isinstance(entry.report, TraceReport):  # which takes its bytes anew
            entry.sent, entry.message, entry.withheld = False, None, None
        with self.transaction():
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute("UPDATE reports SET told_on = NULL WHERE id = ?", (entry.id,))
            self.save([entry])

    def find(self, reference: str | None) -> Entry | None:
        return next(iter(self._entries("reference = ?", reference)), None)

    def untold(self, but_for: Container[int]) -> list[Entry]:
        """Return each other report whose final outcome nobody has been given, oldest first."""
        ids = self._execute("SELECT id FROM reports WHERE told_on IS NULL ORDER BY id").fetchall()
        return [self._entries("id = ?", one)[0] for (one,) in ids if one not in but_for]

    def _entries(self, condition: str, *values: object) -> list[Entry]:
        entries = []
        for number, *row in self._execute(f"{_ENTRY} WHERE {condition}", values).fetchall():
            given = (row[0], row[1], row[2], bool(row[3]))
            afresh, day, message, withheld = row[4:8]
            report = TraceReport(*given, bool(afresh)) if day else Report(*given)
            sent, stored, final = map(bool, row[8:])
            query = "SELECT payload FROM replies WHERE report_id = ? ORDER BY id"
            replies = self._execute(query, (number,)).fetchall()
            answers = [answer for (payload,) in replies if (answer := _read_answer(payload))]
            entry = Entry(number, report, sent, stored, final, answers)
            if day:
                entry.day, entry.message = date.fromisoformat(day), message
                entry.withheld = Withheld(withheld) if withheld else None
            entries.append(entry)
        return entries

    def later_reports(self, entry: Entry) -> set[int]:
        """Return the ids of the reports that followed this one under its X-REF."""
        query = (
            "SELECT id FROM reports WHERE id > ?1 AND xref NOT IN ('NONREF', 'NOREF')"
            " AND xref = (SELECT xref FROM reports WHERE id = ?1)"
        )
        return {number for (number,) in self._execute(query, (entry.id,))}

    def earlier_reports(self, entry: Entry) -> list[Entry]:
        """Return the reports that came before this one under its X-REF, the latest first."""
        condition = "id < ? AND xref = ? ORDER BY id DESC"
        return self._entries(condition, entry.id, entry.report.shown_xref)

    def accepted_later(self, entry: Entry) -> list[Entry]:
        """Return the later reports under its X-REF that have left, and were not refused."""
        later = (self._entries("id = ?", one)[0] for one in self.later_reports(entry))
        return [one for one in later if one.sent and one.outcome().status is not Status.REFUSED]

    def last_sequence(self, day: date) -> int:
        """Return the last trailer's number of that day, or 0."""
        query = "SELECT last FROM sequences WHERE day = ?"
        found = self._execute(query, (str(day),)).fetchall()
        return int(found[0][0]) if found else 0

    def set_last_sequence(self, day: date, number: int) -> None:
        with self.transaction():
            self._execute("INSERT OR REPLACE INTO sequences VALUES (?, ?)", (str(day), number))

    def site_lead(self) -> timedelta | None:
        """Return how far the gateway's clock was ahead of the host's, if it has ever said."""
        found = self._execute("SELECT lead_seconds FROM site_clock").fetchall()
        return timedelta(seconds=found[0][0]) if found else None

    def set_site_lead(self, lead: timedelta) -> None:
        with self.transaction():
            self._execute("DELETE FROM site_clock")
            self._execute("INSERT INTO site_clock VALUES (?)", (lead.total_seconds(),))

    def save_pre_send(self, entry: Entry) -> None:
        """Record a report's bytes, by which TRACE's answer is known, or why it has none."""
        message, key, echo = entry.message, None, None
        if message:
            key = correlation_key_of(ctci.decode_message(message).text)
            echo = echo_correlation_key(message)
        with self.transaction():
            self._execute(
                "UPDATE reports SET day = ?, message = ?, withheld = ?, clue = ?, echo = ?"
                " WHERE id = ?",
                (str(entry.day), message, entry.withheld, key, echo, entry.id),
            )

    def save(self, entries: Iterable[Entry]) -> None:
        if rows := [(one.sent, one.stored, one.final, one.id) for one in entries]:
            with self.transaction():
                change = "UPDATE reports SET sent = ?, stored = ?, final = ? WHERE id = ?"
                self._connection.executemany(change, rows)

    def mark_told(self, entries: Iterable[Entry], last_reply: int, today: date) -> None:
        """Note that their outcomes were given, as they stood after that reply."""
        day = today.isoformat()
        with self.transaction():
            for entry in entries:
                self._execute(
                    "UPDATE replies SET shown_on = coalesce(shown_on, ?)"
                    " WHERE report_id = ? AND id <= ?",
                    (day, entry.id, last_reply),
                )
                if entry.final:
                    change = "UPDATE reports SET told_on = coalesce(told_on, ?) WHERE id = ?"
                    self._execute(change, (day, entry.id))

    # Replies

    def keep(self, payloads: Iterable[bytes]) -> None:
        """Keep each reply once, with its report if it answers one."""
        with self.transaction():
            for payload in payloads:
                digest = sha256(payload).digest()
                if report_id := self._match_reply(payload, digest):
                    # If it has come again, its report has yet to see it, so it takes a new id.
                    change = "DELETE FROM replies WHERE digest = ? AND report_id IS NULL"
                    self._execute(change, (digest,))
                self._execute(
                    "INSERT OR IGNORE INTO replies (digest, payload, report_id) VALUES (?, ?, ?)",
                    (digest, payload, report_id),
                )

    def _match_reply(self, payload: bytes, digest: bytes) -> int | None:
        """Return the id of the report that it answers, and keep a notification for the image.

        A reply that came before its report left answers some other use of that SEME or those terms.
        """
        answer = _read_answer(payload)
        if answer is None:
            return None
        if isinstance(answer, MT509):
            query = "SELECT max(id) FROM reports WHERE reference = ? AND sent"
            return cast(int | None, self._execute(query, (answer.related_reference,)).fetchone()[0])
        if isinstance(answer, ctci.Reject):
            query = "SELECT id FROM reports WHERE echo = ? AND sent ORDER BY final, id DESC"
            found = self._execute(query, (echo_correlation_key(answer.echo),)).fetchall()
            return found[0][0] if found else None
        entry = None
        query = "SELECT 1 FROM replies WHERE digest = ? AND report_id"
        if not self._execute(query, (digest,)).fetchall():  # or it is a repeat, and no twin's
            entry = self._awaiting(answer)
        self.notifications.keep(payload, answer, entry.day if entry else None)
        return entry.id if entry else None

    def _awaiting(self, reply: Notification) -> Entry | None:
        unaccepted = (
            "clue = ? AND sent AND NOT EXISTS (SELECT 1 FROM replies WHERE report_id = reports.id"
            " AND substr(payload, 1, 6) = ?) ORDER BY final, id"
        )
        for entry in self._entries(unaccepted, correlation_key_in(reply), b"OTHER "):
            sent = ctci.decode_message(entry.wire(""))
            if all(map(is_transient, entry.answers)) and fits(sent.text, reply):
                return entry
        return None

    def last_reply(self) -> int:
        return int(self._execute("SELECT coalesce(max(id), 0) FROM replies").fetchone()[0])

    def answers_after(self, reply_id: int) -> list[tuple[int, int, Answer]]:
        """Return the id, report's id and text of each later answer, whichever command kept it."""
        query = "SELECT id, report_id, payload FROM replies WHERE id > ? AND report_id ORDER BY id"
        rows = self._execute(query, (reply_id,)).fetchall()
        return [(row[0], row[1], answer) for row in rows if (answer := _read_answer(row[2]))]

    def unshown(self, limit: int, *, leave_untold: bool = False) -> list[tuple[int, bytes]]:
        """`leave_untold` skips the answers that a running `submit` is about to give."""
        query = (
            "SELECT id, payload FROM replies WHERE shown_on IS NULL AND NOT (? AND EXISTS"
            " (SELECT 1 FROM reports WHERE reports.id = report_id AND told_on IS NULL))"
            " ORDER BY id LIMIT ?"
        )
        return self._execute(query, (leave_untold, limit)).fetchall()

    def count_unshown(self, but_for: Iterable[Entry], last_reply: int) -> int:
        """Count the replies that will still wait once `mark_told` has had these arguments."""
        ids = {entry.id for entry in but_for}
        rows = self._execute("SELECT id, report_id FROM replies WHERE shown_on IS NULL")
        return sum(number > last_reply or report_id not in ids for number, report_id in rows)

    def mark_shown(self, reply_id: int, today: date) -> None:
        with self.transaction():
            change = "UPDATE replies SET shown_on = ? WHERE id = ?"
            self._execute(change, (today.isoformat(), reply_id))

    # Pruning

    def receipt(self, report: AnyReport) -> Outcome | None:
        """Return the outcome of a report that has been pruned."""
        query = "SELECT status, codes, control_number FROM receipts WHERE digest = ?"
        for status, codes, number in self._execute(query, (_digest(report),)).fetchall():
            if isinstance(report, TraceReport):  # which has one reason at most
                found = (finding(report, codes),) if codes else ()
                return Outcome(report, Status(status), found, number)
            return recalled(report, Status(status), codes.split(), number)
        return None

    def may_have_forgotten(self, report: AnyReport) -> bool:
        [(latest,)] = self._execute("SELECT traded_on FROM forgotten").fetchall()
        return bool(latest) and "" < _trade_date(report) <= latest

    def prune_reports(self, today: date) -> None:
        """Only the holder of the `submit` lock may call this."""
        # Without the subquery, SQLite would read every report by id and not use the day's index.
        old = (
            "id > ? AND id IN (SELECT id FROM reports WHERE told_on < ?) AND NOT EXISTS"
            " (SELECT 1 FROM replies WHERE report_id = reports.id AND shown_on IS NULL)"
            " ORDER BY id LIMIT ?"
        )
        after: int | None = 0
        while after is not None:
            with self.transaction():
                entries = self._entries(old, after, str(today - KEPT_WHOLE), PRUNED_AT_ONCE)
                for entry in entries:
                    if not self._guards_against_resend(entry, today):
                        self._leave_receipt(entry)
            after = entries[-1].id if len(entries) == PRUNED_AT_ONCE else None
        limit = (str(today - KEPT_AS_A_RECEIPT),)
        with self.transaction():
            self._execute(
                "UPDATE forgotten SET traded_on = max(traded_on,"
                " (SELECT coalesce(max(traded_on), '') FROM receipts WHERE dated < ?))",
                limit,
            )
            self._execute("DELETE FROM receipts WHERE dated < ?", limit)
            self._execute("DELETE FROM sequences WHERE day < ?", limit)
            self.notifications.prune(today - KEPT_AS_A_RECEIPT)

    def _guards_against_resend(self, entry: Entry, today: date) -> bool:
        """Tell whether, with only a receipt of it, a row could enter its TRACE trade again."""
        if not (isinstance(entry.report, TraceReport) and entry.sent):
            return False
        if entry.outcome().status is Status.UNANSWERED:
            recent = "id = ? AND told_on >= ?"
            return bool(self._entries(recent, entry.id, str(today - KEPT_AS_A_RECEIPT)))
        return any(
            earlier.can_retry
            for xref in entry.report.xrefs
            for earlier in self._entries("xref = ? AND id < ?", xref, entry.id)
        )

    def _leave_receipt(self, entry: Entry) -> None:
        # Left without one, a refused row could be sent long after its trade was put right.
        if isinstance(entry.report, TraceReport) or not entry.can_retry:
            outcome = entry.outcome()
            codes = " ".join(finding.code for finding in outcome.findings)
            verdict = (outcome.status.value, codes, outcome.control_number)
            self._execute(
                "INSERT OR REPLACE INTO receipts"
                " SELECT ?1, ?2, ?3, ?4, ?5, max(?5, told_on) FROM reports WHERE id = ?6",
                (_digest(entry.report), *verdict, _trade_date(entry.report), entry.id),
            )
        self._execute("DELETE FROM replies WHERE report_id = ?", (entry.id,))
        self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def prune_replies(self, today: date) -> None:
        with self.transaction():
            change = "DELETE FROM replies WHERE report_id IS NULL AND shown_on < ?"
            self._execute(change, (str(today - KEPT_WHOLE),))
