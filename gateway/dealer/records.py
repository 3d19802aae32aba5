"""Everything that the spool knows of a report, in one form whether or not it has been pruned.

A receipt is enough to stop a second sending. An examiner, and a correction made months later, need
the report itself and its replies, so pruning packs those away for as long as the receipt lasts.
"""

import re
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cached_property
from typing import Any

from msgspec import msgpack

from gateway.dealer.entries import Entry, Times
from gateway.dealer.machine.states import Event, State
from gateway.dealer.systems.rtrs import goes_through_rttm
from gateway.reporting.outcomes import Outcome, Status, read_answer
from gateway.reporting.reports import Report
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport, Draft, TraceReport
from protocol import ctci
from protocol.iso15022 import MT509, MT515
from protocol.iso15022.mt515 import NO_REFERENCE

# Pruned reports hold these values in this order: add to the end, and remove none.
_COLUMNS = (
    "id, payload, source, line, from_blotter, afresh, day, message, withheld, state,"
    " read_at, sent_at, acknowledged_at, answered_at, forwarded, copied"
)
_TRADED = re.compile(rb":98C::TRAD//(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)")
_XREF = re.compile(rb":20C::MAST//([^\r\n]+)")
# A report with none of these has one X-REF, and it is the report's own.
_MAY_HAVE_LINKS = re.compile(rb"PREV//(?!NOREF)|MAST//NO|TRRF//|LIST//|COMM//|previous_reference")

Row = tuple[int, str | None]  # a report's id and X-REF


@dataclass(eq=False)
class Record:
    entry: Entry
    times: Times
    position: float  # of its last reply among all the spool's, or infinity if it has none
    is_pruned: bool

    @property
    def report(self) -> AnyReport:
        return self.entry.report

    @property
    def order(self) -> tuple[int, float]:
        """The tries of one report share its id."""
        return self.entry.id, self.position

    @cached_property
    def message(self) -> MT515 | None:
        return self.report.message if isinstance(self.report, Report) else None

    @cached_property
    def outcome(self) -> Outcome:
        return self.entry.outcome()

    @cached_property
    def answers(self) -> list[MT509]:
        return [answer for one in self.entry.replies if (answer := read_answer(one))]

    @property
    def is_refused(self) -> bool:
        return self.outcome.status is Status.REFUSED

    @property
    def is_applied(self) -> bool:
        return self.outcome.status not in (Status.REFUSED, Status.UNANSWERED)

    @cached_property
    def traded(self) -> datetime | None:
        return _traded(self.report, self.entry.day)

    @property
    def xrefs(self) -> set[str]:
        """A correction may name its trade by a number alone, and then the reply gives the X-REF."""
        named = (xref for one in self.answers for xref in (one.xref, one.previous_xref))
        return {*self.report.xrefs, *(xref for xref in named if xref and xref not in NO_REFERENCE)}


def _traded(report: AnyReport, day: date | None) -> datetime | None:
    if isinstance(report, Report):
        with suppress(ValueError):
            if found := _TRADED.search(report.payload):
                year, month, day_of_month, hour, minute, second = map(int, found.groups())
                return datetime(year, month, day_of_month, hour, minute, second)
        return None
    if (trade := report.trade) is None:
        return None
    if isinstance(report.content, Draft):
        day = report.content.traded_on
    elif trade.as_of:
        day = ctci.values.read_date(trade.trade_date)
    executed = ctci.values.read_time(trade.execution_time)
    return datetime.combine(day, executed) if day and executed else None


def _record(row: list[Any], replies: list[tuple[int, bytes]], is_pruned: bool) -> Record:
    number, payload, source, line, from_blotter, afresh, day, message, withheld, state = row[:10]
    given = (payload, source, line, bool(from_blotter))
    report = TraceReport(*given, bool(afresh)) if day else Report(*given)
    texts = tuple(one for _, one in replies)
    entry = Entry(
        number, report, State(state), texts, bool(row[14]), bool(row[15]), message=message
    )
    if replies:
        entry.move(Event.ANSWER)
    entry.day, entry.withheld = day and date.fromisoformat(day), withheld and Withheld(withheld)
    times = Times(*(one and datetime.fromtimestamp(one, UTC) for one in row[10:14]))
    return Record(entry, times, replies[-1][0] if replies else float("inf"), is_pruned)


def _xref_in(payload: bytes) -> str | None:
    found = _XREF.search(payload)
    return found[1].decode("latin-1").rstrip() if found else None


class Records:
    """What it reads it may remember, so use one for each look at the spool."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    # Pruning

    def keep_report(self, report_id: int, *, goes_again: bool = False) -> None:
        """Call it before the report and its replies are deleted, or make way for another try.

        Such a try has its report's id within it, but is filed under a negative one.
        """
        [(lowest,)] = self._execute("SELECT min(id) FROM pruned_reports").fetchall()
        [(row, replies)] = self._whole("id = ?", report_id)
        record = _record(row, replies, True)
        xref, traded = record.report.shown_xref, record.traded
        is_faulty = record.outcome.status not in (Status.SATISFACTORY, Status.QUESTIONABLE)
        self._execute(
            "INSERT INTO pruned_reports SELECT ?8, xref, ?1, ?2, ?3, ?4, ?5,"
            " max(substr(coalesce(?1, ''), 1, 10), coalesce(told_on, date('now'))), ?6"
            " FROM reports WHERE id = ?7",
            (
                traded and str(traded),
                "\n".join(record.xrefs) if record.xrefs - {xref} else None,
                is_faulty,
                bool(record.message and record.message.reversal),
                goes_through_rttm(record.report),
                zlib.compress(msgpack.encode((row, replies))),
                report_id,
                min(lowest or 0, 0) - 1 if goes_again else report_id,
            ),
        )

    def keep_advices(self, shown_before: date) -> None:
        """Call it before those replies are deleted. Only what names a trade is kept."""
        query = "SELECT id, payload, shown_on FROM replies WHERE report_id IS NULL AND shown_on < ?"
        for number, payload, day in self._execute(query, (str(shown_before),)):
            if xref := _xref_in(payload):
                values = (number, xref, b":25D::MTCH//MACH" in payload, day, zlib.compress(payload))
                self._execute("INSERT INTO pruned_advices VALUES (?, ?, ?, ?, ?)", values)

    def forget(self, before: date) -> None:
        for table in ("pruned_reports", "pruned_advices"):
            self._execute(f"DELETE FROM {table} WHERE dated < ?", (str(before),))

    # Reading

    def where(self, column: str, value: object) -> list[Record]:
        """Return the reports that have this `id` or `xref`."""
        found = [_record(*one, False) for one in self._whole(f"{column} = ?", value)]
        query = f"SELECT content FROM pruned_reports WHERE {column} = ?"
        for (content,) in self._execute(query, (value,)).fetchall():
            row, replies = msgpack.decode(zlib.decompress(content))
            found.append(_record(row, replies, True))
        return found

    def _whole(self, condition: str, value: object) -> list[tuple[list[Any], list[Any]]]:
        rows = self._execute(f"SELECT {_COLUMNS} FROM reports WHERE {condition}", (value,))
        query = "SELECT id, payload FROM replies WHERE report_id = ? ORDER BY id"
        return [(row, self._execute(query, row[:1]).fetchall()) for row in rows.fetchall()]

    def links(self) -> Iterator[tuple[Row, set[str]]]:
        """Yield each report that names an X-REF other than its own, with all that it names."""
        query = (
            "SELECT id, xref, payload, day IS NOT NULL AND NOT from_blotter FROM reports"
            " WHERE NOT instr(payload, CAST('PROC/GSCC/INST' AS BLOB))"
        )
        for number, xref, payload, is_ctci in self._execute(query):
            if is_ctci or not xref or _MAY_HAVE_LINKS.search(payload):
                [record] = self.where("id", number)
                if record.xrefs - {xref}:
                    yield (number, xref), record.xrefs
        query = "SELECT id, xref, links FROM pruned_reports WHERE links IS NOT NULL"
        for number, xref, links in self._execute(query):
            yield (number, xref), set(links.split("\n"))

    def unpruned(self) -> list[Row]:
        return self._execute("SELECT id, xref FROM reports ORDER BY id").fetchall()

    def not_affirmed(self) -> Iterator[Row]:
        """Yield every report that may be unfinished, and so spare most reports their decoding."""
        yield from self._execute("SELECT id, xref FROM pruned_reports WHERE is_faulty")
        yield from self._execute(
            "SELECT id, xref FROM pruned_reports AS side WHERE is_side AND NOT EXISTS"
            " (SELECT 1 FROM pruned_advices WHERE xref = side.xref AND is_match)"
        )
        yield from self._execute(
            "SELECT id, xref FROM reports WHERE state != 'final' OR instr(payload, ?) OR (SELECT"
            " min(instr(payload, ?)) FROM replies WHERE report_id = reports.id) IS NOT TRUE",
            (b"NSCCTRRS", b":25D::AFFM//AFFI"),
        )
        yield from ((0, xref) for xref in self._advices if xref)

    def reversals(self) -> Iterator[Row]:
        yield from self._execute("SELECT id, xref FROM pruned_reports WHERE is_reversal")
        yield from self._execute("SELECT id, xref FROM reports WHERE instr(payload, ?)", (b"RVSL",))

    def traded_on(self, first: date, last: date) -> Iterator[Row]:
        """Yield the reports of those trade dates, and all that have none."""
        query = "SELECT id, xref FROM pruned_reports WHERE traded BETWEEN ? AND ? OR traded IS NULL"
        yield from self._execute(query, (str(first), f"{last} 24"))
        for traded, rows in self._by_time.items():
            if traded is None or first <= traded.date() <= last:
                yield from rows

    def traded_at(self, traded: datetime) -> list[Row]:
        query = "SELECT id, xref FROM pruned_reports WHERE traded = ?"
        return [*self._execute(query, (str(traded),)), *self._by_time.get(traded, ())]

    @cached_property
    def _by_time(self) -> dict[datetime | None, list[Row]]:
        found = defaultdict(list)
        query = "SELECT id, xref, payload, from_blotter, day FROM reports"
        for number, xref, payload, from_blotter, day in self._execute(query):
            report = TraceReport(payload, "", 1, bool(from_blotter)) if day else Report(payload)
            found[_traded(report, day and date.fromisoformat(day))].append((number, xref))
        return found

    def advices(self, xref: str | None) -> Iterator[tuple[int, bytes]]:
        """Yield the position and text of each reply to no report that has this X-REF, or none."""
        query = "SELECT id, content FROM pruned_advices WHERE xref = ?"
        for number, content in self._execute(query, (xref,)).fetchall():
            yield number, zlib.decompress(content)
        query = "SELECT id, payload FROM replies WHERE id = ?"
        for number in self._advices.get(xref, ()):
            yield self._execute(query, (number,)).fetchone()

    @cached_property
    def _advices(self) -> dict[str | None, list[int]]:
        found = defaultdict(list)
        query = "SELECT id, payload FROM replies WHERE report_id IS NULL ORDER BY id"
        for number, payload in self._execute(query):
            found[_xref_in(payload)].append(number)
        return found

    def bare_receipts(self, first: date, last: date) -> list[tuple[str, str, str, str | None]]:
        """Return the trade date, outcome, codes and number of each that release 0.1.0 pruned."""
        return self._execute(
            "SELECT traded_on, status, codes, control_number FROM receipts WHERE xref IS NULL"
            " AND (traded_on BETWEEN ? AND ? OR traded_on = '') ORDER BY 1, 4",
            (str(first), str(last)),
        ).fetchall()

    def forgotten_until(self) -> date | None:
        """Return the latest trade date of any report of which nothing is left."""
        [(day,)] = self._execute("SELECT traded_on FROM forgotten").fetchall()
        return date.fromisoformat(day) if day else None
