"""A first map for an export, from its headings and values.

A likely guess is drafted and marked. An even one is left as a comment, so that nothing is sent.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path
from statistics import median
from typing import TypeVar

from msgspec import Struct

from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError, parse_cusip, parse_small_number
from gateway.reference.header import heading_key
from gateway.reference.raw import Notices, RawTable
from gateway.reference.sources import open_table
from gateway.reporting.blotter import is_rate
from gateway.reporting.cells import dollars
from gateway.reporting.exports import headings
from gateway.reporting.exports.fix_map import apply_fix_map, is_tag_table
from gateway.reporting.exports.fix_messages import is_fix
from gateway.reporting.exports.fix_table import fix_table
from gateway.reporting.exports.map_file import CORPORATE, MUNICIPAL, Map
from gateway.reporting.exports.mapping import own_heading, plain_text
from gateway.reporting.exports.zones import parse_stamp, zone_in_titles, zone_named_in

T = TypeVar("T")

_SAMPLE_ROWS = 5000
_CORPORATE_NAMES = {
    "xref": "reference",
    "dealer": "rpid",
    "contra_dealer": "cpid",
    "participant": "rp_clearing",
    "contra_participant": "cp_clearing",
}
_CONSTANTS = {
    "dealer": "ABCD",
    "participant": "0123",
    "rpid": "ABCD",
    "cpid": "Customer",
    "capacity": "Principal",
}
_BETWEEN_DEALERS = ("contra_dealer", "contra_participant", "settlement_amount", "accrued_interest")


class Draft(Struct):
    ignore: list[str] = []
    lines: list[str] = []
    remarks: list[str] = []  # each is in the lines too, as a comment

    def remark(self, text: str) -> None:
        self.remarks.append(text)
        self.lines.append(f"# {text}")

    def missing(self, name: str, why: str = "was not found") -> None:
        self.remark(f"Missing: {name} {why}. Fill it in.")
        example = f'{{ value = "{_CONSTANTS[name]}" }}' if name in _CONSTANTS else '"Your heading"'
        self.lines.append(f"# {name} = {example}")

    def toml(self) -> str:
        ignore = f"ignore = [{', '.join(map(_quoted, self.ignore))}]"
        top = "# A draft: check each guess, and fill in what is missing."
        return "\n".join((top, ignore, "", "[columns]", *self.lines, ""))


class _Given(Struct):
    """One column of the export."""

    heading: str
    key: str  # without its unit or zone
    unit: int | None
    cells: list[str]

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(filter(None, self.cells)))

    def parsed(self, parse: Callable[[str], T]) -> list[T]:
        return [value for cell in self.cells if (value := _try(parse, cell)) is not None]

    def mostly(self, parse: Callable[[str], object]) -> bool:
        return 2 * len(self.parsed(parse)) > sum(map(bool, self.cells))

    def holds(self, name: str) -> bool:
        return self.mostly(lambda cell: headings.CODES[name].get(heading_key(cell)))

    def __str__(self) -> str:
        return _quoted(self.heading)


def draft_map(path: Path) -> Draft:
    if is_fix(path):
        return _for_fix(fix_table(path, Map(path), Notices()))
    with open_table(path) as table:
        if is_tag_table(table):
            return _for_fix(table)
        # A row of totals would sway the guesses.
        rows = [r.cells for r in islice(table.rows, _SAMPLE_ROWS) if sum(map(bool, r.cells)) > 3]
    columns = [
        _given(heading, [plain_text(row[index]) for row in rows])
        for index, heading in enumerate(table.header)
        if heading and table.header.count(heading) == 1
    ]
    draft = _for_table(columns, zone_in_titles(table))
    for heading in dict.fromkeys(h for h in table.header if h and table.header.count(h) > 1):
        draft.remark(f"Not mapped: {_quoted(heading)} heads several columns. Rename them.")
    return draft


def _for_fix(table: RawTable) -> Draft:
    mapped, layout = apply_fix_map(table, Map(table.path), Notices())
    rows = [
        dict(zip(mapped.header, r.cells, strict=True)) for r in islice(mapped.rows, _SAMPLE_ROWS)
    ]
    if not rows:
        raise GatewayError(f"{table.path} has no TradeCaptureReport (35=AE): check the export.")
    draft = Draft(lines=["# FIX 4.4 has a built-in map. Give only what differs, by tag number."])
    _remark_on_market(draft, layout is CORPORATE)
    for column in layout:
        if column.required and not any(row[column.name] for row in rows):
            draft.missing(column.name, "is in no message")
    name, longest = ("reference", 20) if layout is CORPORATE else ("xref", 16)
    if any(len(row[name]) > longest for row in rows):
        draft.remark(f"Missing: 571 is too long for {name}. Give a tag that stays with the trade.")
        draft.lines.append(f'# {name} = "880"')
    draft.remark("Guess: LastQty (32) is dollars of par, and Side (54) is what the dealer did.")
    return draft


def _remark_on_market(draft: Draft, corporate: bool) -> None:
    draft.remark(
        "Guess: these are corporate trades. Municipal ones have dealer and participant."
        if corporate
        else "Guess: these are municipal trades. Corporate ones have rpid and cpid."
    )


def _for_table(columns: list[_Given], titled_zone: str | None) -> Draft:
    draft, found = Draft(), _assign(columns)
    keys = {one.key for one in columns}
    corporate = (
        any(map(headings.is_corporate, keys))
        or any(
            one.mostly(lambda cell: re.fullmatch("(?i)corp(?:orate)?(?: bond)?", cell))
            for one in columns
        )
        or ("mpid" in keys and not found.keys() & {"participant", "settlement_date"})
    )
    _remark_on_market(draft, corporate)
    layout, names = (CORPORATE, _CORPORATE_NAMES) if corporate else (MUNICIPAL, {})
    known = {"time_zone", *(column.name for column in layout)}
    if not corporate and "kind" not in found:  # every trade is then a customer's
        unused = [found.pop(name) for name in _BETWEEN_DEALERS if name in found]
        amounts = [column for column in MUNICIPAL if column.name in _BETWEEN_DEALERS[2:]]
        # Under a blotter's own heading, these would stop each row.
        own = (own_heading([one.heading for one in unused], column) for column in amounts)
        draft.ignore += filter(None, own)
        draft.remark("Guess: every trade is with a customer, since no column gives the kind.")
    found = {names.get(n, n): one for n, one in found.items() if names.get(n, n) in known}
    rest = {one.heading: one for one in columns if one not in found.values()}
    for column in layout:
        heading = own_heading([h for h in rest if not is_rate(h, column.name)], column)
        if heading and column.name not in (*found, *_BETWEEN_DEALERS, "quantity"):
            found[column.name] = rest.pop(heading)
    clock = found.get("trade_time")
    if clock and "trade_date" not in found and clock.mostly(lambda cell: parse_stamp(cell).day):
        found["traded"] = found.pop("trade_time")
    for name, one in found.items():
        _draft_column(draft, name, one, found, columns, titled_zone)
    needed = [column.name for column in layout if column.required]
    needed += ["par", "price"] if corporate else ["price", "settlement_date"]
    for name in needed:
        if name not in found and not ("traded" in found and name.startswith("trade_")):
            draft.missing(name)
    for heading, one in rest.items():
        if headings.is_of_no_account(one.key) and not _has_a_meaning(one):
            draft.ignore.append(heading)
        elif heading not in draft.ignore:
            draft.remark(f"Not mapped: {one}. Map it if it bears on the report, or ignore it.")
    return draft


def _has_a_meaning(one: _Given) -> bool:
    """Tell whether a harmless heading has a value such as Cancelled, Street or ATS."""
    words = {word for code in one.codes for word in re.findall("[a-z]{3,}", code.lower())}
    changes = {word for word, meaning in headings.CODES["action"].items() if meaning != "New"}
    return bool(words & {*changes, "interdealer", "dealer", "street", "syndicate", "ats"})


def _given(heading: str, cells: list[str]) -> _Given:
    words = re.findall(
        "[a-z0-9]+",
        re.sub("(?<=[a-z])(?=[A-Z])", " ", heading)
        .lower()
        .replace("%", " pct")
        .replace("#", " no")
        .replace("'", ""),
    )
    unit = None
    while len(words) > 1 and (
        words[-1] in (*headings.UNITS, "in", "usd", "local") or zone_named_in(words[-1])
    ):
        unit = headings.UNITS.get(words.pop(), unit)
    return _Given(
        heading, "".join(words), 1000 if words in (["bonds"], ["volume"]) else unit, cells
    )


def _assign(columns: list[_Given]) -> dict[str, _Given]:
    found: dict[str, _Given] = {}
    free = list(columns)

    def take(name: str, fitting: Sequence[_Given]) -> None:
        if fitting and name not in found:
            found[name] = fitting[0]
            free.remove(fitting[0])

    for name, patterns in headings.HEADINGS.items():
        for matches in patterns:
            fitting = [one for one in free if matches(one.key)]
            if name in ("action", "kind"):  # Action or Trade Type may hold Buy and Sell
                fitting = [
                    one
                    for one in fitting
                    if one.holds(name) or not any(map(one.holds, headings.CODES))
                ]
            if name == "cusip" and matches is not patterns[0]:
                fitting = [one for one in fitting if one.mostly(parse_cusip)]
            take(name, fitting)
    for name in headings.CODES:
        vague = [one for one in free if re.search("type|action|code|event|state", one.key)]
        take(name, [one for one in vague if one.holds(name) and max(map(len, one.codes)) > 1])
    if "trade_time" not in found and (day := found.get("trade_date")) and day.mostly(parse_stamp):
        found["trade_time"] = found.pop("trade_date")
    return found


def _draft_column(
    draft: Draft,
    name: str,
    one: _Given,
    found: dict[str, _Given],
    columns: list[_Given],
    titled_zone: str | None,
) -> None:
    more = ""
    if name in headings.CODES:
        more = _values(draft, name, one)
    elif name in ("traded", "trade_time"):
        more = _zone(draft, one, found, titled_zone)
    elif name == "par":
        times = _unit(draft, one, found.get("price"), columns)
        if times is None:
            draft.lines += [f"# par = {one}", f"# par = {{ from = {one}, times = 1000 }}"]
            return
        more = f", times = {times}" if times > 1 else ""
    elif one.key != heading_key(name):
        unit = ", in dollars for the whole trade" if name == "commission" else ""
        draft.remark(f"Guess: {one} is {name}{unit}.")
    draft.lines.append(f"{name} = {{ from = {one}{more} }}" if more else f"{name} = {one}")


def _values(draft: Draft, name: str, one: _Given) -> str:
    words = headings.CODES[name]
    values = {code: words[heading_key(code)] for code in one.codes if heading_key(code) in words}
    if name != "side":
        draft.remark(f"Guess: {one} is {name}.")
    elif headings.is_customers(one.key):
        draft.remark(f"Guess: {one} is what the customer did, so the dealer did the opposite.")
        values = {"Buy": "Buy", "Sell": "Sell"} | values
        values = {code: "Buy" if side == "Sell" else "Sell" for code, side in values.items()}
    else:
        draft.remark(f"Guess: {one} is what the dealer did. If it is the customer's side, swap it.")
    parse = next(column.parse for column in MUNICIPAL if column.name == name)
    if odd := [code for code in one.codes if code not in values and not _try(parse, code)]:
        draft.remark(
            f"Missing: what {', '.join(map(_quoted, odd[:10]))} in {one} means. Add it to values."
        )
    pairs = ", ".join(f"{_quoted(code)} = {_quoted(meaning)}" for code, meaning in values.items())
    return f", values = {{ {pairs} }}" if pairs else ""


def _zone(draft: Draft, one: _Given, found: dict[str, _Given], titled: str | None) -> str:
    day = found.get("trade_date")
    zone = zone_named_in(one.heading) or (day and zone_named_in(day.heading))
    zone, why = (zone, "its heading") if zone else (titled, "the title")
    if zone and "time_zone" not in found:
        moves = " The date is taken to be in that zone too." if day else ""
        draft.remark(f"Guess: {one} is the time of trade in {zone}, by {why}.{moves}")
        return f", zone = {_quoted(zone)}"
    if "time_zone" in found or one.mostly(lambda cell: parse_stamp(cell).zone):
        draft.remark(f"Guess: {one} is the time of trade, in the zone that each row gives.")
    else:
        draft.remark(f'Guess: {one} is Eastern time. If it is not, add a zone, such as "UTC".')
    return ""


def _unit(draft: Draft, one: _Given, price: _Given | None, columns: list[_Given]) -> int | None:
    """Return the dollars of par that 1 stands for, or None if it could be either."""
    amounts = one.parsed(_amount)
    usual = median(amounts) if amounts else 0
    times, why = one.unit, "its heading"
    if money := next(
        (c for c in columns if headings.is_principal_amount(c.key) and c.mostly(dollars)), None
    ):
        rows = zip(one.cells, price.cells if price else (), money.cells, strict=False)
        parsed = (
            (_try(_amount, a), _try(parse_small_number, b), _try(dollars, c)) for a, b, c in rows
        )
        if ratios := [abs(c * 100 / (a * b)) for a, b, c in parsed if a and b and c]:
            fitting = (n for n in (1, 1000, 1_000_000) if 0.8 < median(ratios) / n < 1.25)
            times, why = next(fitting, None), f"{money} and the price"
    if why == "its heading":
        if times is None and usual >= (1000 if re.search("par|face", one.key) else 5000):
            times, why = 1, "the size of its values"
        elif times and usual * times >= 10_000_000:
            times = None
    if times is None:
        draft.remark(f"Missing: the unit of {one}, which may be dollars or thousands. Choose one.")
    else:
        unit = {1: "dollars", 1000: "thousands"}.get(times, "millions")
        draft.remark(f"Guess: {one} is par in {unit}, by {why}.")
    return times


def _amount(text: str) -> Decimal:
    return abs(_try(dollars, text) or parse_small_number(text))


def _try(parse: Callable[[str], T], text: str) -> T | None:
    with suppress(CellError):
        return parse(text)
    return None


def _quoted(text: str) -> str:
    """Write a TOML string in ASCII, which any shell redirects and any editor saves unharmed."""
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    return '"' + re.sub("[^ -~]", lambda found: f"\\U{ord(found[0]):08X}", escaped) + '"'
