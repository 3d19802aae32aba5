"""A spool's reports, and the day's numbers and time by which those for TRACE leave."""

import sqlite3
import time
from collections.abc import Collection, Container, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, date, datetime, timedelta

from feedhandler.support.sqlite_library import as_json
from gateway.core.policy import Policy
from gateway.dealer.backlog import WAITING, Backlog, count_unanswered_too_long, read_backlog
from gateway.dealer.entries import Entry, Times, system_of
from gateway.dealer.machine.states import Event, State
from gateway.dealer.notifications import Notifications
from gateway.dealer.records import Records
from gateway.reporting.reports import Report
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace.matching import (
    correlation_key_of,
    echo_correlation_key,
)
from gateway.reporting.trace_reports import AnyReport, TraceReport, text_of

_ENTRY = (
    "SELECT id, payload, source, line, from_blotter, afresh, day, message, withheld,"
    " state, forwarded, copied FROM reports"
)
_POLICY = Policy()
# A forwarded report whose reference is taken is kept under that, a line end and a random text.
NAMED = "reference >= ?1 AND reference < ?1 || char(11)"
TIMES = "read_at, sent_at, acknowledged_at, answered_at"
LISTED = "(SELECT value FROM json_each(?))"  # of what `as_json` gives


def _due(entry: Entry) -> str | None:
    due = entry.system.deadline(entry.report, _POLICY, entry.day)
    return str(due) if due else None


class ReportTable:
    """Each method that changes it has reached the disk when it, or its `transaction`, ends."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute
        self.notifications = Notifications(connection)
        self._records = Records(connection)

    def transaction(self) -> AbstractContextManager[None]:
        return nullcontext() if self._connection.in_transaction else self._new_transaction()

    @contextmanager
    def _new_transaction(self) -> Iterator[None]:
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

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
        """Have it sent again, in its old place. A try that was refused stays on record."""
        was_refused = bool(entry.replies)
        entry.move(Event.REQUEUE if entry.system.numbers_messages else Event.RESEND)
        entry.replies, entry.message, entry.withheld = (), None, None
        with self.transaction():
            if was_refused:
                self._records.keep_report(entry.id, goes_again=True)
                self._execute("UPDATE reports SET sent_at = NULL WHERE id = ?", (entry.id,))
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (entry.id,))
            self._execute(
                "UPDATE reports SET state = ?, withheld = NULL, told_on = NULL,"
                " acknowledged_at = NULL, answered_at = NULL WHERE id = ?",
                (entry.state, entry.id),
            )

    def save_resend(self, entry: Entry, is_recognised: bool) -> None:
        """An MT515 is leaving again: as a further copy or, after a refusal, as a new try."""
        with self.transaction():
            entry.is_copied |= not is_recognised and self.times(entry).sent is not None
            self._execute(
                "UPDATE reports SET copied = ?, sent_at = coalesce(sent_at, iif(read_at, ?, NULL))"
                " WHERE id = ?",
                (entry.is_copied, time.time(), entry.id),
            )

    def reopen_held_behind(self, ids: Iterable[int]) -> int:
        """Those reports are no longer in doubt. Return how many rows had been held for them."""
        condition = "state != 'final' AND state = 'withheld' AND withheld = ? ORDER BY id"
        held = self._entries(condition, Withheld.BEHIND_A_DOUBT)
        settled = self.entries_of(ids) if held else []
        freed = [
            row
            for row in held
            if any(one.id < row.id and one.report.xrefs & row.report.xrefs for one in settled)
            and not self.accepted_later(row)
        ]
        for row in freed:
            self.reopen(row)
        return len(freed)

    def give_up(self) -> None:
        """Leave each unanswered report in doubt, since a copy of the spool may have sent it."""
        with self.transaction():
            self._execute(
                "UPDATE reports SET state = 'in doubt', withheld = iif(day, ?, NULL),"
                " message = iif(day, payload, NULL)"
                " WHERE state IN ('queued', 'sent', 'acknowledged') AND answered_at IS NULL",
                (Withheld.IN_DOUBT,),
            )

    def suppose_sent(self) -> None:
        """A copy of the spool may have sent these TRACE messages, so a later day is too late."""
        with self.transaction():
            self._execute(
                "UPDATE reports SET state = 'sent', message = payload"
                " WHERE state = 'queued' AND day IS NOT NULL"
            )

    def times(self, entry: Entry) -> Times:
        query = f"SELECT {TIMES} FROM reports WHERE id = ?"
        [row] = self._execute(query, (entry.id,)).fetchall()
        return Times(*(one and datetime.fromtimestamp(one, UTC) for one in row))

    def find(self, reference: str | None) -> Entry | None:
        return next(iter(self._entries("reference = ?", reference)), None)

    def namesakes(self, reference: str) -> list[Entry]:
        """Return the reports that came with this reference, the latest first."""
        return self._entries(f"{NAMED} ORDER BY id DESC", reference)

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
        return self._entries(f"id IN {LISTED} ORDER BY id", as_json(ids))

    def states_of(self, ids: Iterable[int]) -> dict[int, str]:
        query = f"SELECT id, state FROM reports WHERE id IN {LISTED}"
        return dict(self._execute(query, (as_json(ids),)))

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
            afresh, day, message, withheld, state, forwarded, copied = row[4:]
            report = TraceReport(*given, bool(afresh)) if day else Report(*given)
            query = "SELECT payload FROM replies WHERE report_id = ? ORDER BY id"
            replies = tuple(payload for (payload,) in self._execute(query, (number,)))
            entry = Entry(number, report, State(state), replies, bool(forwarded), bool(copied))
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
                key = correlation_key_of(text_of(message))
            echo = echo_correlation_key(message)
        with self.transaction():
            self._execute(
                "UPDATE reports SET day = ?, message = ?, withheld = ?, clue = ?, echo = ?"
                " WHERE id = ?",
                (str(entry.day), message, entry.withheld, key, echo, entry.id),
            )
            self._save_deadline(entry)

    def save_days(self, entries: Collection[Entry]) -> None:
        with self.transaction():
            for day in {one.day for one in entries}:
                ids = as_json(one.id for one in entries if one.day == day)
                self._execute(f"UPDATE reports SET day = ? WHERE id IN {LISTED}", (str(day), ids))
            for entry in entries:
                self._save_deadline(entry)

    def _save_deadline(self, entry: Entry) -> None:
        """A message's may depend on the day that it leaves. A row has its own trade date."""
        if not entry.report.from_blotter and (due := _due(entry)):
            self._execute("UPDATE reports SET due = ? WHERE id = ?", (due, entry.id))

    def save(self, entries: Iterable[Entry]) -> None:
        """Record their states. A resend is no first sending, even where that has no time."""
        if not (states := {one.id: one.state for one in entries}):
            return
        with self.transaction():
            for state in set(states.values()):
                ids = as_json(number for number, its in states.items() if its is state)
                self._execute(  # without OR ROLLBACK, SQLite copies each page to a temporary file
                    "UPDATE OR ROLLBACK reports SET state = ?1,"
                    " sent_at = coalesce(sent_at, iif(?2 AND NOT sent, ?3, NULL)),"
                    " acknowledged_at = coalesce(acknowledged_at,"
                    f" iif(?1 = 'acknowledged' AND sent_at, ?3, NULL)) WHERE id IN {LISTED}",
                    (state, state.has_left, time.time(), ids),
                )

    def mark_told(self, entries: Iterable[Entry], last_reply: int, today: date) -> None:
        """Note that their outcomes were given, as they stood after that reply."""
        day, told = today.isoformat(), list(entries)
        with self.transaction():
            self._execute(
                "UPDATE replies SET shown_on = coalesce(shown_on, ?)"
                f" WHERE report_id IN {LISTED} AND +id <= ?",
                (day, as_json(one.id for one in told), last_reply),
            )
            self._execute(
                f"UPDATE reports SET told_on = coalesce(told_on, ?) WHERE id IN {LISTED}",
                (day, as_json(one.id for one in told if one.state.is_finished)),
            )

    def mark_untold(self, entry: Entry) -> None:
        with self.transaction():
            self._execute("UPDATE reports SET told_on = NULL WHERE id = ?", (entry.id,))
