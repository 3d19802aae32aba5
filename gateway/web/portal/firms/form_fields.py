"""The TRACE form as data: its fields, what a trade puts in them, and the trade that they make.

A field has the name of the corporate blotter's column, and is read by the same code.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any

from msgspec import structs

from gateway.core.trace.validation import MODIFIERS
from gateway.core.trace_records import TraceTrade
from gateway.reference.cells import CellError, parse_percent
from gateway.reporting.trace import blotter
from gateway.web.portal.dealers.form_fields import Field, Layout, Values, fields_of, read_fields
from gateway.web.portal.firms import wording
from protocol.ctci import CtciError, TradeText, values

_CHOOSE = {"": "Choose…"}
_CAPACITIES = {"P": "Principal", "A": "Agent"}
_MODIFIERS = {code: wording.modifier(code) or "Regular way" for code in MODIFIERS}

# fmt: off
_SECTIONS: Layout = [
    ("Trade", [
        Field("rpid", "Reporting party", None, True),
        Field("reference", "Reference", "Your own, for this trade", True, "code"),
        Field("side", "Side", "The reporting party's", True,
              options=_CHOOSE | {"B": "Buy", "S": "Sell"}),
        Field("capacity", "Capacity", None, True, options=_CHOOSE | _CAPACITIES),
        Field("cpid", "Contra party", "Its MPID, or C for a customer", True, "code"),
    ]),
    ("Bond and price", [
        Field("symbol", "Symbol", "This, or the CUSIP", widget="code"),
        Field("cusip", "CUSIP", widget="code"),
        Field("volume", "Bonds", "Not par: $25,000 is 25", True, "figure"),
        Field("price", "Price", "Per 100, without commission", widget="figure"),
        Field("yield", "Yield, %", "With commission", widget="figure"),
        Field("seller_commission", "Seller's commission", "Points a bond", widget="figure"),
        Field("buyer_commission", "Buyer's commission", "Points a bond", widget="figure"),
        Field("special_memo", "Special price memo", "Why it is off the market"),
        Field("override", "Override price checks", widget="flag"),
    ]),
    ("Dates", [
        Field("trade_date", "Trade date", "An earlier day's goes as-of", True, "date"),
        Field("trade_time", "Time of execution", "Eastern, like 14:05:30", True),
        Field("modifier", "Modifier", options=_MODIFIERS),
    ]),
    ("Give-ups and clearing", [
        Field("rpgu", "Your give-up", "A correspondent's MPID", widget="code"),
        Field("rp_clearing", "Your clearing no.", "Blank for the usual one", widget="code"),
        Field("cpgu", "Contra's give-up", "A correspondent's MPID", widget="code"),
        Field("cp_clearing", "Contra's clearing no.", "Blank for the usual one", widget="code"),
        Field("agu", "Automatic give-up", widget="flag"),
        Field("contra_capacity", "Contra's capacity", options={"": "Not given"} | _CAPACITIES),
        Field("contra_branch", "Contra's branch", widget="code"),
        Field("memo", "Internal memo", "Hidden from the contra"),
    ]),
]
# fmt: on
_FIXED_BY_AN_ENTRY = ("rpid", "cpid", "cpgu", "cp_clearing", "symbol", "cusip")  # section 3.3
_FLAGS = {"override": "O", "agu": "Y"}


def _yield(text: str) -> tuple[str, str]:
    try:
        return values.write_yield(parse_percent(text))
    except CtciError:
        raise CellError("has more than six digits or decimals; round it") from None


_PARSERS: dict[str, Callable[[str], object]] = {one.name: one.parse for one in blotter.COLUMNS}
_PARSERS["yield"] = _yield


def layout(firms: Sequence[str], corrected: TraceTrade | None) -> Layout:
    def field(one: Field) -> Field:
        if corrected and one.name in _FIXED_BY_AN_ENTRY:
            return replace(one, widget="code", locked=True, hint="Cannot be changed")
        if corrected and one.name == "trade_date" and not corrected.text.as_of:
            return replace(one, locked=True, hint="Cannot be changed")
        if one.name == "rpid":
            options = {mpid: mpid for mpid in firms}
            return replace(one, options=_CHOOSE | options if firms[1:] else options)
        return one

    return [(legend, [*map(field, fields)]) for legend, fields in _SECTIONS]


def _text(value: Decimal | None) -> str:
    return "" if value is None else f"{value.normalize():f}"


def _points(digits: str) -> str:
    points = values.COMMISSION.read(digits) or None
    return _text(points) + (" pts" if points and points > blotter.MOST_BARE_POINTS else "")


def _capacities(text: TradeText) -> tuple[str, str]:
    """Return the names of the reporting party's and the contra party's."""
    names = ("buyer_capacity", "seller_capacity")
    return names if text.side == "B" else names[::-1]


def values_of(trade: TraceTrade) -> Values:
    text = trade.text
    own, contra = (getattr(text, name) for name in _capacities(text))
    return {name: getattr(text, name) for name in (*blotter.AS_THEY_ARE, "side")} | {
        "capacity": own or "P",
        "contra_capacity": contra,
        "volume": _text(values.VOLUME.read(text.volume)),
        "price": _text(values.PRICE.read(text.price) or None),
        "yield": _text(values.read_yield(text.yield_sign, text.yield_)),
        "seller_commission": _points(text.seller_commission),
        "buyer_commission": _points(text.buyer_commission),
        "trade_date": trade.executed.date().isoformat(),
        "trade_time": trade.executed.time().isoformat(),
        **{name: "yes" if getattr(text, name) else "" for name in _FLAGS},
    }


def read(
    sections: Layout, typed: Values, corrected: TraceTrade | None
) -> tuple[TradeText, date] | dict[str, str]:
    """Return the terms and the trade date, or else what is wrong with each field.

    A field that a correction leaves alone keeps its bytes: a message can say what a form cannot.
    """
    opened = values_of(corrected) if corrected else {}
    changed = [one for one in fields_of(sections) if typed[one.name] != opened.get(one.name)]
    given, errors = read_fields([("", changed)], typed, _PARSERS)
    if errors:
        return errors
    fields: dict[str, Any] = {}
    for name in (one.name for one in changed):
        value = given.get(name, "")
        if name in _FLAGS:
            fields[name] = _FLAGS[name] if value else ""
        elif name == "yield":
            fields["yield_sign"], fields["yield_"] = value or ("", "")
        elif name == "trade_time":
            fields["execution_time"] = values.write_time(value)
        elif name in (*blotter.AS_THEY_ARE, "side", "volume"):
            fields[name] = value
    text = structs.replace(undated(corrected) if corrected else TradeText(), **fields)
    own, contra = _capacities(text)
    capacities = {own: typed["capacity"], contra: typed["contra_capacity"]}
    text = structs.replace(text, special_price="Y" if text.special_memo else "", **capacities)
    return text, given.get("trade_date") or date.fromisoformat(opened["trade_date"])


def undated(trade: TraceTrade) -> TradeText:
    """Return its terms as a `Draft` has them. The CUSIP names the bond: a symbol can change."""
    return structs.replace(trade.text, as_of="", trade_date="", symbol="")
