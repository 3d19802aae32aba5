"""Splits a file into its whole rows or messages, each time that it changes.

Splitting CSV costs little. FIX and MT515 cost as much to split as to judge, so while such a file
only grows, only its end is split again.
"""

from bisect import bisect
from collections import deque
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.dealer.entries import digest
from gateway.dealer.watch.snapshot import (
    Incomplete,
    Snapshot,
    as_text,
    end_of_fix,
    end_of_lines,
    unpacked,
)
from gateway.reference.raw import Notices, RawRow, RawTable, TooLarge
from gateway.reference.sources import MAX_BYTES
from gateway.reference.workbook import is_workbook
from gateway.reporting import files
from gateway.reporting.exports.fix_messages import count_reports, is_fix
from gateway.reporting.exports.fix_table import History, fix_table
from gateway.reporting.exports.map_file import Map
from gateway.reporting.exports.opening import open_unmapped
from gateway.reporting.reading import MAX_REPORTS
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import AnyReport

STILL_SECONDS = 30  # after which whatever is unfinished is taken as it is


@dataclass
class Parts:
    """A table's rows, or else messages."""

    table: RawTable | None = None
    rows: list[RawRow] = field(default_factory=list)
    messages: list[AnyReport] = field(default_factory=list)
    notices: Notices = field(default_factory=Notices)
    again_at: float | None = None  # when to stop waiting for an end that is left out


@dataclass
class _Start:
    """The first bytes of a file, and what they were found to hold."""

    length: int = 0
    digest: bytes = digest(b"")
    lines: int = 0
    rows: list[RawRow] = field(default_factory=list)
    history: History = field(default_factory=History)
    messages: list[AnyReport] = field(default_factory=list)

    def extend(self, data: bytes, length: int) -> None:
        self.lines += len(data[self.length : length].replace(b"\r\n", b"\n").split(b"\n")) - 1
        self.length, self.digest = length, digest(data[:length])


class Splitter:
    def __init__(self, path: Path, firm_map: Map | None) -> None:
        self._path, self._map = path, firm_map
        self._start = _Start()
        self._open_quote: tuple[int, float] | None = None  # its row, and when that was first seen

    @property
    def has_open_quote(self) -> bool:
        return self._open_quote is not None

    def split(self, data: bytes, changed_at: float, now: float) -> Parts:
        """Times are steady ones. A fault of the whole file raises."""
        parts, still_at = Parts(), changed_at + STILL_SECONDS
        try:
            if self._split(parts, data, now, now >= still_at):
                parts.again_at = min(parts.again_at or still_at, still_at)
        except Incomplete:
            if now >= still_at:
                raise
            return Parts(again_at=still_at)
        return parts

    def _split(self, parts: Parts, data: bytes, now: float, is_still: bool) -> bool:
        """Return whether an unfinished end is left out."""
        if not (data := unpacked(self._path, data)).strip():
            return False
        start, self._start = self._start, _Start()  # which a fault leaves behind
        if digest(data[: start.length]) != start.digest:
            start = _Start()
        if is_workbook(whole := Snapshot.of(self._path, data)):
            try:
                self._split_table(parts, whole, now)
            except TooLarge:
                raise
            except GatewayError as error:
                raise Incomplete(str(error)) from None
            return False
        if is_fix(whole):
            self._require_few(count_reports(whole, MAX_BYTES))
            end = max(end_of_fix(data), start.length)
            self._split_fix(parts, start, data, end, is_still)
            is_cut = b"=" in data[end:]
        else:
            end = len(data) if is_still else max(end_of_lines(data), start.length)
            text, damaged = as_text(data[:end])
            is_cut = self._split_messages(parts, start, text, is_still)
            if damaged and (parts.messages or is_cut):
                raise GatewayError(f"{self._path}, line {damaged[0]}: this is not text; mend it.")
            if not (parts.messages or is_cut):
                if not text.strip():
                    return True
                self._split_table(parts, Snapshot.of(self._path, text), now)
                for line in damaged:
                    if at := bisect(parts.rows, line, key=lambda row: row.number):
                        parts.rows[at - 1].fault = "a ? stands for a byte that is not text; mend it"
            is_cut |= end < len(data)
        self._start = start
        return is_cut and not is_still

    def _require_few(self, reports: int) -> None:
        if reports > MAX_REPORTS:
            raise TooLarge(f"{self._path} has over {MAX_REPORTS:,} reports; split it.")

    def _split_table(self, parts: Parts, whole: Snapshot, now: float) -> None:
        with open_unmapped(whole, self._map, parts.notices, lenient=True) as table:
            parts.rows = list(islice(table.rows, MAX_REPORTS + 1))
        self._require_few(len(parts.rows))
        parts.table = structs.replace(table, path=self._path)
        # A stray quote is never closed, and its file may never be still. So it has its own clock.
        at = next((n for n, row in enumerate(parts.rows) if row.is_open), None)
        if at is None:
            self._open_quote = None
            return
        if not self._open_quote or self._open_quote[0] != parts.rows[at].number:
            self._open_quote = (parts.rows[at].number, now)
        if now < self._open_quote[1] + STILL_SECONDS:
            parts.again_at = self._open_quote[1] + STILL_SECONDS
            del parts.rows[at:]

    def _split_fix(
        self, parts: Parts, start: _Start, data: bytes, end: int, is_still: bool
    ) -> None:
        def rows_to(stop: int) -> list[RawRow]:
            part = Snapshot.of(self._path, b"\n" * start.lines + data[start.length : stop])
            firm_map = self._map or Map(self._path)
            table = fix_table(part, firm_map, parts.notices, history=start.history)
            parts.table = structs.replace(table, path=self._path)
            return list(table.rows)

        start.rows += rows_to(end)
        start.extend(data, end)
        parts.rows = start.rows + (rows_to(len(data)) if is_still else [])

    def _split_messages(self, parts: Parts, start: _Start, data: bytes, is_still: bool) -> bool:
        """Return whether the last message is left out."""
        rest = Snapshot.of(self._path, data[start.length :])
        found = files.read_messages(rest, MAX_BYTES, self._require_few) or ()
        messages = deque(replace(one, line=one.line + start.lines) for one in found)
        # The rest begins on the line of a message that is known, which it may share with another.
        while start.messages and messages and messages[0].line <= start.messages[-1].line:
            messages.popleft()
        parts.messages = start.messages + list(messages)
        self._require_few(len(parts.messages))
        if len(messages) > 2:
            start.messages = parts.messages[:-2]
            before = rest.data.splitlines(keepends=True)[: messages[-3].line - start.lines - 1]
            start.extend(data, start.length + sum(map(len, before)))
            start.lines = messages[-3].line - 1
        if is_still or not messages or _is_whole(messages[-1]):
            return False
        parts.messages.pop()
        return True


def _is_whole(message: AnyReport) -> bool:
    return message.payload.endswith(b"\n-") if isinstance(message, Report) else not message.fault
