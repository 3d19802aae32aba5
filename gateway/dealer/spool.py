"""The dealer's own record of what it must send and what it has been told.

The gateway knows a resend for only seven days, so after that the spool alone stops an old blotter
from reviving a cancelled trade. A pruned report therefore leaves a small receipt, for as long as
RTRS lets its trade be changed. When that goes too, the spool remembers the latest trade date that
it has forgotten, and will not vouch for a report that is no later.
"""

import sqlite3
import time
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from hashlib import sha256
from typing import cast

from gateway.core.policy import Policy
from gateway.dealer.backlog import WAITING, Backlog, count_unanswered_too_long, read_backlog
from gateway.dealer.entries import Entry, Known, Receipt, Times, digest, step_of, system_of
from gateway.dealer.machine.history import Effect, Step
from gateway.dealer.machine.states import Event, State
from gateway.dealer.notifications import Notifications
from gateway.dealer.records import Records
from gateway.dealer.systems.base import TradeKey
from gateway.reporting.outcomes import Status, read_answer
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
from gateway.reporting.trace.outcomes import is_transient
from gateway.reporting.trace_reports import AnyReport, TraceReport
from protocol import ctci
from protocol.iso15022 import MT509

KEPT_WHOLE = timedelta(days=30)
KEPT_AS_A_RECEIPT = timedelta(days=2 * 366)
PRUNED_AT_ONCE = 1000

_ENTRY = (
    "SELECT id, payload, source, line, from_blotter, afresh, day, message, withheld,"
    " state, forwarded FROM reports"
)
_POLICY = Policy()
# A forwarded report whose reference is taken is kept under that, a line end and a random text.
_NAMED = "reference >= ?1 AND reference < ?1 || char(11)"
_RECEIPT = "status, codes, control_number, reference"
_TIMES = "read_at, sent_at, acknowledged_at, answered_at"


def _listed(ids: Iterable[int]) -> str:
    return ",".join(f"{one:d}" for one in ids)


def _digest(report: AnyReport) -> bytes:
    return digest(system_of(report).identity(report))


def _due(entry: Entry) -> str | None:
    due = entry.system.deadline(entry.report, _POLICY, entry.day)
    return str(due) if due else None


class Spool:
    """Each method that changes it has reached the disk when it, or its `transaction`, ends."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute
        self.notifications = Notifications(connection)
        self._records = Records(connection)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._connection.in_transaction:
            yield
            return
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

    # Reports

    def add(
        self, report: AnyReport, today: date | None = None, *, forwarded_as: str | None = None
    ) -> Entry:
        system = system_of(report)
        day = today if system.numbers_messages else None
        assert day or not system.numbers_messages
        place = (report.source, report.line, report.from_blotter)
        rest = (report.shown_xref, day and str(day), system.is_afresh(report), time.time())
        entry = Entry(0, report, is_forwarded=bool(forwarded_as), day=day)
        kept = (
            (forwarded_as, report.payload)
            if forwarded_as
            else (report.reference, system.spooled(report))
        )
        with self.transaction():
            number = self._execute(
                "INSERT INTO reports"
                " (reference, payload, source, line, from_blotter, xref, day, afresh, read_at,"
                " due, forwarded) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*kept, *place, *rest, _due(entry), entry.is_forwarded),
            ).lastrowid
        assert number is not None
        entry.id = number
        return entry

    def remove(self, entry: Entry) -> None:
        """Its replies stay, as those of no report."""
        with self.transaction():
            if entry.state.has_left:
                self._records.keep_report(entry.id)
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def reopen(self, entry: Entry) -> None:
        """Have it sent again, in its old place."""
        entry.move(Event.REQUEUE if entry.system.numbers_messages else Event.RESEND)
        entry.replies, entry.message, entry.withheld = (), None, None
        with self.transaction():
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute(
                "UPDATE reports SET state = ?, withheld = NULL, told_on = NULL,"
                " acknowledged_at = NULL, answered_at = NULL WHERE id = ?",
                (entry.state, entry.id),
            )

    def give_up(self) -> None:
        """Leave each unanswered report in doubt, since a copy of the spool may have sent it."""
        with self.transaction():
            self._execute(
                "UPDATE reports SET state = 'in doubt', withheld = iif(day, ?, NULL),"
                " message = iif(day, payload, NULL)"
                " WHERE state IN ('queued', 'sent', 'acknowledged') AND answered_at IS NULL",
                (Withheld.IN_DOUBT,),
            )

    def has(self, report: AnyReport) -> bool:
        """Tell whether its reference is in use."""
        query = "SELECT 1 FROM reports WHERE reference = ?"
        return bool(self._execute(query, (report.reference,)).fetchall() or self.receipt(report))

    def recall(self, report: AnyReport) -> Known | None:
        """Return the report of which this would be a resend."""
        entry = self.find(report.reference)
        if entry and _digest(entry.report) == _digest(report):
            return entry
        return self.receipt(report)

    def history(self, keys: Sequence[TradeKey]) -> dict[Step, Known]:
        """Return the reports of the trade that has these keys, oldest first."""
        found: list[tuple[int, Step, Known]] = []
        query = (
            f"SELECT position, terms, effect, source, line, day, {_RECEIPT} FROM receipts"
            " WHERE xref = ? AND scope IS ?"
        )
        for scope, xref in keys:
            for entry in self._entries("xref = ?", xref):
                # A CTCI Cancel does not say whose trade it ends.
                if entry.system.scope(entry.report) in (scope, None):
                    found.append((entry.id, step_of(entry.report), entry))
            for position, terms, effect, *row in self._execute(query, (xref, scope)).fetchall():
                receipt = Receipt(Status(row[3]), *row[4:])
                found.append((position, Step(terms, Effect(effect), *row[:3]), receipt))
        for _, step, known in found:
            step.is_refused = known.is_refused
        return {step: known for _, step, known in sorted(found, key=lambda one: one[0])}

    def has_unordered_receipts(self) -> bool:
        return bool(self._execute("SELECT 1 FROM receipts WHERE xref IS NULL").fetchone())

    def unordered_history(self, rows: Sequence[AnyReport]) -> dict[Step, Known]:
        """Return those of the rows that release 0.1.0 pruned, which only their bytes can find."""
        found: dict[Step, Known] = {}
        for row in {one.reference: one for one in rows}.values():
            if (receipt := self.receipt(row)) and receipt.reference is None:
                step = step_of(row)
                step.source, step.is_ordered, step.is_refused = "", False, receipt.is_refused
                found[step] = receipt
        return found

    def times(self, entry: Entry) -> Times:
        query = f"SELECT {_TIMES} FROM reports WHERE id = ?"
        [row] = self._execute(query, (entry.id,)).fetchall()
        return Times(*(one and datetime.fromtimestamp(one, UTC) for one in row))

    def find(self, reference: str | None) -> Entry | None:
        return next(iter(self._entries("reference = ?", reference)), None)

    def namesakes(self, reference: str) -> list[Entry]:
        """Return the reports that came with this reference, the latest first."""
        return self._entries(f"{_NAMED} ORDER BY id DESC", reference)

    def latest(self) -> list[Entry]:
        """Return the last report, if there is any."""
        return self._entries("id = (SELECT max(id) FROM reports)")

    def unanswered(self) -> list[Entry]:
        """Return those with no answer that are acknowledged, in doubt or withheld, oldest first."""
        condition = "state != 'final' AND state IN ('acknowledged', 'in doubt', 'withheld')"
        return [one for one in self._entries(f"{condition} ORDER BY id") if not one.replies]

    def has_sent(self) -> bool:
        return bool(self._execute("SELECT 1 FROM reports WHERE sent LIMIT 1").fetchall())

    def entries_of(self, ids: Iterable[int]) -> list[Entry]:
        return self._entries(f"id IN ({_listed(ids)}) ORDER BY id")

    def states_of(self, ids: Iterable[int]) -> dict[int, str]:
        return dict(self._execute(f"SELECT id, state FROM reports WHERE id IN ({_listed(ids)})"))

    def untold_ids(self, after: int, limit: int) -> list[int]:
        query = "SELECT id FROM reports WHERE told_on IS NULL AND id > ? ORDER BY id LIMIT ?"
        return [one for (one,) in self._execute(query, (after, limit))]

    def data_version(self) -> int:
        """It changes when another command commits."""
        return int(self._execute("PRAGMA data_version").fetchall()[0][0])

    def backlog(self, now: datetime) -> Backlog:
        return read_backlog(self._connection, now)

    def count_unanswered_too_long(self) -> int:
        return count_unanswered_too_long(self._connection)

    def waiting_due(
        self, since: datetime, until: datetime, waited_seconds: float
    ) -> tuple[Entry, datetime, int] | None:
        """Return the first unacknowledged report due in that span, its deadline, and how many."""
        found = f"FROM reports WHERE {WAITING} AND due >= ? AND due < ? AND ifnull(read_at, 0) <= ?"
        values = (str(since), str(until), time.time() - waited_seconds)
        [(due, count)] = self._execute(f"SELECT min(due), count(*) {found}", values).fetchall()
        first = f"id = (SELECT min(id) {found} AND due = ?)"
        for entry in self._entries(first, *values, due) if count else ():
            return entry, datetime.fromisoformat(due), count
        return None

    def fill_deadlines(self) -> None:
        """Release 0.1.0 recorded none."""
        with self.transaction():
            for entry in self._entries(f"{WAITING} AND due IS NULL AND read_at IS NULL"):
                self._execute("UPDATE reports SET due = ? WHERE id = ?", (_due(entry), entry.id))

    def untold(self, but_for: Container[int]) -> list[Entry]:
        """Return each other report whose final outcome nobody has been given, oldest first."""
        ids = self._execute("SELECT id FROM reports WHERE told_on IS NULL ORDER BY id").fetchall()
        return [self._entries("id = ?", one)[0] for (one,) in ids if one not in but_for]

    def _entries(self, condition: str, *values: object) -> list[Entry]:
        entries = []
        for number, *row in self._execute(f"{_ENTRY} WHERE {condition}", values).fetchall():
            given = (row[0], row[1], row[2], bool(row[3]))
            afresh, day, message, withheld, state, forwarded = row[4:]
            report = TraceReport(*given, bool(afresh)) if day else Report(*given)
            query = "SELECT payload FROM replies WHERE report_id = ? ORDER BY id"
            replies = tuple(payload for (payload,) in self._execute(query, (number,)))
            entry = Entry(number, report, State(state), replies, bool(forwarded))
            if replies:  # which another command may have kept
                entry.move(Event.ANSWER)
            if day:
                entry.day, entry.message = date.fromisoformat(day), message
                entry.withheld = Withheld(withheld) if withheld else None
            entries.append(entry)
        return entries

    def latest_under_xref(self, entry: Entry) -> int:
        """Return the id of the last report with its X-REF."""
        query = "SELECT max(id) FROM reports WHERE xref = ? AND xref NOT IN ('NONREF', 'NOREF')"
        return int(self._execute(query, (entry.report.shown_xref,)).fetchone()[0] or entry.id)

    def earlier_reports(self, entry: Entry) -> list[Entry]:
        """Return the reports that came before this one under its X-REF, the latest first."""
        condition = "id < ? AND xref = ? ORDER BY id DESC"
        return self._entries(condition, entry.id, entry.report.shown_xref)

    def last_sent_before(self, entry: Entry) -> list[Entry]:
        """Return the latest earlier report under its X-REF that has left, if there is one."""
        condition = "id < ? AND xref = ? AND sent ORDER BY id DESC LIMIT 1"
        return self._entries(condition, entry.id, entry.report.shown_xref)

    def accepted_later(self, entry: Entry) -> list[Entry]:
        """Return the later reports under its X-REF that have left, and were not refused."""
        later = self._entries("id > ? AND xref = ? AND sent", entry.id, entry.report.shown_xref)
        return [one for one in later if not one.is_refused()]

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
            if not entry.report.fault:
                key = correlation_key_of(ctci.decode_message(message).text)
            echo = echo_correlation_key(message)
        with self.transaction():
            self._execute(
                "UPDATE reports SET day = ?, message = ?, withheld = ?, clue = ?, echo = ?,"
                " due = ? WHERE id = ?",
                (str(entry.day), message, entry.withheld, key, echo, _due(entry), entry.id),
            )

    def save(self, entries: Iterable[Entry]) -> None:
        """Record their states. A resend is no first sending, even where that has no time."""
        now = time.time()
        if rows := [(one.state, one.state.has_left, now, one.id) for one in entries]:
            with self.transaction():
                self._connection.executemany(
                    "UPDATE reports SET state = ?1,"
                    " sent_at = coalesce(sent_at, iif(?2 AND NOT sent, ?3, NULL)),"
                    " acknowledged_at = coalesce(acknowledged_at,"
                    " iif(?1 = 'acknowledged' AND sent_at, ?3, NULL)) WHERE id = ?4",
                    rows,
                )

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
                if entry.state.is_finished:
                    change = "UPDATE reports SET told_on = coalesce(told_on, ?) WHERE id = ?"
                    self._execute(change, (day, entry.id))

    def mark_untold(self, entry: Entry) -> None:
        with self.transaction():
            self._execute("UPDATE reports SET told_on = NULL WHERE id = ?", (entry.id,))

    # Replies

    def keep(self, payloads: Iterable[bytes]) -> None:
        """Keep each reply once, with its report if it answers one."""
        with self.transaction():
            for payload in payloads:
                name = sha256(payload).digest()
                if report_id := self._match_reply(payload, name):
                    # If it has come again, its report has yet to see it, so it takes a new id.
                    change = "DELETE FROM replies WHERE digest = ? AND report_id IS NULL"
                    self._execute(change, (name,))
                    self._execute(
                        "UPDATE reports SET answered_at = ?1,"
                        " acknowledged_at = coalesce(acknowledged_at, ?1)"
                        " WHERE id = ?2 AND sent_at AND answered_at IS NULL",
                        (time.time(), report_id),
                    )
                self._execute(
                    "INSERT OR IGNORE INTO replies (digest, payload, report_id) VALUES (?, ?, ?)",
                    (name, payload, report_id),
                )

    def _match_reply(self, payload: bytes, name: bytes) -> int | None:
        """Return the id of the report that it answers, and keep a notification for the image.

        A reply that came before its report left answers some other use of that SEME or those terms.
        """
        answer = read_reply(payload) or read_answer(payload)
        if answer is None:
            return None
        if isinstance(answer, MT509):
            query = f"SELECT max(+id) FROM reports WHERE {_NAMED} AND sent"
            return cast(int | None, self._execute(query, (answer.related_reference,)).fetchone()[0])
        if isinstance(answer, ctci.Reject):
            query = "SELECT id FROM reports WHERE echo = ? AND sent ORDER BY final, id DESC"
            found = self._execute(query, (echo_correlation_key(answer.echo),)).fetchall()
            return found[0][0] if found else None
        entry = None
        query = "SELECT 1 FROM replies WHERE digest = ? AND report_id"
        if not self._execute(query, (name,)).fetchall():  # or it is a repeat, and no twin's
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
            if all(is_transient(read_reply(one)) for one in entry.replies) and fits(
                sent.text, reply
            ):
                return entry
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

    def mark_shown(self, reply_id: int, today: date) -> None:
        with self.transaction():
            change = "UPDATE replies SET shown_on = ? WHERE id = ?"
            self._execute(change, (today.isoformat(), reply_id))

    # Pruning

    def receipt(self, report: AnyReport) -> Receipt | None:
        query = f"SELECT {_RECEIPT} FROM receipts WHERE digest = ?"
        for status, *rest in self._execute(query, (_digest(report),)).fetchall():
            return Receipt(Status(status), *rest)
        return None

    def remove_receipt(self, report: AnyReport) -> None:
        with self.transaction():
            self._execute("DELETE FROM receipts WHERE digest = ?", (_digest(report),))

    def may_have_forgotten(self, report: AnyReport) -> bool:
        [(latest,)] = self._execute("SELECT traded_on FROM forgotten").fetchall()
        return bool(latest) and "" < system_of(report).traded_on(report) <= latest

    def prune_reports(self, today: date) -> None:
        for _ in self.pruning_reports(today):
            pass

    def pruning_reports(self, today: date) -> Iterator[None]:
        """Yield between transactions. Only the holder of the `submit` lock may call this."""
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
            yield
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
            self._records.forget(today - KEPT_AS_A_RECEIPT)

    def _guards_against_resend(self, entry: Entry, today: date) -> bool:
        """Tell whether, with only a receipt of it, a row could enter its TRACE trade again."""
        if not (entry.system.numbers_messages and entry.state.has_left):
            return False
        if entry.outcome().status is Status.UNANSWERED:
            recent = "id = ? AND told_on >= ?"
            return bool(self._entries(recent, entry.id, str(today - KEPT_AS_A_RECEIPT)))
        return any(
            earlier.can_retry()
            for xref in entry.report.xrefs
            for earlier in self._entries("xref = ? AND id < ?", xref, entry.id)
        )

    def _leave_receipt(self, entry: Entry) -> None:
        # Left without one, a refused row could be sent long after its trade was put right.
        system, report = entry.system, entry.report
        if system.numbers_messages or not entry.can_retry():
            outcome, step = entry.outcome(), step_of(report)
            codes = " ".join(finding.code for finding in outcome.findings)
            verdict = (outcome.status.value, codes, outcome.control_number)
            place = (system.scope(report), step.terms, step.effect, step.day)
            self._execute(
                "INSERT OR REPLACE INTO receipts SELECT ?1, ?2, ?3, ?4, ?5, max(?5, told_on),"
                f" reference, id, coalesce(xref, ''), ?6, ?7, ?8, ?9, source, line, {_TIMES}"
                " FROM reports WHERE id = ?10",
                (_digest(report), *verdict, system.traded_on(report), *place, entry.id),
            )
        self._records.keep_report(entry.id)
        self._execute("DELETE FROM replies WHERE report_id = ?", (entry.id,))
        self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def prune_replies(self, today: date) -> None:
        with self.transaction():
            self._records.keep_advices(today - KEPT_WHOLE)
            change = "DELETE FROM replies WHERE report_id IS NULL AND shown_on < ?"
            self._execute(change, (str(today - KEPT_WHOLE),))
