"""What RTRS or TRACE accepts, but is probably a mistake. The thresholds are ours."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct, structs

from gateway.core import pricing
from gateway.core.parties import own_and_contra
from gateway.core.reference import CouponKind, Security
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import AnyReport, Draft, RowAction
from gateway.reporting.trades import Action, Kind, Trade
from gateway.store.state import StoredState
from protocol import ctci
from protocol.business_days import BusinessCalendar
from protocol.iso15022 import MessageError, parse_amount

_LEAST_PAR = _PAR_OF_A_BOND = 1000
_ANY_PRICE = (Decimal(2), Decimal(200))
_ANY_YIELD = (Decimal(-2), Decimal(25))
_SPARE_POINTS = 5  # near maturity, a point moves the yield a long way
_VARIABLE_PRICE = (Decimal(50), Decimal(120))
_NINE_MONTHS = timedelta(days=276)


class Doubt(NamedTuple):
    kind: str  # by which many are summed up
    column: str
    problem: str  # follows the cell's text, and ends with the cure


class Terms(Struct, gc=False):
    """What is judged of a report. A Cancel has only a reference: it must repeat wrong terms."""

    reference: str | None
    is_new: bool = False  # to NSCC, which no TRACE report passes through
    cusip: str | None = None
    symbol: str | None = None
    par: Decimal | int | None = None
    price: Decimal | None = None
    yield_: Decimal | None = None
    traded: date | None = None
    settles: date | None = None
    condition: str = ""
    off_market: bool = False
    lacks_final_money: bool = False


def terms_of_row(built: Trade | Draft) -> Terms:
    if isinstance(built, Draft):
        if built.action is RowAction.CANCEL:
            return Terms(built.trade.reference)
        return _corporate_terms(built.trade, built.traded_on)
    if built.action in (Action.CANCEL, Action.DK):
        return Terms(built.xref)
    regular = built.kind in (Kind.INTER_DEALER, Kind.QSR, Kind.QSR_TARGET) and not built.when_issued
    return Terms(
        built.xref,
        built.action is Action.INSTRUCT or bool(built.previous_xref),
        built.cusip,
        par=built.par,
        price=built.price,
        yield_=built.yield_,
        traded=built.traded.date(),
        settles=built.settlement_date,
        condition=built.special_condition or "",
        lacks_final_money=regular and not (built.settlement_amount or built.regulatory_only),
    )


def terms_of_message(report: AnyReport) -> Terms:
    """A field that cannot be read is left to the system's own answer."""
    with suppress(MessageError, ctci.CtciError, ValueError):
        if isinstance(report, Report):
            return _municipal_terms(report)
        if report.trade and isinstance(report.content, ctci.Message):
            return _corporate_terms(report.trade, None)
    return Terms(report.shown_xref)


def _municipal_terms(report: Report) -> Terms:
    message = report.message
    if message is None or message.record_type not in ("INST", "MDFC"):
        return Terms(report.shown_xref)
    contra = own_and_contra(message)[1]
    matched = "01" in message.destinations and contra and contra.participant not in ("CUST", "IDRO")
    settles = date.fromisoformat(message.settlement_date) if message.settlement_date else None
    price = message.regulatory_price or message.price
    return Terms(
        message.xref,
        message.record_type == "INST" or bool(message.previous_xref),
        message.cusip,
        par=parse_amount(message.par) if message.par else None,
        price=parse_amount(price) if price else None,
        yield_=parse_amount(message.yield_, signed=True) if message.yield_ else None,
        traded=date.fromisoformat(message.traded[:8]) if message.traded else None,
        settles=settles,
        condition=message.special_condition or "",
        lacks_final_money=bool(matched and settles and not message.settlement_amount),
    )


def _corporate_terms(trade: ctci.TradeText, traded: date | None) -> Terms:
    if trade.reversal:
        return Terms(trade.reference)
    values = ctci.values
    return Terms(
        trade.reference,
        cusip=trade.cusip,
        symbol=trade.symbol,
        par=(values.VOLUME.read(trade.volume) or 0) * _PAR_OF_A_BOND,
        price=values.PRICE.read(trade.price) if trade.price else None,
        yield_=values.read_yield(trade.yield_sign, trade.yield_) if trade.yield_ else None,
        traded=traded,
        off_market=bool(trade.override or trade.special_price),
    )


class Doubts:
    """Judges the reports of one run, with a site's securities and calendar if there is one."""

    def __init__(self, site: StoredState | None = None, calendar: BusinessCalendar | None = None):
        self._site = site
        self._calendar = calendar or BusinessCalendar()
        self._spellings: dict[str, str] = {}

    def about(self, terms: Terms) -> Iterator[Doubt]:
        if reference := terms.reference:
            yield from self._of_reference(reference, terms.is_new)
        security = self._security(terms)
        if terms.par and terms.par < _LEAST_PAR:
            yield Doubt("par", "par", "is under $1,000 of par; if it is in thousands, multiply it")
        if not (terms.off_market or terms.condition.startswith("M9")):
            yield from _of_price(terms, security)
        maturity = security.maturity_date if security else None
        if terms.settles and not self._calendar.is_business_day(terms.settles):
            yield Doubt("closed", "settlement_date", "is not a business day; check it")
        if terms.settles and maturity and terms.settles > maturity:
            problem = f"is after the maturity, {maturity}; check it and the CUSIP"
            yield Doubt("matured", "settlement_date", problem)
        if terms.lacks_final_money and not _is_new_issue(terms, security):
            problem = "has no final money, which RTTM needs on a regular-way trade; give it"
            yield Doubt("final money", "settlement_amount", problem)
        is_long = maturity and terms.traded and maturity - terms.traded > _NINE_MONTHS
        is_fixed = security and security.kind in (CouponKind.FIXED, CouponKind.ZERO)
        if terms.condition[2:3] == "3" and is_long and is_fixed:
            problem = f"is for short-term instruments, but this bond is fixed until {maturity}"
            yield Doubt("short-term", "special_condition", f"{problem}; check it")

    def _of_reference(self, reference: str, is_new: bool) -> Iterator[Doubt]:
        capitals = reference if reference.isupper() else reference.upper()
        if (first := self._spellings.setdefault(capitals, reference)) != reference:
            problem = f"differs from {first!r} only in case, and so names another trade; check it"
            yield Doubt("case", "xref", problem)
        elif is_new and not re.fullmatch("[A-Z0-9]+", reference):
            # Reporting specification v3.0, the MT515's LINK block. A gateway is more lenient.
            problem = "is not capitals and digits alone, so NSCC may refuse it; use only those"
            yield Doubt("reference", "xref", problem)

    def _security(self, terms: Terms) -> Security | None:
        if self._site and terms.cusip:
            return self._site.security(terms.cusip)
        if self._site and terms.symbol:
            return next(iter(self._site.trace.bonds(terms.symbol)), None)
        return None


def _is_new_issue(terms: Terms, security: Security | None) -> bool:
    first = security.first_settlement_date if security else None
    return bool(first and terms.traded and terms.traded < first)


def _of_price(terms: Terms, security: Security | None) -> Iterator[Doubt]:
    if security and security.kind is CouponKind.DEFAULTED:
        return
    day = terms.settles or terms.traded
    prices = _prices(security, day) if security and day else _ANY_PRICE
    for column, figure, (low, high) in (
        ("price", terms.price or None, prices),
        ("yield", terms.yield_, _ANY_YIELD),
    ):
        if figure is not None and not low <= figure <= high:
            problem = f"is far from a likely {column}, which is {low:.0f} to {high:.0f}; check it"
            yield Doubt(column, column, problem)


@lru_cache(maxsize=4096)
def _prices(security: Security, day: date) -> tuple[Decimal, Decimal]:
    """Return about what it would cost at the highest likely yield, and at a yield of zero."""
    if security.kind is CouponKind.VARIABLE:
        return _VARIABLE_PRICE
    low = pricing.price_to_worst(structs.replace(security, calls=()), day, _ANY_YIELD[1])
    if low is None or security.maturity_date is None:
        return _ANY_PRICE
    high = 100 + (security.coupon or Decimal(0)) * (security.maturity_date - day).days / 365
    return max(low - _SPARE_POINTS, _ANY_PRICE[0]), high + _SPARE_POINTS
