"""The built-in map of a FIX 4.4 TradeCaptureReport (35=AE), which a firm's map may override."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import ROUND_HALF_UP, Decimal
from functools import cached_property
from itertools import chain

from gateway.reference.cells import CellError, parse_date
from gateway.reference.header import Column
from gateway.reference.raw import Notices, RawRow, RawTable
from gateway.reporting.exports.map_file import CORPORATE, MUNICIPAL, Map
from gateway.reporting.exports.mapping import BETWEEN_DEALERS, LeftOut, Mapper
from gateway.reporting.exports.zones import parse_stamp, parse_zone, to_eastern

TAGS = (
    *("35", "571", "572", "487", "856", "150", "828", "852", "48", "22", "55", "167", "460"),
    *("54", "32", "854", "31", "423", "669", "236", "75", "60", "769/1", "63", "64", "528"),
    *("12", "13", "15", "479", "118", "159", "238", "448/1", "448/4", "448/17", "448/18"),
    "528/contra",
)

# TradeReportTransType, TradeReportType and ExecType. None is no change to an earlier report.
_ACTIONS: dict[str, dict[str, str | None]] = {
    "487": {"0": None, "1": "Cancel", "2": "Modify"},
    "856": {"0": None, "5": "Modify", "6": "Cancel", "7": "Cancel"},
    "150": {"0": None, "F": None, "G": "Modify", "5": "Modify", "H": "Cancel", "4": "Cancel"},
}
_SIDES = {"1": "Buy", "2": "Sell", "5": "Sell", "6": "Sell"}
_CAPACITIES = {"A": "Agent", "W": "Agent", "P": "Principal", "R": "Principal", "G": "Principal"}
_MARKETS = {"167": {"MUNI": MUNICIPAL, "CORP": CORPORATE}, "460": {"11": MUNICIPAL, "3": CORPORATE}}
# What a tag may hold for the message to be an ordinary trade, and what it is otherwise.
_ORDINARY = {
    "828": (
        ("0", "1", "4", "5", "6", "7", "8", "10"),
        "is a type of trade that may not be reportable",
    ),
    "852": (("Y",), "says not to report the trade"),
    "15": (("USD",), "is not US dollars"),
    "479": (("USD",), "is not US dollars"),
}
_BETWEEN_DEALERS = (*BETWEEN_DEALERS, "contra_participant")
_MOST_COMMISSION = Decimal("0.05")  # of par; more is likely a rate in another unit
_UTC = parse_zone("UTC")
_is_number = re.compile(r"-?(?:[0-9]{1,12}(?:\.[0-9]{0,15})?|\.[0-9]{1,15})").fullmatch


class _TagError(Exception):
    def __init__(self, tag: str, problem: str) -> None:
        self.tag, self.problem = tag, problem


def changes(tags: Mapping[str, str]) -> set[str]:
    """Return what a report says that it does to an earlier one: Modify, Cancel, both or neither."""
    return {action for tag, codes in _ACTIONS.items() if (action := codes.get(tags[tag]))}


class _Report:
    """Each method gives the text of a column. `given` has the columns that the firm mapped."""

    def __init__(self, tags: dict[str, str], given: dict[str, str]) -> None:
        self.tags, self.given, self.changes = tags, given, changes(tags)

    def code(self, tag: str, codes: Mapping[str, str], column: str) -> str:
        if self.tags[tag] and self.tags[tag] not in codes:
            raise _TagError(tag, f"has no meaning as a blotter's {column}; correct it, or map that")
        return codes.get(self.tags[tag], "")

    def number(self, tag: str, text: str | None = None) -> Decimal:
        if not _is_number(text := text or self.tags[tag]):
            raise _TagError(tag, "is not a number; correct it")
        return Decimal(text)

    def action(self) -> str:
        for tag, codes in _ACTIONS.items():
            if self.tags[tag] and self.tags[tag] not in codes:
                raise _TagError(tag, "is not a new trade, a replace or a cancel; map the action")
        if len(self.changes) > 1:
            raise _TagError("487", "with 856 and 150, says both replace and cancel; correct one")
        if not self.changes and self.tags["572"] not in ("", self.tags["571"]):
            raise _TagError("572", "names an earlier report, but this is new; give 487 as 1 or 2")
        return min(self.changes, default="New")

    def does(self, action: str) -> bool:
        if "action" in self.given:
            return self.given["action"] == action
        return self.changes == {action}

    # A replace makes its own 571 the trade's reference. So each message finds its trade by 572
    # alone, and gives the same report whichever file it comes in.
    def xref(self) -> str:
        return (self.does("Cancel") and self.tags["572"]) or self.tags["571"]

    def previous_xref(self) -> str:
        renames = self.does("Modify") and not self.given.keys() & {"xref", "reference"}
        return self.tags["572"] if renames and self.tags["572"] != self.tags["571"] else ""

    def cusip(self) -> str:
        code, source = self.tags["48"], self.tags["22"]
        if source == "4" and re.fullmatch(r"(?:US|CA)\w{10}", code):
            return code[2:11]
        if code and source not in ("", "1"):
            raise _TagError("22", "says that 48 is not a CUSIP or a US ISIN; map the cusip")
        return code or (self.tags["55"] if re.fullmatch(r"\d{3}\w{5}\d", self.tags["55"]) else "")

    def par(self) -> str:
        if "volume" in self.given:
            return ""
        if self.tags["854"] not in ("", "0"):
            raise _TagError("854", "says that 32 is not dollars of par; map par, with times")
        return self.amount("32")

    def amount(self, tag: str) -> str:
        return f"{self.number(tag).normalize():f}" if self.tags[tag] else ""

    def price(self) -> str:
        kind = self.tags["423"]
        if kind in ("", "1"):
            return self.amount("31")
        if self.tags["669"] or kind == "9":
            return self.amount("669")
        if kind not in ("4", "5"):
            raise _TagError("423", "is not a percentage of par or a yield; give 669, or map price")
        return f"{100 + self.number('31') * (-1 if kind == '4' else 1):f}"

    def yield_(self) -> str:
        if not self.tags["236"]:
            return self.amount("31") if self.tags["423"] == "9" else ""
        # FIX writes 3.5% as 0.035. Many senders write 3.5, which cannot mean 350%.
        if Decimal("0.2") <= abs(rate := self.number("236")) < 1:
            raise _TagError("236", "could be a fraction or a percentage; map yield")
        return f"{(rate if abs(rate) >= 1 else rate * 100).normalize():f}%"

    @cached_property
    def traded(self) -> tuple[str, str]:
        tag = "769/1" if self.tags["769/1"] else "60"
        try:
            stamp = parse_stamp(self.tags[tag])
            eastern = to_eastern(parse_date(stamp.day or ""), stamp.clock, stamp.zone or _UTC)
        except CellError:
            raise _TagError(tag, "is not a UTC time; write it like 20260302-14:05:30") from None
        day = f"{eastern:%Y%m%d}"
        # A cancel may carry its own time, and needs only the trade's date.
        if self.tags["75"] not in ("", day) and not self.does("Cancel"):
            raise _TagError(tag, f"is on {day} in Eastern time, but 75 is not; correct one")
        return self.tags["75"] or day, str(eastern.time())

    def commission(self) -> Decimal:
        """Return dollars for the whole trade, by CommType."""
        amount, kind = self.number("12"), self.tags["13"]
        if kind == "3" or not amount:
            return amount
        par = self.number("32", self.given.get("par"))
        if kind == "2":
            price = self.number("31", self.given.get("price") or self.price() or "?")
            amount *= par * price / 100
        elif kind in ("1", "6"):  # for each unit of par, or in points
            amount *= par / (100 if kind == "6" else 1)
        else:
            raise _TagError("13", "does not give the unit of 12; write 3 for dollars, or map it")
        if amount > par * _MOST_COMMISSION:
            raise _TagError("12", f"comes to over 5% of par, by 13={kind}; give dollars, and 13=3")
        return amount

    def dollars(self) -> str:
        return (
            str(self.commission().quantize(Decimal("0.01"), ROUND_HALF_UP))
            if self.tags["12"]
            else ""
        )

    def points(self, side: str) -> str:
        if not self.tags["12"] or self.given.get("side", _SIDES.get(self.tags["54"])) != side:
            return ""
        bonds = self.given.get("volume")
        par = self.number("32", bonds) * 1000 if bonds else self.number("32", self.given.get("par"))
        return f"{self.commission() * 100 / par:.6f} pts" if par else ""

    def kind(self) -> str:
        if "kind" in self.given:
            return self.given["kind"]
        contra = (self.tags["448/17"], self.tags["448/18"], self.given.get("contra_dealer"))
        return "Inter-dealer" if any(contra) else "Customer"

    def between_dealers(self, text: str) -> str:
        return "" if self.kind().lower() in ("", "customer", "cust", "idro") else text

    def contra(self) -> str:
        own = self.given.get("dealer") or self.given.get("rpid")
        if own and self.tags["448/17"] == own != self.tags["448/1"]:
            raise _TagError("448/17", "is you, so this is the contra party's report; leave it out")
        return self.tags["448/17"]

    def modifier(self) -> str:
        if self.tags["828"] == "6":
            return "W"
        terms = {"0": "", "1": "C", "2": "ND", "4": "", "7": ""}
        return self.code("63", terms, "modifier")


# Each column: the tag that its faults name, and its text.
_Columns = dict[str, tuple[str, Callable[[_Report], str] | None]]
_COMMON: _Columns = {
    "action": ("487", _Report.action),
    "side": ("54", lambda r: r.code("54", _SIDES, "side")),
    "cusip": ("48", _Report.cusip),
    "par": ("32", _Report.par),
    "price": ("31", _Report.price),
    "trade_date": ("75", lambda r: r.traded[0]),
    "trade_time": ("60", lambda r: r.traded[1]),
    "capacity": ("528", lambda r: r.code("528", _CAPACITIES, "capacity")),
}
_MUNICIPAL: _Columns = _COMMON | {
    "xref": ("571", _Report.xref),
    "previous_xref": ("572", _Report.previous_xref),
    "yield": ("236", lambda r: "" if r.given.get("price") or r.price().strip("0") else r.yield_()),
    "dealer": ("448/1", None),
    "participant": ("448/4", None),
    "kind": ("448/17", _Report.kind),
    "contra_dealer": ("448/17", lambda r: "" if r.kind().lower()[:4] == "cust" else r.contra()),
    "contra_participant": ("448/18", lambda r: r.between_dealers(r.tags["448/18"])),
    "settlement_date": ("64", None),
    "when_issued": ("63", lambda r: "Y" if r.tags["63"] == "7" and not r.tags["64"] else ""),
    "weighted_price": ("828", lambda r: "Y" if r.tags["828"] == "6" else ""),
    "commission": ("12", _Report.dollars),
    "settlement_amount": ("118", lambda r: r.between_dealers(r.amount("118"))),
    "accrued_interest": ("159", lambda r: r.between_dealers(r.amount("159"))),
    "concession": ("238", lambda r: r.between_dealers(r.amount("238"))),
}
_CORPORATE: _Columns = _COMMON | {
    "reference": ("571", _Report.xref),
    "previous_reference": ("572", _Report.previous_xref),
    "symbol": ("55", lambda r: "" if r.given.get("cusip") or r.cusip() else r.tags["55"]),
    "yield": ("236", _Report.yield_),
    "rpid": ("448/1", None),
    "cpid": ("448/17", lambda r: r.contra() or ("" if r.tags["448/18"] else "Customer")),
    "modifier": ("63", _Report.modifier),
    "seller_commission": ("12", lambda r: r.points("Sell")),
    "buyer_commission": ("12", lambda r: r.points("Buy")),
}


def is_tag_table(table: RawTable) -> bool:
    return set(table.header) >= {"35", "571", "448/1"}


def apply_fix_map(
    table: RawTable, firm_map: Map, notices: Notices
) -> tuple[RawTable, Sequence[Column]]:
    """The file is of corporate trades if its map says so, or else its first report."""
    first = next(table.rows, None)
    layouts = firm_map.layouts()
    stated = _markets(dict(zip(table.header, first.cells, strict=False))) if first else {}
    layout = next((one for one in stated.values() if one in layouts), layouts[0])
    mapper = Mapper(table, firm_map, layout)
    built_in = _CORPORATE if layout is CORPORATE else _MUNICIPAL
    built_in = {name: how for name, how in built_in.items() if name not in mapper.origins}
    places = {tag: index for index, tag in enumerate(table.header)}
    origins = {name: places.get(tag) for name, (tag, _) in built_in.items()} | mapper.origins
    names = list(origins)
    read = {places.get(tag) for tag in TAGS} - mapper.used
    left_out = LeftOut(table.path, notices)
    between_dealers = {name: built_in[name][0] for name in _BETWEEN_DEALERS if name in built_in}

    def mapped(row: RawRow) -> RawRow:
        tags = dict.fromkeys(TAGS, "") | dict(zip(table.header, row.cells, strict=False))
        tags |= {tag: "" for tag in firm_map.ignore if tag != "35"}
        given, problems = mapper.cells(row)
        report, texts = _Report(tags, given), dict(given)
        faults = dict(_message_faults(tags, layout))
        for index, problem in (row.bad_cells or {}).items():
            if index in read and tags[table.header[index]]:
                faults[table.header[index]] = problem
        for name, (tag, derive) in built_in.items():
            try:
                texts[name] = derive(report) if derive else tags[tag]
            except _TagError as error:
                texts[name] = tags[tag]
                faults.setdefault(error.tag, error.problem)
        dropped = {tag: tags[tag] for name, tag in between_dealers.items() if not texts[name]}
        left_out.add(row, dropped, dropped.get("448/17", ""))
        fault = row.fault or "; and ".join(
            f"in tag {tag}, {repr(tags[tag][:60]) if tags[tag] else 'no value'} {problem}"
            for tag, problem in faults.items()
        )
        for name in ("dealer", "participant", "rpid", "capacity"):
            if name in built_in and not texts[name]:
                problems[name] = f"has no value; fill it in, or give {name} in a map"
        bad = {names.index(name): text for name, text in problems.items() if name in names}
        return RawRow(row.number, [texts[n] for n in names], row.ended, fault or None, bad, row)

    def rows() -> Iterator[RawRow]:
        yield from map(mapped, chain([first] if first else [], table.rows))
        left_out.tell()

    result = RawTable(
        table.path, names, table.header_number, rows(), ",", table, (*origins.values(),)
    )
    return result, layout


def _markets(tags: Mapping[str, str]) -> dict[str, Sequence[Column]]:
    return {tag: codes[tags[tag]] for tag, codes in _MARKETS.items() if tags.get(tag) in codes}


def _message_faults(tags: dict[str, str], layout: Sequence[Column]) -> Iterator[tuple[str, str]]:
    if tags["35"] != "AE":
        yield "35", "marks a doubtful message; check each value against the source, and write AE"
    for tag, (codes, problem) in _ORDINARY.items():
        if tags[tag] not in ("", *codes):
            yield tag, f"{problem}; leave the message out, or list {tag} under the map's ignore"
    for tag, market in _markets(tags).items():
        if market is not layout:
            yield tag, "mixes municipal and corporate trades; send each kind in a file of its own"
