"""Finds the rows of a file that have not been dealt with, and judges those alone.

Judging a row costs a hundred times what recognising it does. A row is recognised by a key: a digest
of its cells and of its trade's rows above it. So the key is the same when other trades' rows come,
go or move, and differs for a correction that goes back to earlier terms.
"""

import re
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from msgspec import Struct, structs

from gateway.base.errors import GatewayError
from gateway.core.policy import Policy
from gateway.core.rtrs.conditions import deadline, read_condition
from gateway.core.trace.hours import report_deadline
from gateway.dealer.entries import digest, system_of
from gateway.dealer.machine.history import Effect
from gateway.dealer.watch.splitting import Parts
from gateway.reference.raw import RawRow, RawTable
from gateway.reference.table import Row
from gateway.reporting import rejects
from gateway.reporting.trace_reports import AnyReport
from gateway.reporting.verdicts import RowReader

_find_xrefs = re.compile(rb":20C::(?:MAST|PREV)//([!-~]+)").findall
_find_ticket = re.compile(r"\[([0-9a-f]{10})\]\Z").search  # at the end of a reason


class Subject(Struct, frozen=True):
    """What can be told of a row's trade, however bad the row. The ledger holds it as JSON."""

    names: frozenset[str] = frozenset()  # its references
    action: str = ""  # an `Effect`, or nothing if it cannot be read
    dealer: str | None = None
    when: str = ""  # a row's security and time, or a message's SEME
    holds: frozenset[str] = frozenset()  # the names, or the `when`, of rows that must follow it
    due: datetime | None = None  # Eastern


@dataclass(eq=False)
class Verdict:
    """A row or a message, with its report or else the reason why it has none."""

    key: bytes
    content: bytes  # a digest of its cells alone
    number: int
    subject: Subject
    report: AnyReport | None
    reason: str | None
    row: Row | None = None
    message: AnyReport | None = None
    ticket: str | None = None  # under which it was set aside, if it has been put back


class Edition:
    """A file as it now is. `names` has the references of the rows of recent editions."""

    def __init__(
        self,
        path: Path,
        parts: Parts,
        reader: RowReader,
        names: dict[bytes, tuple[str, ...] | None],
    ) -> None:
        self._path, self._parts, self._reader = path, parts, reader
        self._tickets: dict[int, str] = {}
        self._rows = parts.rows
        if table := parts.table:
            header = digest(repr(table.header).encode())
            contents = [digest(header + _text(row)) for row in parts.rows]
            self._table = self._without_reasons(table)
        else:
            contents = [digest(one.payload) for one in parts.messages]
        unknown = [n for n, content in enumerate(contents) if content not in names]
        self.names = {content: names.get(content) for content in contents}
        self.names.update((contents[n], found) for n, found in self._names(unknown))
        self._contents = contents
        self.keys: dict[int, bytes] = {}  # by index. A footer has none
        latest: dict[str, bytes] = {}
        for index, content in enumerate(contents):
            if (own := self.names[content]) is not None:
                before = [latest[name] for name in own if name in latest]
                key = self.keys[index] = digest(b"".join([content, *before])) if before else content
                for name in own:
                    latest[name] = key

    def _without_reasons(self, table: RawTable) -> RawTable:
        table.rows = iter(self._rows)
        plain = rejects.without_reason(table)
        if plain is not table:
            for row in self._rows:
                for found in filter(None, map(_find_ticket, row.cells)):
                    self._tickets[row.number] = found[1]
            self._rows = list(plain.rows)
        return plain

    def _part(self, indexes: list[int]) -> tuple[RawTable, Callable[[Row], int]]:
        """Return a table of those rows, and a way from one that is parsed back to its index.

        The first row is always there, since in FIX it says which market the file is of.
        """
        chosen = {id(self._rows[n]): n for n in ([0, *indexes] if indexes else ())}
        table = structs.replace(self._table, rows=(self._rows[n] for n in chosen.values()))
        return table, lambda row: chosen[id(row.raw.original or row.raw)]

    def _names(self, indexes: list[int]) -> Iterator[tuple[int, tuple[str, ...]]]:
        if not self._parts.table:
            for index in indexes:
                yield index, tuple(sorted(_names_of(self._parts.messages[index])))
            return
        table, index_of = self._part(indexes)
        for row in self._reader.parse(table):
            yield index_of(row), tuple(sorted(rejects.names_in(row)))

    def judge(self, known: Container[bytes], policy: Policy) -> list[Verdict]:
        """Judge each row that is not known, and its trade's rows above it, in the file's order."""
        wanted: set[str] = set()
        indexes = []
        for index, key in reversed(self.keys.items()):
            names = self.names[self._contents[index]] or ()
            if key not in known or not wanted.isdisjoint(names):
                wanted.update(names)
                indexes.append(index)
        indexes.reverse()
        if not self._parts.table:
            return [self._of_message(index, policy) for index in indexes]
        table, index_of = self._part(indexes)
        verdicts = []
        for row, report, reason in self._reader.judge(table):
            if (at := index_of(row)) >= indexes[0]:
                digests, ticket = (self.keys[at], self._contents[at]), self._tickets.get(row.number)
                subject = _subject(row, report, policy)
                verdicts.append(
                    Verdict(*digests, row.number, subject, report, reason, row, ticket=ticket)
                )
        return verdicts

    def _of_message(self, index: int, policy: Policy) -> Verdict:
        message = self._parts.messages[index]
        names, reason = _names_of(message), self._reader.judge_message(message)
        subject = Subject(names, when=message.reference or "", holds=names)
        if not message.fault:
            system = system_of(message)
            due = system.deadline(message, policy, None)
            subject = structs.replace(subject, action=system.effect(message), due=due)
        digests = (self.keys[index], self._contents[index])
        report = None if reason else message
        return Verdict(*digests, message.line, subject, report, reason, message=message)


def _text(row: RawRow) -> bytes:
    return "\0".join([*row.cells, row.fault or ""]).encode(errors="replace")


def _names_of(message: AnyReport) -> frozenset[str]:
    if message.fault:
        return frozenset(xref.decode().upper() for xref in _find_xrefs(message.payload))
    return frozenset(map(str.upper, message.xrefs))


def _subject(row: Row, report: AnyReport | None, policy: Policy) -> Subject:
    values = row.values
    action, due = "", None
    if report:
        system = system_of(report)
        action, due = system.effect(report), system.deadline(report, policy, None)
    elif not row.raw.fault and ("action" in values or not row.cells.get("action")):
        action = _effect(str(values.get("action", "new")))
        with suppress(KeyError, OverflowError, GatewayError):
            due = _deadline(row, policy) if action == Effect.BEGINS else None
    names, holds = frozenset(rejects.names_in(row)), frozenset(rejects.names_held_by(row))
    return Subject(names, action, rejects.dealer_in(row), rejects.when(row), holds, due)


def _effect(action: str) -> Effect:
    if action.lower() in ("new", "inst"):
        return Effect.BEGINS
    return Effect.ENDS if action.lower().startswith("canc") else Effect.CHANGES


def _deadline(row: Row, policy: Policy) -> datetime:
    traded = datetime.combine(row.values["trade_date"], row.values["trade_time"])
    if "rpid" in row.positions:
        return report_deadline(traded, policy)
    return deadline(traded, read_condition(row.values.get("special_condition")), policy)
