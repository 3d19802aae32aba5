"""Reads an inter-dealer report, and makes RTTM's checks on it (v1.2.1, Appendix B.4).

RTTM refuses whatever is wrong with match data. It leaves regulatory data to RTRS.
"""

import re
from functools import partial

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.records import InterDealerTerms, SideKind, Terms
from gateway.core.rtrs.replies import Rejection
from gateway.core.rtrs.terms import Malformed, parse_price, read_terms, reference
from gateway.core.rtrs.validation import EARLIEST_TRADE_DATE
from protocol.cusip import is_valid_cusip
from protocol.iso15022 import MT515, Party, parse_money

# v3.0 section 1.6: TRTR, ITYP and TTCO.
INDICATORS: dict[SideKind, tuple[str, str | None, str | None]] = {
    SideKind.BILATERAL: ("CASH", None, None),
    SideKind.SYNDICATE: ("TRDC", "SY", None),
    SideKind.SYNDICATE_TARGET: ("CASH", "TS", None),
    SideKind.QSR: ("TRLK", None, "TSQS"),
    SideKind.QSR_TARGET: ("CASH", None, "TTQS"),
}
UNILATERAL = (SideKind.SYNDICATE, SideKind.QSR)  # one report speaks for both dealers
TARGETS = {SideKind.SYNDICATE: SideKind.SYNDICATE_TARGET, SideKind.QSR: SideKind.QSR_TARGET}
CAPACITIES = ("PRIN", "AGEN")

_KINDS: dict[tuple[str | None, ...], SideKind] = {given: kind for kind, given in INDICATORS.items()}
_SYMBOL = re.compile(r"[A-Za-z0-9]{1,5}")
_ADJUSTMENT = re.compile(r"[0-9]{1,4}")
_MAX_PARTICIPANT = 8  # a header's receiver
_MAX_TRADER = 20  # TDID is never a reason to refuse a report, so a longer one is cut

# Sizes are from v3.0 section 2.10.
_money = partial(parse_money, whole=10)
_interest = partial(parse_money, whole=7)


def kind_of(report: MT515) -> SideKind | None:
    return _KINDS.get((report.transaction_type, report.issue_type, report.target_type))


def read_inter_dealer_terms(report: MT515, own: Party, contra: Party, account: str) -> Terms:
    terms = read_terms(report, own, account)
    malformed = Malformed(terms.malformed)
    read = malformed.read
    for field in report.unknown:
        if field.text[:2] == "19" and field.text[5:9] in ("SETT", "ACRU"):
            malformed["money" if field.text[5:9] == "SETT" else "accrued_interest"] = field.text
    # Zero says that there is no final money, or no price.
    street = InterDealerTerms(
        contra_participant=contra.participant or None,
        contra_dealer=contra.dealer or None,
        contra_capacity=contra.capacity if kind_of(report) in UNILATERAL else None,
        contra_trader=(contra.trader or "")[:_MAX_TRADER].strip() or None,
        money=read("money", report.settlement_amount, _money) or None,
        accrued_interest=read("accrued_interest", report.accrued_interest, _interest),
        regulatory_price=read("regulatory_price", report.regulatory_price, parse_price) or None,
        reversal=report.reversal,
        reversed_reference=reference(report.reversed_reference) if report.reversal else None,
        settlement_type=report.settlement_type,
        settlement_adjustment=report.settlement_adjustment,
        reported="02" in report.destinations,
    )
    return replace(terms, street=street, malformed=dict(malformed))


def party_code(sells: bool) -> str:
    return "E011" if sells else "E010"


def _bad_symbol(symbol: str | None) -> bool:
    return symbol is not None and not _SYMBOL.fullmatch(symbol)


def validate(context: DecisionContext, report: MT515, terms: Terms) -> SideKind:
    """Return the kind of an Instruct or Modify, or raise `Rejection` for its first fault."""
    street, malformed, sells = terms.street, terms.malformed, terms.dealer_sells
    traded = terms.traded.date() if terms.traded else None
    contra, kind = street.contra_participant or "", kind_of(report)
    if kind is None:
        code = "E203" if report.target_type else "E206" if report.issue_type else "E013"
        raise Rejection(code, "TRTR, ITYP and TTCO do not name a kind of trade", report)

    # fmt: off
    checks: tuple[tuple[str, object, str], ...] = (
        ("E013", kind is SideKind.SYNDICATE and not (sells or street.reversal),
         "Only the seller submits a syndicate takedown"),
        ("E202", report.market != "OTMU", "The market must be OTMU"),
        ("E004", not is_valid_cusip(terms.cusip or ""),
         "The CUSIP is missing, or fails its check digit"),
        ("E005", not terms.par or terms.par % 1 or report.units is not None,
         "Give par as FAMT, in whole dollars"),
        ("E006", traded is None or not EARLIEST_TRADE_DATE <= traded <= context.today,
         "The trade date is malformed, before 2002 or in the future"),
        ("E007", traded and terms.settlement_date and terms.settlement_date < traded,
         "The settlement date is before the trade date"),
        ("E007", street.money and terms.settlement_date is None,
         "Final money needs a settlement date"),
        ("E008", "price" in malformed or (report.yield_ is not None and terms.yield_ is None),
         "The price or yield is malformed"),
        ("E009", "money" in malformed, "The settlement amount is malformed"),
        ("E008", street.money is None and terms.price is None and terms.yield_ is None,
         "Give a settlement amount, a price or a yield"),
        ("E014", street.money and (terms.price or terms.yield_ is not None),
         "With a settlement amount, field 90A must be a price of zero"),
        ("E209", "accrued_interest" in malformed
                 or (street.money and (street.accrued_interest or 0) >= street.money),
         "Accrued interest is malformed, or is not less than the settlement amount"),
        ("E210", "concession" in malformed or (terms.concession and terms.yield_ is None),
         "The concession is malformed, or the trade is not on yield"),
        (party_code(not sells),
         len(contra) > _MAX_PARTICIPANT or not context.state.is_participant(contra),
         "The contra party is not a known participant"),
        ("E018" if sells else "E017", _bad_symbol(terms.dealer),
         "A dealer symbol is up to five letters or digits"),
        ("E017" if sells else "E018", _bad_symbol(street.contra_dealer),
         "A dealer symbol is up to five letters or digits"),
        ("E207", street.settlement_adjustment is not None
                 and not _ADJUSTMENT.fullmatch(street.settlement_adjustment),
         "SDAD is up to four digits"),
        ("E208", street.settlement_type not in (None, "STRD", "CPRO"),
         "The settlement type must be STRD or CPRO"),
    )
    # fmt: on
    for code, broken, text in checks:
        if broken:
            raise Rejection(code, text, report)
    return kind


def check_trade_date(context: DecisionContext, report: MT515, terms: Terms) -> None:
    """v3.0 section 4.3.2, "Invalid RTTM Trade Date". A side that RTTM holds may keep its date."""
    assert terms.traded
    if not context.policy.calendar.is_business_day(terms.traded.date()):
        text = "The trade date is no business day: give the next one, with SPXR Mc4c"
        raise Rejection("E006", text, report)


def match_data(kind: SideKind | None, terms: Terms) -> tuple[object, ...]:
    """Return what v3.0 section 1.3.3 lists as match data."""
    street = terms.street
    return (
        *(kind, terms.participant, terms.dealer, terms.dealer_sells, terms.cusip, terms.par),
        *(terms.traded and terms.traded.date(), terms.settlement_date),
        *(terms.price, terms.yield_, terms.concession or None),
        *(street.contra_participant, street.contra_dealer, street.reversal),
        *(street.money, street.accrued_interest),
        *(street.settlement_type, street.settlement_adjustment),
    )
