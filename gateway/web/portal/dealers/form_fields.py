"""The forms as data: their fields, what a side puts in them, and how typed text is read.

A field has the name of the blotter's column, and is read by the same code.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Decimal
from enum import StrEnum
from typing import Any

from gateway.core.records import Side
from gateway.core.rttm.terms import UNILATERAL
from gateway.reference.cells import CellError, parse_small_number
from gateway.reporting.blotter import COLUMNS
from gateway.reporting.trades import TRADE_KINDS
from gateway.web.portal.dealers.wording import CAPACITIES, CONDITIONS, DK_REASONS, KINDS

Values = dict[str, str]

_CENT = Decimal("0.01")
_LONGEST_TEXT = 50


class FormKind(StrEnum):
    CUSTOMER = "customer"
    IDRO = "idro"
    INTER_DEALER = "inter-dealer"
    ALLEGED = "alleged"  # the side that matches one which another participant has reported
    REGULATORY = "regulatory"  # the regulatory data of an inter-dealer side
    CANCEL = "cancel"
    DK = "dk"


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    label: str
    hint: str | None = None
    required: bool = False
    widget: str = "text"  # or code, figure, date, flag
    options: Mapping[str, str] | None = None
    locked: bool = False


Layout = list[tuple[str, list[Field]]]

_CONDITION_FIELDS = ("special_condition", "deadline_condition", "venue_condition")
_CHOOSE = {"": "Choose…"}
_SIDES = _CHOOSE | {"Buy": "Buy", "Sell": "Sell"}
_KIND_OPTIONS = {kind.value: KINDS[kind] for kind in TRADE_KINDS} | {"bilateral": "Bilateral"}

# fmt: off
_FIELDS = {one.name: one for one in (
    Field("dealer", "Dealer", None, True),
    Field("xref", "X-REF", "Your own reference", True, "code"),
    Field("side", "Side", "What the dealer did", True, options=_SIDES),
    Field("capacity", "Capacity", None, True, options=_CHOOSE | CAPACITIES),
    Field("kind", "Kind", None, True, options=_KIND_OPTIONS),
    Field("contra_dealer", "Contra dealer", "Its symbol", True, "code"),
    Field("contra_participant", "Contra participant", "Blank for its usual one", widget="code"),
    Field("contra_capacity", "Contra capacity", "Syndicate and QSR only",
          options={"": "None"} | CAPACITIES),
    Field("cusip", "CUSIP", None, True, "code"),
    Field("par", "Par", "Dollars, in full: 25000", True, "figure"),
    Field("price", "Price", "Without commission", widget="figure"),
    Field("regulatory_price", "Regulatory price", "Per 100 of par", widget="figure"),
    Field("yield", "Yield, %", "If there is no price", widget="figure"),
    Field("commission", "Commission rate", "Per 100 of par, if agent", widget="figure"),
    Field("settlement_amount", "Final money", "With accrued interest", widget="figure"),
    Field("accrued_interest", "Accrued interest", "Dollars", widget="figure"),
    Field("concession", "Concession", "Dollars, if on yield", widget="figure"),
    Field("weighted_price", "Weighted price", widget="flag"),
    Field("trade_date", "Trade date", None, True, "date"),
    Field("trade_time", "Time of trade", "Eastern, like 14:05:30", True),
    Field("settlement_date", "Settlement date", widget="date"),
    Field("when_issued", "When issued", widget="flag"),
    Field("special_condition", "Special price", options=CONDITIONS[0]),
    Field("deadline_condition", "Extended deadline", options=CONDITIONS[1]),
    Field("venue_condition", "ATS or compensation", options=CONDITIONS[2]),
    Field("reverses", "Reverses", "X-REF or TID to undo", widget="code"),
    Field("dk_reason", "Reason", None, True, options=_CHOOSE | DK_REASONS),
)}

_WHEN = ("Dates", ("trade_date", "trade_time", "settlement_date", "when_issued"))
_SPECIAL = ("Special conditions", (*_CONDITION_FIELDS, "weighted_price"))
_SECTIONS: dict[FormKind, tuple[tuple[str, tuple[str, ...]], ...]] = {
    FormKind.CUSTOMER: (
        ("Trade", ("dealer", "xref", "side", "capacity")),
        ("Bond and price", ("cusip", "par", "price", "yield", "commission")),
        _WHEN, _SPECIAL,
    ),
    FormKind.IDRO: (
        ("Correspondent", ("dealer", "xref", "side", "capacity")),
        ("Clearing broker", ("contra_dealer", "contra_capacity")),
        ("Bond and price", ("cusip", "par", "price", "yield")),
        _WHEN, _SPECIAL,
    ),
    FormKind.INTER_DEALER: (
        ("Your side", ("dealer", "xref", "side", "capacity", "reverses")),
        ("Contra party", ("kind", "contra_dealer", "contra_participant", "contra_capacity")),
        ("Bond and price", ("cusip", "par", "price", "settlement_amount", "accrued_interest",
                            "yield", "concession")),
        _WHEN, _SPECIAL,
    ),
    FormKind.ALLEGED: (
        ("Your side", ("dealer", "xref", "trade_time", "capacity", "contra_capacity",
                       "regulatory_price", "accrued_interest", "reverses")),
        _SPECIAL,
    ),
    FormKind.REGULATORY: (
        ("Regulatory data", ("xref", "trade_time", "capacity", "regulatory_price",
                             "contra_capacity", "reverses")),
        _SPECIAL,
    ),
    FormKind.CANCEL: (),
    FormKind.DK: (("Why you do not know it", ("dk_reason",)),),
}
# fmt: on
_INSTEAD = {
    (FormKind.ALLEGED, "regulatory_price"): replace(_FIELDS["regulatory_price"], required=True),
    (FormKind.ALLEGED, "contra_capacity"): replace(_FIELDS["contra_capacity"], required=True),
    (FormKind.IDRO, "contra_dealer"): Field("contra_dealer", "Its symbol", None, True, "code"),
    (FormKind.IDRO, "contra_capacity"): replace(
        _FIELDS["capacity"], name="contra_capacity", label="Its capacity"
    ),
    (FormKind.IDRO, "side"): replace(_FIELDS["side"], hint="The correspondent's"),
    (FormKind.IDRO, "price"): replace(_FIELDS["price"], hint="Per 100 of par"),
    (FormKind.INTER_DEALER, "price"): replace(_FIELDS["price"], hint="Per 100 of par"),
}

_PARSERS: dict[str, Callable[[str], object]] = {column.name: column.parse for column in COLUMNS}
_PARSERS |= {
    "xref": str,
    "reverses": str,
    "commission": parse_small_number,
    "regulatory_price": _PARSERS["price"],
}


def layout(
    form_kind: FormKind,
    side: Side | None,
    dealers: Mapping[str, str],
    as_broker: bool,
    reverses: bool,
) -> Layout:
    """`side` is the one changed or answered, and `dealers` those that the account may report for.

    `as_broker` is for a dealer's own IDRO, where it is the clearing broker and names another.
    `reverses` is for a new side that must be a reversal.
    """

    def is_shown(name: str) -> bool:
        if side is None or form_kind not in (FormKind.REGULATORY, FormKind.ALLEGED):
            return True
        street = side.terms.street
        asked = {
            "contra_capacity": side.kind in UNILATERAL,
            "reverses": street.reversal,
            "accrued_interest": bool(street.money),
            "regulatory_price": form_kind is FormKind.REGULATORY or side.terms.yield_ is None,
        }
        return asked.get(name, True)

    def field(name: str) -> Field:
        one = _INSTEAD.get((form_kind, name), _FIELDS[name])
        if reverses and name == "reverses":
            return replace(one, required=True, hint="Your X-REF or TID of the trade to undo")
        if side and form_kind is not FormKind.ALLEGED and name in ("dealer", "cusip"):
            return replace(
                one,
                widget="code",
                locked=True,
                hint="If wrong, cancel the trade and report it again",
            )
        if as_broker and name == "contra_dealer":
            return replace(one, locked=True, hint="Only it reports an IDRO")
        if as_broker and name == "dealer":
            return replace(one, widget="code", hint="Its symbol")
        if name == "dealer":
            return replace(one, options=dealers if len(dealers) == 1 else _CHOOSE | dict(dealers))
        return one

    return [
        (legend, [field(name) for name in names if is_shown(name)])
        for legend, names in _SECTIONS[form_kind]
    ]


def fields_of(sections: Layout) -> list[Field]:
    return [field for _, fields in sections for field in fields]


def commission_at(rate: Decimal, par: Decimal) -> Decimal:
    """A screen takes a rate per 100 of par, and an MT515 dollars (v3.0 section 4.2.2)."""
    return (rate * par).to_integral_value(ROUND_HALF_UP) * _CENT


def _rate(commission: Decimal | None, par: Decimal | None) -> Decimal | None:
    """Return the shortest rate that gives these dollars back."""
    if commission is None or not par:
        return None
    rates = (round(commission * 100 / par, places) for places in range(13))
    return next((rate for rate in rates if commission_at(rate, par) == commission), None)


def _text(value: Decimal | None) -> str:
    return "" if value is None else f"{value.normalize():f}"


def values_of(side: Side) -> Values:
    """Return the text of every field that a side has a value for."""
    terms, street = side.terms, side.terms.street
    rate = terms.yield_
    if rate is None and side.comparison is None:
        rate = terms.narrative_yield
    digits = (terms.special_condition or "")[1:].ljust(3)
    return {
        "dealer": terms.dealer or "",
        "xref": terms.xref or "",
        "side": "Sell" if terms.dealer_sells else "Buy",
        "capacity": terms.capacity or "",
        "kind": side.kind.value,
        "contra_dealer": street.contra_dealer or "",
        "contra_participant": street.contra_participant or "",
        "contra_capacity": street.contra_capacity or "",
        "cusip": terms.cusip or "",
        "par": _text(terms.par),
        "price": _text(terms.price or (street.regulatory_price if street.money else None)),
        "regulatory_price": _text(street.regulatory_price),
        "yield": _text(rate),
        "commission": _text(_rate(terms.commission, terms.par)),
        "settlement_amount": _text(street.money),
        "accrued_interest": _text(street.accrued_interest),
        "concession": _text(terms.concession),
        "weighted_price": "yes" if terms.weighted_price else "",
        "trade_date": terms.traded.date().isoformat() if terms.traded else "",
        "trade_time": terms.traded.time().isoformat() if terms.traded else "",
        "settlement_date": terms.settlement_date.isoformat() if terms.settlement_date else "",
        "when_issued": "" if terms.settlement_date else "yes",
        "reverses": street.reversed_reference or "",
        **{
            name: digit if digit in words else "0"
            for name, digit, words in zip(_CONDITION_FIELDS, digits, CONDITIONS, strict=False)
        },
    }


def sentence(problem: str) -> str:
    """Make the end of a blotter's complaint, such as "is not a date; write...", stand alone."""
    return f"This {problem}."


def read_fields(
    sections: Layout, typed: Values, parsers: Mapping[str, Callable[[str], object]]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the typed value of each field that has one, and what is wrong, both by name."""
    values: dict[str, Any] = {}
    errors = {}
    for field in fields_of(sections):
        name, text = field.name, typed.get(field.name, "")
        if field.widget == "flag":
            values[name] = bool(text)
        elif field.locked:
            values[name] = text
        elif not text:
            if field.required:
                errors[name] = "Choose one." if field.options else "Fill this in."
        elif field.options is not None:
            if text in field.options:
                values[name] = text
            else:
                errors[name] = "Choose one of these."
        elif len(text) > _LONGEST_TEXT:
            errors[name] = "This is too long."
        else:
            try:
                values[name] = parsers[name](text)
            except CellError as error:
                errors[name] = sentence(str(error))
    return values, errors


def read(sections: Layout, typed: Values) -> tuple[dict[str, Any], dict[str, str]]:
    values, errors = read_fields(sections, typed, _PARSERS)
    digits = "".join(values.pop(name, "0") for name in _CONDITION_FIELDS)
    values["special_condition"] = None if digits == "000" else f"M{digits}"
    return values, errors
