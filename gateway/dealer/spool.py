"""The dealer's own record of what it must send and what it has been told.

The gateway knows a resend for only seven days, so after that the spool alone stops an old blotter
from reviving a cancelled trade. A pruned report therefore leaves a small receipt, for as long as
RTRS lets its trade be changed. When that goes too, the spool remembers the latest trade date that
it has forgotten, and will not vouch for a report that is no later.
"""

import sqlite3
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date, timedelta
from hashlib import blake2b, sha256

from gateway.dealer.outcomes import Outcome, Status, can_retry, judge, read_answer, recalled
from gateway.dealer.reports import Report
from protocol.iso15022 import MT509, MessageError, parse_datetime

KEPT_WHOLE = timedelta(days=30)
KEPT_AS_A_RECEIPT = timedelta(days=2 * 366)
PRUNED_AT_ONCE = 1000

_ENTRY = "SELECT id, payload, source, line, from_blotter, sent, stored, final FROM reports"


@dataclass(eq=False)
class Entry:
    id: int
    report: Report
    sent: bool = False
    stored: bool = False
    final: bool = False
    answers: list[MT509] = field(default_factory=list)

    @property
    def can_retry(self) -> bool:
        return bool(self.answers) and all(map(can_retry, self.answers))


def _digest(report: Report) -> bytes:
    return blake2b(report.wire(), digest_size=16).digest()


def _trade_date(report: Report) -> str:
    """Return it in ISO form, or nothing if it cannot be read."""
    with suppress(MessageError):
        if report.message and report.message.traded:
            return parse_datetime(report.message.traded).date().isoformat()
    return ""


class Spool:
    """Each method that changes it has reached the disk when it, or its `transaction`, ends."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._connection.in_transaction:
            yield
            return
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

    # Reports

    def add(self, report: Report) -> Entry:
        assert report.message is not None
        place = (report.source, report.line, report.from_blotter)
        with self.transaction():
            number = self._execute(
                "INSERT INTO reports (reference, payload, source, line, from_blotter, xref)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                (report.reference, report.wire(), *place, report.message.xref),
            ).lastrowid
        assert number is not None
        return Entry(number, report)

    def remove(self, entry: Entry) -> None:
        """Its replies stay, as those of no report."""
        with self.transaction():
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def reopen(self, entry: Entry) -> None:
        """Have it sent again, in its old place."""
        entry.stored, entry.final, entry.answers = False, False, []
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
            report = Report(row[0], row[1], row[2], bool(row[3]))
            sent, stored, final = map(bool, row[4:])
            entries.append(Entry(number, report, sent, stored, final, self._answers(number)))
        return entries

    def _answers(self, report_id: int) -> list[MT509]:
        query = "SELECT payload FROM replies WHERE report_id = ? ORDER BY id"
        payloads = self._execute(query, (report_id,)).fetchall()
        return [answer for (payload,) in payloads if (answer := read_answer(payload))]

    def later_reports(self, entry: Entry) -> set[int]:
        """Return the ids of the reports that followed this one under its X-REF."""
        query = (
            "SELECT id FROM reports WHERE id > ?1 AND xref NOT IN ('NONREF', 'NOREF')"
            " AND xref = (SELECT xref FROM reports WHERE id = ?1)"
        )
        return {number for (number,) in self._execute(query, (entry.id,))}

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
                answer, digest, report_id = read_answer(payload), sha256(payload).digest(), None
                # A reply that came before its report left answers some other use of that SEME.
                query = "SELECT id FROM reports WHERE reference = ? AND sent"
                if found := answer and self._execute(query, (answer.related_reference,)).fetchall():
                    report_id = found[0][0]
                    # If it has come again, it is news to its report, and so takes a new id.
                    change = "DELETE FROM replies WHERE digest = ? AND report_id IS NULL"
                    self._execute(change, (digest,))
                self._execute(
                    "INSERT OR IGNORE INTO replies (digest, payload, report_id) VALUES (?, ?, ?)",
                    (digest, payload, report_id),
                )

    def last_reply(self) -> int:
        return int(self._execute("SELECT coalesce(max(id), 0) FROM replies").fetchone()[0])

    def answers_after(self, reply_id: int) -> list[tuple[int, int, MT509]]:
        """Return the id, report's id and text of each later answer, whichever command kept it."""
        query = "SELECT id, report_id, payload FROM replies WHERE id > ? AND report_id ORDER BY id"
        rows = self._execute(query, (reply_id,)).fetchall()
        return [(row[0], row[1], answer) for row in rows if (answer := read_answer(row[2]))]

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

    def receipt(self, report: Report) -> Outcome | None:
        """Return the outcome of a report that has been pruned."""
        query = "SELECT status, codes, control_number FROM receipts WHERE digest = ?"
        for status, codes, number in self._execute(query, (_digest(report),)).fetchall():
            return recalled(report, Status(status), codes.split(), number)
        return None

    def may_have_forgotten(self, report: Report) -> bool:
        [(latest,)] = self._execute("SELECT traded_on FROM forgotten").fetchall()
        return bool(latest) and "" < _trade_date(report) <= latest

    def prune_reports(self, today: date) -> None:
        """Only the holder of the `submit` lock may call this."""
        old = (
            "told_on < ? AND NOT EXISTS"
            " (SELECT 1 FROM replies WHERE report_id = reports.id AND shown_on IS NULL) LIMIT ?"
        )
        more = True
        while more:
            with self.transaction():
                entries = self._entries(old, str(today - KEPT_WHOLE), PRUNED_AT_ONCE)
                for entry in entries:
                    self._leave_receipt(entry)
            more = len(entries) == PRUNED_AT_ONCE
        limit = (str(today - KEPT_AS_A_RECEIPT),)
        with self.transaction():
            self._execute(
                "UPDATE forgotten SET traded_on = max(traded_on,"
                " (SELECT coalesce(max(traded_on), '') FROM receipts WHERE dated < ?))",
                limit,
            )
            self._execute("DELETE FROM receipts WHERE dated < ?", limit)

    def _leave_receipt(self, entry: Entry) -> None:
        if not entry.can_retry:
            outcome = judge(entry.report, entry.answers)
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
