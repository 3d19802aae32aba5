"""Reads a run's files to reports, and decides what each fault or warning does to the run."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import ClassVar

from gateway.base.errors import GatewayError
from gateway.reference.header import HeaderError
from gateway.reference.raw import Notices, RawRow, RawTable, TooLarge
from gateway.reference.sources import MAX_BYTES
from gateway.reference.table import MAX_FAULTS, Column, Row, parse_table
from gateway.reference.workbook import is_workbook
from gateway.reporting import blotter, conditions, files
from gateway.reporting.exports.fix_messages import count_reports, is_fix
from gateway.reporting.exports.fix_table import History
from gateway.reporting.exports.map_file import Map, read_map
from gateway.reporting.exports.mapping import own_heading
from gateway.reporting.exports.opening import is_corporate, open_export
from gateway.reporting.exports.zones import zone_in_titles
from gateway.reporting.files import StrPath
from gateway.reporting.ignored_columns import contradictions
from gateway.reporting.rejects import HeldTrades, Rejects, without_reason
from gateway.reporting.reports import Report
from gateway.reporting.trace import blotter as trace_blotter
from gateway.reporting.trace_reports import AnyReport, Draft
from gateway.reporting.trades import Trade
from gateway.reporting.warnings import Doubt, Doubts, terms_of_message, terms_of_row

MAX_REPORTS = 250_000

_SHOWN_OF_A_KIND = 5
_SHOWN_NOTES = 20
AnyBlotter = blotter.Blotter | trace_blotter.Blotter


def read_reports(
    *paths: StrPath,
    map_file: StrPath | None = None,
    strict: bool = False,
    max_reports: int = MAX_REPORTS,
    warn: Callable[[str], None] | None = None,
) -> list[AnyReport]:
    """Read MT515s, CTCI, FIX and blotters, in order. A folder stands for its files, by name.

    The error for bad cells has a line for each. Warnings go to `warn`, or else are logged.
    """
    firm_map = None if map_file is None else read_map(Path(map_file))
    reader = Reader(warn or logging.getLogger(__name__).warning, firm_map, strict, max_reports)
    return reader.read(paths)


@dataclass
class Reader:
    """Reads once. With `rejects`, a bad row goes there. Any other fault stops the whole run."""

    tell: Callable[[str], None]
    firm_map: Map | None = None
    strict: bool = False
    max_reports: int = MAX_REPORTS
    doubts: Doubts = field(default_factory=Doubts)
    rejects: Rejects | None = None
    past_a_limit: ClassVar[str] = "split it, or raise both limits with --max-reports"

    def __post_init__(self) -> None:
        self._max_bytes = MAX_BYTES * max(self.max_reports, MAX_REPORTS) // MAX_REPORTS
        self._reports: list[AnyReport] = []
        self._notices = Notices()
        self._fix_history = History()
        self._held = HeldTrades()
        self._faults: list[str] = []  # up to one more than are shown
        self._stoppers: list[str] = []  # those of no row, which rejects cannot take
        self._warned: Counter[str] = Counter()
        self._warnings: dict[str, list[str]] = {}
        self._by_seme: dict[str | None, Report] = {}

    def read(self, paths: Sequence[StrPath]) -> list[AnyReport]:
        for path in files.files_in(paths, self._notices.skipped.append):
            try:
                self._read_file(path)
            except TooLarge:
                megabytes = self._max_bytes // 10**6
                self._stop(f"{path} is over {megabytes:,} MB; {self.past_a_limit}.")
            except GatewayError as error:
                self._stop(self.explain(path, error))
            if self._has_enough():
                break
        for note in self._notes():
            self.tell(note)
        faults = self._stoppers + self._faults
        if len(faults) > MAX_FAULTS:
            faults[MAX_FAULTS:] = [f"There are more than these {MAX_FAULTS} faults."]
        if self._stoppers or (faults and not self.rejects):
            raise GatewayError("\n".join(faults))
        for fault in faults:
            self.tell(f"Rejected: {fault}")
        return self._reports

    def explain(self, path: Path, error: GatewayError) -> str:
        if not isinstance(error, HeaderError):
            return str(error)
        cure = (
            f"map it or list it under ignore in {self.firm_map.path}"
            if self.firm_map
            else f"draft a map of your headings with `rtrs-dealer map {path}`"
        )
        return f"{str(error).removesuffix('.')}, or {cure}."

    def _stop(self, fault: str) -> None:
        if len(self._stoppers) <= MAX_FAULTS:
            self._stoppers.append(fault)

    def _has_enough(self) -> bool:
        return len(self._stoppers) + (0 if self.rejects else len(self._faults)) > MAX_FAULTS

    def _require_few(self, path: Path, reports: int) -> None:
        if reports > self.max_reports:
            raise GatewayError(
                f"{path} has over {self.max_reports:,} reports; {self.past_a_limit}."
            )

    def _read_file(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size > self._max_bytes:
            raise TooLarge.of(path, self._max_bytes)
        # Counting is many times quicker than building, so a file of too many is refused at once.
        require_few = partial(self._require_few, path)
        if path.is_file() and is_fix(path):
            require_few(count_reports(path, self._max_bytes))
        elif not is_workbook(path):
            if (messages := files.read_messages(path, self._max_bytes, require_few)) is not None:
                for report in messages:
                    self._take_message(report)
                return
            require_few(files.count_rows(path, self._max_bytes, self.max_reports))
        with open_export(
            path, self.firm_map, self._notices, self._max_bytes, self._own, self._fix_history
        ) as table:
            self._read_table(table)

    def _own(self, table: RawTable) -> RawTable:
        """Return a CSV file's or a sheet's table, ready for a map."""
        if is_workbook(table.path):
            rows = deque(islice(table.rows, self.max_reports + 1))
            self._require_few(table.path, len(rows))
            table.rows = _drained(rows)
        return without_reason(table)

    def _read_table(self, table: RawTable) -> None:
        columns, builder = layout_of(table.header)
        sources = self.firm_map.columns.values() if self.firm_map else ()
        zone = next((str(source.zone.rules) for source in sources if source.zone), None)
        warnings = self._notices.warnings
        has_zones = zone or (self.firm_map and "time_zone" in self.firm_map.columns)
        if not has_zones and (titled := zone_in_titles(table.original or table)):
            warnings.append(
                f"{table.path}: a title says that times are in {titled}, but those that name no "
                "zone are read as Eastern; give the zone in a map."
            )
        told = len(warnings)
        for row in parse_table(table, columns, self._notices):
            faults = [str(fault) for fault in (*row.faults, *_unread(row, zone))]
            if self.strict and len(warnings) > told:  # those of the file's reader, about this row
                place = f"{row.path}, row {row.number}:"
                faults += [text for text in warnings[told:] if text.startswith(place)]
                warnings[told:] = [text for text in warnings[told:] if not text.startswith(place)]
            told = len(warnings)
            self._take_row(row, builder, faults)
            if self._has_enough():
                return

    def _build(self, row: Row, builder: AnyBlotter, faults: list[str]) -> Trade | Draft | None:
        """Add to `faults`, or to the warnings."""
        built, more = builder.build(row)
        faults += map(str, more)
        for doubt in self.doubts.about(terms_of_row(built)) if built else ():
            if self.strict or self._is_shown(doubt):
                text = str(row.error(_column(row, doubt.column), doubt.problem))
                (faults if self.strict else self._warnings[doubt.kind]).append(text)
        return built

    def _take_row(self, row: Row, builder: AnyBlotter, faults: list[str]) -> None:
        built = self._build(row, builder, faults)
        behind, holds = self._held.behind(row), True
        if built and not faults and not behind:
            try:
                self._reports.append(builder.report(row, built))  # type: ignore[arg-type]
            except GatewayError as error:
                faults.append(str(error))
                holds = bool(self.rejects)  # otherwise, go on to name any further repeat
            else:
                if self.rejects:
                    self.rejects.accept(row)
                return
        place = f"{row.path.name}, row {row.number}"
        if holds:
            self._held.hold(row, behind or place)
        self._faults += faults[: MAX_FAULTS + 1 - len(self._faults)]
        if self.rejects:
            reasons = [fault.removeprefix(f"{row.path}, row {row.number}") for fault in faults]
            reasons = reasons or [f": held until an earlier row of its trade is sent ({behind})."]
            self.rejects.reject(row, " ".join(place + reason for reason in reasons))

    def _take_message(self, report: AnyReport) -> None:
        self._reports.append(report)
        doubts = list(self.doubts.about(terms_of_message(report)))
        if isinstance(report, Report) and report.message:
            first = self._by_seme.setdefault(report.reference, report)
            if first is not report and first.wire() != report.wire():
                problem = f"is that of a different report, {first.place}; give each its own"
                doubts.append(Doubt("SEME", "SEME", problem))
        for doubt in doubts:
            text = f"{report.place}: the {doubt.column.replace('_', ' ')} {doubt.problem}."
            if self.strict:
                self._stop(text)
            elif self._is_shown(doubt):
                self._warnings[doubt.kind].append(text)
        if self.rejects and (behind := self._held.behind_any(report.xrefs)):
            self._stop(
                f"{report.place} follows a bad row of its trade ({behind}); mend that first."
            )

    def _is_shown(self, doubt: Doubt) -> bool:
        self._warned[doubt.kind] += 1
        return len(self._warnings.setdefault(doubt.kind, [])) < _SHOWN_OF_A_KIND

    def _notes(self) -> Iterator[str]:
        yield from _first(self._notices.skipped)
        named: set[str] = set()
        for path, headings in self._notices.ignored.items():
            if new := [repr(heading) for heading in headings if heading not in named]:
                yield (
                    f"Warning: {path} has columns that are ignored: {', '.join(new)}. "
                    "Map them, or list them under ignore in a map."
                )
            named.update(headings)
        yield from (f"Warning: {text}" for text in _first(self._notices.warnings))
        for kind, texts in self._warnings.items():
            yield from (f"Warning: {text}" for text in texts)
            if more := self._warned[kind] - len(texts):
                yield f"Warning: and {more:,} more like that."


def _first(notes: list[str]) -> list[str]:
    more = len(notes) - _SHOWN_NOTES
    return notes if more <= 0 else [*notes[:_SHOWN_NOTES], f"And {more:,} more such notes."]


def _drained(rows: deque[RawRow]) -> Iterator[RawRow]:
    while rows:
        yield rows.popleft()


def layout_of(header: Sequence[str]) -> tuple[Sequence[Column], AnyBlotter]:
    if is_corporate(header):
        return trace_blotter.COLUMNS, trace_blotter.Blotter()
    # A flag's name is not looked for among near misses: Last Price is no misspelt list_price.
    columns = [
        one
        for one in blotter.COLUMNS
        if one.name not in conditions.FLAGS or own_heading(header, one)
    ]
    return columns, blotter.Blotter()


def _unread(row: Row, zone: str | None) -> Iterator[GatewayError]:
    if len(row.positions) < len(row.table.header) and not row.raw.fault:
        try:
            indicator = conditions.indicator_of(row)
        except GatewayError:  # which building the row names
            indicator = None
        yield from contradictions(row, indicator, zone)


def _column(row: Row, name: str) -> str:
    corporate = {"xref": "reference", "par": "volume"}.get(name, name)
    return corporate if name not in row.values and corporate in row.values else name
