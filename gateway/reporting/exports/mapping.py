"""A table with a firm's headings, codes and units, to one with a blotter's."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Context, Decimal
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError
from gateway.reference.header import Column, heading_key
from gateway.reference.raw import Notices, RawRow, RawTable
from gateway.reference.table import NULLS
from gateway.reporting import cells
from gateway.reporting.exports.map_file import Map, Source
from gateway.reporting.exports.zones import parse_stamp, parse_zone, to_eastern, zone_named_in
from gateway.reporting.trades import Kind
from protocol.business_days import EASTERN

# An export fills these in for every trade, but the report of a customer trade has none.
BETWEEN_DEALERS = ("contra_dealer", "settlement_amount", "accrued_interest", "concession")
_SPREADSHEET = Context(prec=15)  # digits past these are a float's noise
_is_plain = re.compile(r"-?(?:[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})").fullmatch


class Mapper:
    """Gives the cells of the columns that a map names, for each row of one table."""

    def __init__(self, table: RawTable, firm_map: Map, layout: Sequence[Column]) -> None:
        firm_map.check_values(layout)
        self._sources = sources = firm_map.sources(layout)
        if "traded" in sources:
            sources["trade_date"] = sources["trade_time"] = sources["traded"]
        self._one_cell = sources.pop("traded", None) is not None
        self._zone = next((source.zone for source in sources.values() if source.zone), None)
        if sources.keys() & {"trade_date", "trade_time", "time_zone"}:  # they are read together
            for column in layout:
                if column.name in ("trade_date", "trade_time") and column.name not in sources:
                    sources[column.name] = Source(own_heading(table.header, column) or column.name)
        self.origins = {
            name: None if source.heading is None else _index(table, firm_map, name, source.heading)
            for name, source in sources.items()
        }
        self.used = set(self.origins.values())
        parsers = {column.name: column.parse for column in layout}
        self._converters = [
            (name, self.origins[name], _converter(name, source, parsers.get(name, str), table))
            for name, source in sources.items()
        ]
        timed = (sources.get(name, Source()).heading for name in ("trade_time", "trade_date"))
        self._heading_zone = zone_named_in(" ".join(filter(None, timed)))
        self.origins.pop("time_zone", None)

    def cells(self, row: RawRow) -> tuple[dict[str, str], dict[str, str]]:
        """Return the text of each column, and what is wrong with any."""
        texts, problems = {}, {}
        for name, index, convert in self._converters:
            text = texts[name] = "" if index is None else plain_text(row.cells[index])
            try:
                if index is not None and row.bad_cells and index in row.bad_cells:
                    raise CellError(row.bad_cells[index])
                texts[name] = convert(text)
            except CellError as error:
                problems[name] = str(error)
        if texts.get("trade_time") and "trade_time" not in problems:
            try:
                self._set_eastern(texts, problems)
            except CellError as error:
                problems["trade_time"] = str(error)
        if self._one_cell and "trade_time" in problems:
            problems["trade_date"] = problems["trade_time"]
        texts.pop("time_zone", None)
        return texts, problems

    def _set_eastern(self, texts: dict[str, str], problems: dict[str, str]) -> None:
        stamp = parse_stamp(texts["trade_time"])
        zone = stamp.zone or self._zone
        if not zone and "time_zone" in texts:
            try:
                zone = parse_zone(texts["time_zone"])
            except CellError as error:
                raise CellError(f"has the zone {texts['time_zone']!r}, which {error}") from None
        if not zone and self._heading_zone and self._heading_zone != str(EASTERN):
            raise CellError(f"is in {self._heading_zone}, by its heading; give its zone in the map")
        if self._one_cell:
            if not stamp.day:
                raise CellError("has no date; add it, or map trade_date and trade_time apart")
            texts["trade_date"] = stamp.day
        with suppress(CellError):  # a date's cell may repeat the time
            if (both := parse_stamp(texts["trade_date"])).day and both.clock == stamp.clock:
                texts["trade_date"] = both.day
        texts["trade_time"] = str(stamp.clock)
        try:
            stated = cells.day(texts["trade_date"])
        except CellError as error:
            if texts["trade_date"]:
                problems.setdefault("trade_date", str(error))
            return
        day = moved = cells.day(stamp.day) if stamp.day else stated
        if zone:
            eastern = to_eastern(day, stamp.clock, zone)
            moved, texts["trade_time"] = eastern.date(), str(eastern.time())
        if stated not in (day, moved):
            raise CellError(f"is not on the trade date, {stated}; correct one of them")
        if moved != stated:
            texts["trade_date"] = str(moved)


class LeftOut:
    """Tells of the values that customer trades had, but that only dealers' reports carry."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self._path, self._notices = path, notices
        self._rows = 0
        self._sources: dict[str, None] = {}

    def add(self, row: RawRow, texts: dict[str, str], contra: str) -> None:
        """`texts` has what was left out, by heading or tag. `contra` is the contra dealer's."""
        found = [source for source, text in texts.items() if text and text not in NULLS]
        self._rows += bool(found)
        self._sources |= dict.fromkeys(found)
        if cells.is_dealer_symbol(contra):
            self._notices.warnings.append(
                f"{self._path}, row {row.number}: the contra party {contra!r} looks like a dealer, "
                "but is left out, since the kind is Customer; check the kind."
            )

    def tell(self) -> None:
        if self._rows:
            self._notices.skipped.append(
                f"{self._path}: left out {', '.join(map(repr, self._sources))} from "
                f"{self._rows:,} of its customer trades, whose reports have no such field."
            )


def apply_map(
    table: RawTable, firm_map: Map, layout: Sequence[Column], notices: Notices
) -> RawTable:
    """Columns that the map neither uses nor ignores pass through, for the blotter to judge."""
    mapper = Mapper(table, firm_map, layout)
    names = list(mapper.origins)
    ignored = {_folded(heading) for heading in firm_map.ignore}
    others = [
        index
        for index, heading in enumerate(table.header)
        if index not in mapper.used and _folded(heading) not in ignored
    ]
    taken = set(map(heading_key, names))
    header = names + [
        f"{heading} (not mapped)" if heading_key(heading) in taken else heading
        for heading in (table.header[index] for index in others)
    ]

    kind = next((column.parse for column in layout if column.name == "kind"), str)

    if missing := [one.name for one in layout if one.required and not own_heading(header, one)]:
        raise GatewayError(
            f"Neither {table.path} nor {firm_map.path} gives {' or '.join(missing)}; add to the "
            "map's [columns] a heading, or a constant value, for each."
        )

    left_out = LeftOut(table.path, notices)
    between_dealers = {
        name: name if (index := mapper.origins[name]) is None else table.header[index]
        for name in BETWEEN_DEALERS
        if name in names
    }

    def mapped(row: RawRow) -> RawRow:
        texts, problems = mapper.cells(row)
        if between_dealers and _meaning(kind, texts.get("kind", "")) is Kind.CUSTOMER:
            dropped = {heading: texts[name] for name, heading in between_dealers.items()}
            left_out.add(row, dropped, texts.get("contra_dealer", ""))
            texts |= dict.fromkeys(between_dealers, "")
            problems = {n: text for n, text in problems.items() if n not in between_dealers}
        found = [texts[name] for name in names] + [row.cells[index] for index in others]
        bad = {names.index(name): text for name, text in problems.items() if name in names}
        for index, problem in (row.bad_cells or {}).items():
            if index in others:
                bad[len(names) + others.index(index)] = problem
        return RawRow(row.number, found, row.ended, row.fault, bad or None, row)

    def rows() -> Iterator[RawRow]:
        yield from map(mapped, table.rows)
        left_out.tell()

    origins = (*mapper.origins.values(), *others)
    titles = tuple(map(mapped, table.titles))
    return RawTable(
        table.path, header, table.header_number, rows(), table.separator, table, origins, titles
    )


def own_heading(header: Sequence[str], column: Column) -> str | None:
    """Return the heading by which a blotter would find `column` without a map."""
    headings = {heading_key(heading): heading for heading in reversed(header)}
    keys = map(heading_key, (column.name, *column.aliases))
    return next((headings[key] for key in keys if key in headings), None)


def plain_text(cell: str) -> str:
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _index(table: RawTable, firm_map: Map, name: str, heading: str) -> int:
    """Case and spacing are forgiven. Punctuation is not, since `Comm $` is not `Comm %`."""
    found = [i for i, one in enumerate(table.header) if one == heading] or [
        i for i, one in enumerate(table.header) if _folded(one) == _folded(heading)
    ]
    if len(found) != 1:
        problem = (
            "has it more than once; rename one" if found else "has no such heading; correct it"
        )
        raise GatewayError(
            f"{firm_map.path} takes {name} from {heading!r}, but row {table.header_number} of "
            f"{table.path} {problem}."
        )
    return found[0]


def _converter(
    name: str, source: Source, parse: Callable[[str], object], table: RawTable
) -> Callable[[str], str]:
    if source.heading is None:
        return lambda _: source.value
    folded = {_folded(code): meaning for code, meaning in source.values.items()}
    if len(folded) < len(source.values):  # the firm's codes differ by case
        folded = {}
    # Where B means Sell, the column is the customer's side, and Buy cannot be taken as our word.
    closed = name == "side" and any(
        _meaning(parse, code) not in (None, _meaning(parse, meaning))
        for code, meaning in source.values.items()
    )

    def convert(text: str) -> str:
        if (meaning := source.values.get(text, folded.get(_folded(text)))) is not None:
            return meaning
        if text in NULLS:
            return text
        if text and source.times:
            # Where semicolons part the cells, a point may group thousands.
            number = (
                Decimal(text) if _is_plain(text) and table.separator != ";" else cells.dollars(text)
            )
            product = _SPREADSHEET.multiply(number, source.times).normalize()
            return f"{product:f}{'%' if name == 'yield' else ''}"
        if text and source.values and not source.zone and (closed or _meaning(parse, text) is None):
            raise CellError(
                f"is not among the map's values for {name}; correct it, or add it there"
            )
        return text

    return convert


def _meaning(parse: Callable[[str], object], text: str) -> object:
    with suppress(CellError):
        return parse(text)
    return None
