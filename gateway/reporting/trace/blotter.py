"""A back office's CSV of corporate trades. A cell that could mean two things is refused."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import date
from decimal import Decimal

import msgspec
from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.reference.cells import (
    CellError,
    choice,
    free_text,
    identifier,
    parse_flag,
    parse_nscc_number,
    parse_percent,
    parse_small_number,
    parse_unchecked_cusip,
)
from gateway.reference.table import Column, Row
from gateway.reporting import cells
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport
from gateway.reporting.trades import Capacity, Side
from protocol.ctci import CtciError, TradeText, values

_PAR_OF_A_BOND = 1000
MOST_BARE_POINTS = 5  # a commission above this is more likely dollars
_REVERSAL = "reversal"


def _fixed(parse: Callable[[str], Decimal], field: values.Implied) -> Callable[[str], str]:
    def write(text: str) -> str:
        try:
            return field.write(parse(text))
        except CtciError:
            raise CellError(
                f"does not fit TRACE's {field.name}, which has no sign, {field.whole} digits and "
                f"{field.decimals} decimals; correct it"
            ) from None

    return write


def _bonds(text: str) -> Decimal:
    if re.fullmatch(r"(?:0?[.,][0-9]+|[0-9]+\.[0-9]{4,})", text):
        return parse_small_number(text)
    if "$" in text or "usd" in text.lower():
        raise CellError("is in dollars; give a number of bonds, or head the column par")
    try:
        return cells.dollars(text)
    except CellError:
        raise CellError(
            "is not plainly a number of bonds; write it like 2500 or 2.5, with every digit"
        ) from None


def _commission(text: str) -> Decimal:
    if marked := re.fullmatch(r"(.+?) ?(?:pts?|points?)", text, re.IGNORECASE):
        return parse_small_number(marked[1])
    if "$" in text or parse_small_number(text) > MOST_BARE_POINTS:
        raise CellError("may be dollars; give points a bond, like 0.125, or like 6 pts if so many")
    return parse_small_number(text)


def _ascii(width: int, parse: Callable[[str], str] = str) -> Callable[[str], str]:
    on_one_line = free_text(width)

    def checked(text: str) -> str:
        if not (text := on_one_line(parse(text))).isascii():
            raise CellError("holds a character that TRACE cannot carry; use ASCII alone")
        return text

    return checked


def _control_number(text: str) -> str:
    if not re.fullmatch(r"[0-9]{10}", number := cells.reference(text)):
        raise CellError("is not a control number; give all ten digits, and format them as text")
    return number


def _contra(text: str) -> str:
    # CUST could be an MPID, so it is left for TRACE to judge.
    return "C" if text.lower() in ("c", "customer") else _mpid(text)


def _modifier(text: str) -> str:
    if days := re.fullmatch(r"S ?([0-9]{1,2})", text, re.IGNORECASE):
        return f"S{int(days[1]):02d}"
    return _named_modifier(text)


def _bare_commission(text: str) -> None:
    """The heading does not say what its figures are. Ignored, they would be lost."""
    if text.strip("$0., "):
        raise CellError(
            "does not say whose it is, or in what unit; give points a bond in "
            "seller_commission or buyer_commission"
        )


_mpid = identifier(r"[A-Z0-9]{4}", "an MPID of four characters")
_branch = identifier(r"[A-Z0-9][A-Z0-9 ]{0,7}", "up to 8 letters, digits and spaces")
_reference = _ascii(20, cells.reference)
_named_modifier = choice(
    dict.fromkeys(("regular", "regularway"), "")
    | dict.fromkeys(("c", "cash"), "C")
    | dict.fromkeys(("nd", "nextday"), "ND")
    | dict.fromkeys(("w", "weighted", "weightedaverage"), "W"),
    "Regular, Cash, Next day, Weighted average, or S and a seller's days, like S10",
)
_action = choice(
    dict.fromkeys((*cells.NEW_WORDS, "entry"), RowAction.NEW.value)
    | dict.fromkeys((*cells.MODIFY_WORDS, "nowas", "no/was"), RowAction.MODIFY.value)
    | dict.fromkeys(cells.CANCEL_WORDS, RowAction.CANCEL.value)
    | dict.fromkeys(("reversal", "reverse"), _REVERSAL),
    "New, Modify, Cancel or Reversal",
)


def _flag_or(letter: str) -> Callable[[str], bool]:
    return lambda text: text.upper() == letter or parse_flag(text)


COLUMNS = (
    Column("reference", _reference, True, ("reference number", "xref", *cells.REFERENCE_HEADINGS)),
    Column("side", cells.side, True, cells.SIDE_HEADINGS),
    Column("trade_date", cells.day, True, ("execution date", *cells.TRADE_DATE_HEADINGS)),
    cells.TRADE_TIME,
    Column("rpid", _mpid, True, ("mpid", "reporting party", "reporting mpid")),
    Column("cpid", _contra, True, ("contra", "contra party", "contra mpid", "counterparty")),
    Column("capacity", cells.capacity, True, ("p/a",)),
    Column("action", _action, aliases=("record type", "status")),
    Column("cusip", parse_unchecked_cusip),
    Column("symbol", identifier(r"[!-~]{1,14}", "a TRACE symbol"), aliases=("trace symbol",)),
    Column("volume", _fixed(_bonds, values.VOLUME), aliases=("bonds", "number of bonds")),
    Column(
        "par",
        _fixed(lambda text: cells.dollars(text) / _PAR_OF_A_BOND, values.VOLUME),
        aliases=cells.PAR_HEADINGS,
    ),
    Column("quantity", str, aliases=("qty",)),
    Column("price", _fixed(cells.price, values.PRICE), aliases=("dollar price",)),
    Column("yield", parse_percent),
    Column("contra_capacity", cells.capacity),
    Column("seller_commission", _fixed(_commission, values.COMMISSION)),
    Column("buyer_commission", _fixed(_commission, values.COMMISSION)),
    Column("commission", _bare_commission, aliases=("comm",)),
    Column("modifier", _modifier, aliases=("trade modifier",)),
    Column("override", _flag_or("O"), aliases=("price override",)),
    Column("rpgu", _mpid, aliases=("give up",)),
    Column("cpgu", _mpid, aliases=("contra give up",)),
    Column("agu", parse_flag, aliases=("automatic give up",)),
    Column("rp_clearing", parse_nscc_number, aliases=("clearing number",)),
    Column("cp_clearing", parse_nscc_number, aliases=("contra clearing number",)),
    Column("special_price", parse_flag),
    Column("special_memo", _ascii(50), aliases=("special price memo",)),
    Column("memo", _ascii(10), aliases=("internal memo",)),
    Column("branch", _branch),
    Column("contra_branch", _branch),
    Column("previous_reference", _reference, aliases=("previous xref",)),
    Column("control_number", _control_number),
    Column("reversal", _flag_or("R")),
    Column("reverses", _control_number),
)

AS_THEY_ARE = (
    *("reference", "cusip", "symbol", "price", "seller_commission", "buyer_commission"),
    *("modifier", "rpid", "rpgu", "rp_clearing", "cpid", "cpgu", "cp_clearing"),
    *("special_memo", "memo", "contra_branch"),
)
COLUMN_OF = {
    "yield_": "yield",
    "yield_sign": "yield",
    "execution_time": "trade_time",
    "as_of": "trade_date",
    "seller_capacity": "capacity",
    "buyer_capacity": "capacity",
    "target_control_number": "control_number",
} | {column.name: column.name for column in COLUMNS}


class Blotter:
    """The rows of one file, in order, so that one trade cannot be given twice."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str, date, str], tuple[int, bytes, RowAction]] = {}
        self._times_seen: Counter[bytes] = Counter()

    def build(self, row: Row) -> tuple[Draft | None, list[GatewayError]]:
        """Return the row's draft if it has one, and the faults that its cells did not show."""
        try:
            return None if row.faults else _draft(row), []
        except GatewayError as error:
            return None, [error]

    def report(self, row: Row, draft: Draft) -> TraceReport:
        payload = content = msgspec.json.encode(draft)
        name = (draft.trade.reference, draft.traded_on, draft.trade.reversal)
        if name in self._latest:
            number, before, action = self._latest[name]
            if content == before:
                problem = f"repeats row {number}; delete one, or give it its own"
                raise row.error("reference", problem)
            if draft.action is RowAction.NEW and action is not RowAction.CANCEL:
                cure = "make this a Modify, or give it its own"
                raise row.error("reference", f"is already the trade of row {number}; {cure}")
        if draft.action is not RowAction.NEW:
            self._latest.pop((draft.target_reference, *name[1:]), None)
        elif draft.trade.reversal:
            self._latest.pop((draft.target_reference, draft.traded_on, ""), None)
        self._latest[name] = row.number, content, draft.action
        if repeat := self._times_seen[content]:
            payload = msgspec.json.encode(structs.replace(draft, repeat=repeat))
        self._times_seen[content] += 1
        other = cells.day_first(row, "trade_date")
        other = other if other != draft.traded_on else None
        payload = bytes(memoryview(payload))  # without the spare room that msgspec leaves
        return TraceReport(payload, str(row.path), row.number, True, day_first=other)


def _draft(row: Row) -> Draft:
    given = row.values
    action = given.get("action", RowAction.NEW)
    reversal = action == _REVERSAL or "reverses" in given or given.get("reversal", False)
    if reversal != given.get("reversal", reversal):
        raise row.error("reversal", "disagrees with the action or the column reverses; mend one")
    if reversal and "memo" in given:
        problem = "cannot go on a reversal, whose memo holds the control number; leave it empty"
        raise row.error("memo", problem)
    action = RowAction.NEW if action == _REVERSAL else RowAction(action)
    if action is RowAction.NEW:
        if "control_number" in given:
            cure = "put it in the column reverses" if reversal else "make this a Modify"
            raise row.error("control_number", f"cannot go on a new report; {cure}, or delete it")
        if "previous_reference" in given and not reversal:
            raise row.error("previous_reference", "cannot go on a new trade; make this a Modify")
    if not given.keys() & {"cusip", "symbol"}:
        raise row.error("cusip", "has no value; give the CUSIP, or the column symbol")
    return Draft(
        action,
        given["trade_date"],
        _trade(row, reversal),
        given.get("previous_reference", ""),
        given.get("control_number", ""),
        given.get("branch", ""),
    )


def _trade(row: Row, reversal: bool) -> TradeText:
    given = row.values
    fields = {name: given[name] for name in AS_THEY_ARE if name in given}
    if reversal:
        fields |= {"reversal": "R", "memo": given.get("reverses", "")}
    bought = given["side"] is Side.BUY
    own, contra = ("buyer", "seller") if bought else ("seller", "buyer")
    for party, column in ((own, "capacity"), (contra, "contra_capacity")):
        if column in given:
            fields[f"{party}_capacity"] = "A" if given[column] is Capacity.AGENT else "P"
    if "yield" in given:
        cells.require_plain_yield(row)
        try:
            fields["yield_sign"], fields["yield_"] = values.write_yield(given["yield"])
        except CtciError:
            raise row.error("yield", "has more than six digits or decimals; round it") from None
    return TradeText(
        side="B" if bought else "S",
        volume=_volume(row),
        execution_time=values.write_time(given["trade_time"]),
        override="O" if given.get("override") else "",
        special_price="Y" if given.get("special_price", "special_memo" in given) else "",
        agu="Y" if given.get("agu") else "",
        **fields,
    )


def _volume(row: Row) -> str:
    amounts: set[str] = {row.values[name] for name in ("volume", "par") if name in row.values}
    if len(amounts) > 1:
        problem = f"is not the volume times ${_PAR_OF_A_BOND:,}; correct one, or give volume alone"
        raise row.error("par", problem)
    if amounts:
        return amounts.pop()
    if "quantity" in row.values:
        raise row.error("quantity", "could be bonds or dollars; head the column volume or par")
    column = "par" if "par" in row.cells else "volume"
    raise row.error(column, "has no value; give bonds in the column volume, or dollars in par")
