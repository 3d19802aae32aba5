"""The columns of each reference file, and the terms that may not contradict each other."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from operator import ge, gt, le
from typing import Literal, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from feedhandler.support.spreadsheet import unguarded
from gateway.core.mail import addresses_in, is_address
from gateway.core.pricing import FREQUENCIES
from gateway.core.reference import Call, CouponKind, Dealer, Firm, Market, Security
from gateway.reference.cells import (
    CellError,
    choice,
    free_text,
    identifier,
    parse_cusip,
    parse_date,
    parse_flag,
    parse_nscc_number,
    parse_percent,
)
from gateway.reference.table import Column, Row, heading_key
from protocol.feed import MAX_DESCRIPTION_CHARACTERS

T = TypeVar("T")
Kind = Literal["securities", "dealers", "firms"]

UNKNOWN_CALLS = "unknown"
# A spreadsheet stores 5% as 0.05. A fixed coupon below this must carry its percent sign.
LEAST_BARE_COUPON = Decimal("0.2")

_MAX_COUPON = Decimal("999.999")  # the feed's tag 10
_NO_CALL = ("", "n", "no", "f", "false", "0", "000", "none", "nc", "noncallable", "notcallable")
_CALL = re.compile(r"([^\s@;,|]+)\s*@\s*([^\s@;|]+?)(?:,?\s+|\s*[;|]\s*|,(?=[^\s@]{8,}@)|$)")


class Layout(Struct, frozen=True):
    """The first column is the key. Each is named after its field of the record."""

    columns: tuple[Column, ...]
    build: Callable[[Row], Security | Dealer | Firm]


@lru_cache(maxsize=4096)
def parse_coupon(text: str) -> Decimal:
    coupon = parse_percent(text)
    if not 0 <= coupon <= _MAX_COUPON:
        raise CellError(f"does not fit the feed; write a percentage from 0 to {_MAX_COUPON}")
    return coupon.copy_abs()


@lru_cache(maxsize=4096)
def _parse_calls(text: str) -> tuple[Call, ...] | None:
    if text.lower() == UNKNOWN_CALLS:
        return None
    calls: dict[object, Call] = {}
    position = 0
    while position < len(text):
        if not (match := _CALL.match(text, position)):
            raise CellError(
                "is not a list of calls; write them like 2030-01-01@101 2031-01-01@100, "
                f"leave it empty if there are none, or write {UNKNOWN_CALLS}"
            )
        position = match.end()
        call = Call(_part(parse_date, match[1]), _part(_parse_call_price, match[2]))
        if calls.setdefault(call.day, call) != call:
            raise CellError(f"has two prices for {call.day}; keep one")
    return tuple(sorted(calls.values(), key=lambda call: call.day))


def _parse_call_price(text: str) -> Decimal:
    price = parse_percent(text)
    # Zeros are called at their accreted value, which can be low, but 1.02 is a ratio.
    if not 2 <= price < 1000:
        raise CellError("is not a price for 100 of par; write it like 101.5")
    return price


def _part(parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except CellError as error:
        raise CellError(f"holds {text[:40]!r}, which {error}") from None


def _list_of(parse: Callable[[str], str]) -> Callable[[str], tuple[str, ...]]:
    def parse_list(text: str) -> tuple[str, ...]:
        if re.search(r"(?<!\w)[0-9]{1,3},[0-9]{3}(?!\w)", text):
            raise CellError("could be one number or two; separate ids with spaces, without commas")
        return tuple(dict.fromkeys(_part(parse, item) for item in re.findall(r"[^\s,;|]+", text)))

    return parse_list


def _guarded(parse: Callable[[str], T]) -> Callable[[str], T]:
    """For text that could start like a formula, and so is written behind an apostrophe."""
    return lambda text: parse(unguarded(text))


_parse_submitter_code = identifier(r"[0-9A-Z]{1,12}", "a submitter id of letters and digits")


def _parse_submitter(text: str) -> str:
    if re.fullmatch(r"[0-9]{1,4}(?:\.0)?", text):  # a participant, perhaps without its zeros
        return parse_nscc_number(text)
    return _parse_submitter_code(text)


_MOST_ADDRESSES = 5  # each has its own copy of every notice, stored in the report's commit


def _parse_email(text: str) -> str:
    addresses = dict.fromkeys(addresses_in(text))
    if len(addresses) > _MOST_ADDRESSES:
        raise CellError(f"has over {_MOST_ADDRESSES} e-mail addresses; use a mailing list's")
    if not addresses or not all(map(is_address, addresses)):
        raise CellError(
            "is not e-mail addresses in plain ASCII; write them like a@example.com b@example.org"
        )
    return " ".join(addresses)


_parse_frequency = choice(
    {str(count): count for count in (0, *FREQUENCIES)}
    | {"annual": 1, "annually": 1, "semiannual": 2, "semiannually": 2}
    | {"quarterly": 4, "monthly": 12},
    "the coupons a year: 1, 2, 3, 4, 6 or 12",
)
_parse_kind = choice(
    {kind.value: kind for kind in CouponKind}
    | {"fixedrate": CouponKind.FIXED, "zerocoupon": CouponKind.ZERO}
    | {"variablerate": CouponKind.VARIABLE},
    "fixed, zero, variable or defaulted",
)
_parse_market = choice(
    {market.value: market for market in Market}
    | {"municipal": Market.MUNI, "corp": Market.CORPORATE},
    "muni or corporate",
)
_parse_mpid = identifier(r"[A-Z]{4}", "an MPID of four letters")

# A date, how it must stand to another, and the words for when it does not.
_DATE_ORDER = (
    ("maturity_date", gt, "dated_date", "is not after"),
    ("first_coupon_date", gt, "dated_date", "is not after"),
    ("first_coupon_date", le, "maturity_date", "is after"),
    ("maturity_date", ge, "first_settlement_date", "is before"),
)


@lru_cache(maxsize=256)
def _is_about_calls(heading: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading).lower()
    return bool(re.search(r"\b(?:next|first|par|is)?(?:call(?!er|back)|redemption)", words))


def _require_calls_read(row: Row) -> None:
    """Without its calls, a bond's yield would be to maturity, not to worst."""
    if "calls" in row.values:
        return
    for heading in filter(_is_about_calls, row.table.header):
        if heading_key(row.ignored.get(heading, "")) not in _NO_CALL:
            raise row.error(
                heading,
                "tells of a call, in a column that is not read; give the calls in a column "
                f"named calls, like 2030-01-01@100 or {UNKNOWN_CALLS}, or delete this column",
            )


def _security(row: Row) -> Security:
    values = row.values
    if len(row.positions) < len(row.table.header):
        _require_calls_read(row)
    if "calls" in row.positions:
        values.setdefault("calls", ())
    coupon = values.get("coupon")
    kind = values.setdefault("kind", CouponKind.ZERO if coupon == 0 else CouponKind.FIXED)
    if coupon and kind is CouponKind.ZERO:
        raise row.error("coupon", "contradicts the kind zero; correct one of them")
    fixed = kind is CouponKind.FIXED
    if fixed and coupon and coupon < LEAST_BARE_COUPON and "%" not in row.cells["coupon"]:
        larger = f"{(coupon * 100).normalize():f}"
        raise row.error("coupon", f"could be {larger}% or {coupon}%; write one of those")
    if values.get("frequency") == 0:
        if fixed and coupon != 0:
            raise row.error("frequency", "contradicts a fixed coupon; correct it, or the kind")
        del values["frequency"]  # a zero's yield compounds twice a year
    for name, holds, other, breach in _DATE_ORDER:
        if name in values and other in values and not holds(values[name], values[other]):
            raise row.error(name, f"{breach} the {other}, {values[other]}; correct one of them")
    security = Security(**values)
    if calls := security.calls:
        if security.maturity_date and calls[-1].day > security.maturity_date:
            raise row.error("calls", "has a call after the maturity_date; correct one of them")
        if security.dated_date and calls[0].day < security.dated_date:
            raise row.error("calls", "has a call before the dated_date; correct one of them")
    return security


DESCRIPTION = Column(
    "description",
    free_text(MAX_DESCRIPTION_CHARACTERS),
    aliases=("security description", "desc"),
)

_SECURITIES = (
    Column("cusip", parse_cusip, required=True, aliases=("cusip9", "cusip number")),
    replace(DESCRIPTION, parse=_guarded(DESCRIPTION.parse)),
    Column("dated_date", parse_date, aliases=("dated",)),
    Column("coupon", parse_coupon, aliases=("coupon rate", "interest rate", "cpn")),
    Column("maturity_date", parse_date, aliases=("maturity",)),
    Column("first_coupon_date", parse_date, aliases=("first coupon",)),
    Column("frequency", _parse_frequency, aliases=("coupon frequency", "freq")),
    # N/A could mean "not callable" or "not known".
    Column("calls", _parse_calls, aliases=("call schedule",), null_is_empty=False),
    Column("first_settlement_date", parse_date, aliases=("first settlement",)),
    Column("kind", _parse_kind, aliases=("coupon type",)),
    Column("market", _parse_market),
    Column("symbol", _guarded(identifier(r"[!-~]{1,14}", "a TRACE symbol of up to 14 characters"))),
    Column("disseminated", parse_flag),
    Column("deleted", parse_flag),
)
_DEALERS = (
    Column(
        "symbol",
        identifier(r"[0-9A-Z]{1,5}", "a dealer symbol of up to five letters and digits"),
        required=True,
        aliases=("dealer symbol",),
    ),
    Column("participant", parse_nscc_number, required=True, aliases=("nscc number",)),
    Column("name", _guarded(free_text(200)), aliases=("dealer name",)),
    Column("submitters", _list_of(_parse_submitter)),
    Column("brokers_broker", parse_flag),
    Column("email", _guarded(_parse_email), aliases=("email address",)),
)
_FIRMS = (
    Column("mpid", _parse_mpid, required=True),
    Column("name", _guarded(free_text(200)), aliases=("firm name",)),
    Column("clearing_number", parse_nscc_number),
    Column("give_ups", _list_of(_parse_mpid)),
    Column("copies_of", _list_of(_parse_mpid)),
    Column("bureau_for", _list_of(_parse_mpid)),
    Column("suspended", parse_flag),
)

LAYOUTS: dict[Kind, Layout] = {
    "securities": Layout(_SECURITIES, _security),
    "dealers": Layout(_DEALERS, lambda row: Dealer(**row.values)),
    "firms": Layout(_FIRMS, lambda row: Firm(**row.values)),
}
