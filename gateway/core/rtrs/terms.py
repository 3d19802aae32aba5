"""Turns an MT515's text into typed regulatory data, and notes each value that is malformed."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from typing import TypeVar

from msgspec.structs import replace

from gateway.core.records import InterDealerTerms, Terms
from gateway.core.rtrs.replies import Rejection
from protocol.iso15022 import (
    MT515,
    MessageError,
    Party,
    parse_amount,
    parse_date,
    parse_datetime,
    parse_money,
)
from protocol.iso15022.mt515 import NO_REFERENCE

T = TypeVar("T")


# Sizes are from v3.0 section 2.10.
def parse_price(text: str) -> Decimal:
    return parse_amount(text, 4, 8)


_yield = partial(parse_amount, whole=3, places=4, signed=True)
_par = lru_cache(1024)(partial(parse_amount, whole=9, places=2))  # most are a few round sizes
_commission = partial(parse_money, whole=6)
_concession = partial(parse_money, signed=True)


def reference(text: str | None) -> str | None:
    return None if text in NO_REFERENCE else text


class Malformed(dict[str, str]):
    """The text of each field that could not be read, by the field's name."""

    def read(self, name: str, text: str | None, parse: Callable[[str], T]) -> T | None:
        if text is None:
            return None
        try:
            return parse(text)
        except MessageError:
            self[name] = text
            return None


def unknown_form(report: MT515, qualifier: str) -> str | None:
    """Return a price or amount whose option we do not know. It must not pass for an absent one."""
    for field in report.unknown:
        if field.text[5:9] == qualifier and field.text[:2] in ("90", "19"):
            return field.text
    return None


def read_terms(report: MT515, own: Party, account: str) -> Terms:
    """Read the terms of the side `own`. Raises `Rejection` for a fault that has no RTRS code."""
    malformed = Malformed()
    read = malformed.read

    if report.unknown:
        for qualifier, name in (("DEAL", "price"), ("EXEC", "commission"), ("SPCN", "concession")):
            if text := unknown_form(report, qualifier):
                malformed[name] = text

    if report.price is not None and report.yield_ is not None:
        raise Rejection("E014", "Field 90A may give a price or a yield, but not both", report)
    terms = Terms(
        xref=reference(report.xref),
        participant=own.participant or None,
        dealer=own.dealer or None,
        submitter=report.originator or account,  # MEOR may be left out by the sender itself
        transaction_type=report.transaction_type,
        dealer_sells=report.buy_sell == "SELL",
        capacity=own.capacity,
        cusip=report.cusip,
        traded=read("traded", report.traded, parse_datetime),
        settlement_date=settlement_date(report),
        par=read("par", report.par, _par),
        price=read("price", report.price, parse_price) or None,  # zero says that there is none
        weighted_price=report.price_type == "WGTP",
        special_condition=report.special_condition,
    )
    rare = report.yield_, report.narrative_yield, report.commission, report.concession
    if rare == (None, None, None, None) and not malformed:
        return terms
    return replace(
        terms,
        yield_=read("yield", report.yield_, _yield),
        narrative_yield=read("yield", report.narrative_yield, _yield),
        commission=read("commission", report.commission, _commission),
        concession=read("concession", report.concession, _concession),
        malformed=dict(malformed),
    )


def read_idro_terms(report: MT515, clearing: Party, correspondent: Party, account: str) -> Terms:
    """The effecting dealer is the correspondent, whose X-REF it is (v3.0 section 4.2.2)."""
    terms = read_terms(report, correspondent, account)
    participant = clearing.participant or None
    street = InterDealerTerms(
        contra_participant=participant,
        contra_dealer=clearing.dealer or None,
        contra_capacity=clearing.capacity,
    )
    return replace(
        terms, participant=participant, dealer_sells=not terms.dealer_sells, street=street
    )


def settlement_date(report: MT515) -> date | None:
    if report.settlement_date is None and report.settlement_code == "WISS":
        return None
    if report.settlement_date is not None and report.settlement_code is None:
        try:
            return parse_date(report.settlement_date)
        except MessageError:
            pass
    raise Rejection("E007", "Give a settlement date as YYYYMMDD in 98A, or WISS in 98B", report)
