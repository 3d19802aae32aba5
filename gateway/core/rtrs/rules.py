"""The checks on a customer or IDRO report, a row for each code, grouped as v3.0 section 2.9."""

from collections.abc import Callable
from decimal import Decimal

from gateway.core.records import SideKind
from gateway.core.reference import Market
from gateway.core.rtrs.codes import worst_first
from gateway.core.rtrs.validation import EARLIEST_TRADE_DATE, ValidationContext
from protocol.business_days import CLOSE_TIME, OPEN_TIME

Rules = dict[str, Callable[[ValidationContext], object]]


def outside(value: Decimal | None, low: Decimal, high: Decimal) -> bool:
    return value is not None and not low <= value <= high


def _price_is_missing(c: ValidationContext) -> bool:
    if c.terms.price is not None or "price" in c.terms.malformed:
        return False
    on_yield = c.terms.yield_ is not None or "yield" in c.terms.malformed
    return not (c.is_when_issued() and (on_yield or c.terms.narrative_yield is not None))


def _contradicts_its_indicator(c: ValidationContext) -> bool:
    return (
        c.condition.inter_dealer_deadline
        or (c.condition.list_or_takedown and not c.terms.dealer_sells)
        or (c.condition.ntbc and bool(c.terms.commission))
    )


# fmt: off
# Which trade a report is about. These are the only checks on a Cancel: whatever else is wrong with
# a trade, the dealer must be able to withdraw it.
IDENTITY: Rules = {
    # Reference number
    "X01B": lambda c: c.is_instruct and c.terms.xref is None,
    "X01G": lambda c: not c.is_cancel and (c.xref_is_taken() or c.modifies_into_a_taken_xref()),
    # Unmatched Modify or Cancel
    "X924": lambda c: c.unidentifiable,
    "X921": lambda c: not (c.is_instruct or c.stored or c.unidentifiable) and c.terms.dealer,
    "X922": lambda c: c.stored and c.stored.cancelled,
    "X925": lambda c: c.too_old_to_change(),
    # CUSIP, effecting dealer and clearing broker
    "X41B": lambda c: c.terms.dealer is None,
    # Release 0.1.0 stored trades without a CUSIP, and a Cancel must now have that field.
    "X311": lambda c: c.changes("cusip")
                      and not (c.is_cancel and c.stored and not c.stored.terms.cusip),
    "X411": lambda c: c.terms.dealer and c.changes("dealer"),
    "X421": lambda c: c.changes("participant"),
}

CONTENT: Rules = {
    # Dollar price and yield
    "Q11B": _price_is_missing,
    "Q11E": lambda c: outside(c.terms.price, c.limits.min_price, c.limits.max_price),
    "U11C": lambda c: "price" in c.terms.malformed,
    "Q111": lambda c: c.price_difference,
    "Q121": lambda c: c.report.yield_ is not None and c.report.narrative_yield is not None,
    "Q12E": lambda c: outside(c.terms.yield_, c.limits.min_yield, c.limits.max_yield)
                      or outside(c.terms.narrative_yield, c.limits.min_yield, c.limits.max_yield),
    "U12C": lambda c: "yield" in c.terms.malformed,
    # Commission and concession
    "Q151": lambda c: c.terms.price and c.commission_points * 10 > c.terms.price,
    "U15C": lambda c: "commission" in c.terms.malformed,
    "U15H": lambda c: c.terms.commission and c.terms.capacity == "PRIN",
    "Q16H": lambda c: c.terms.concession is not None,
    "U16C": lambda c: "concession" in c.terms.malformed,
    # Combinations of data elements
    "Q191": lambda c: c.terms.price and (c.terms.narrative_yield or 0) > c.terms.price,
    # Trade date
    "U211": lambda c: c.dated_after_receipt() and c.changes_trade_date(),
    "U212": lambda c: c.dated_after_receipt() and not c.changes_trade_date(),
    "U21C": lambda c: c.terms.traded is None,
    # Time of trade
    "Q221": lambda c: c.timed_after_receipt() and not c.changes("traded"),
    "X22E": lambda c: c.timed_after_receipt() and c.changes("traded"),
    "Q22E": lambda c: c.terms.traded and not OPEN_TIME <= c.terms.traded.time() <= CLOSE_TIME,
    # Settlement date
    "U231": lambda c: c.terms.traded and c.terms.settlement_date
                      and c.terms.settlement_date < c.terms.traded.date(),
    # CUSIP
    "Q311": lambda c: c.cusip_is_valid and c.security is None,
    "Q31D": lambda c: c.security and (c.security.deleted or c.security.market is not Market.MUNI),
    "U31D": lambda c: not c.cusip_is_valid,
    # Par
    "U33C": lambda c: c.terms.par is None and c.report.units is None,
    "X34E": lambda c: c.report.units is not None,
    "U33D": lambda c: c.terms.par == 0,
    # Effecting dealer, clearing broker and submitter
    "U41D": lambda c: c.terms.dealer and c.dealer is None,
    "Q42D": lambda c: not c.state.is_participant(c.terms.participant or ""),
    "U43D": lambda c: not c.submitter_is_known(),
    # Symbol combinations
    "Q491": lambda c: c.submitter_is_unauthorized(),
    "Q49D": lambda c: c.dealer and c.terms.participant != c.dealer.participant
                      and c.state.is_participant(c.terms.participant or ""),
    # Market of execution and dealer capacity
    "X51E": lambda c: c.report.market != "OTMU",
    "U52B": lambda c: c.terms.capacity not in ("PRIN", "AGEN"),
    # Special condition indicator
    "Q55F": lambda c: c.condition.list_or_takedown and c.after_first_day_of_trading(),
    "U55F": _contradicts_its_indicator,
    "Q55D": lambda c: not c.condition.valid,
    "QZ04": lambda c: c.condition.ats,
    # Trade indicator
    "Q64I": lambda c: c.terms.transaction_type != "CASH",
    # Late reporting
    "N913": lambda c: c.is_late(),
    "X911": lambda c: c.terms.traded and c.terms.traded.date() < EARLIEST_TRADE_DATE,
}

# The other dealer, in an IDRO or an inter-dealer report.
CONTRA: Rules = {
    "Q15H": lambda c: c.terms.commission,
    "Q44B": lambda c: c.terms.street.contra_dealer is None,
    "Q44D": lambda c: (symbol := c.terms.street.contra_dealer) and not c.state.dealer(symbol),
    "Q492": lambda c: (contra := c.state.dealer(c.terms.street.contra_dealer or ""))
                      and contra.participant != c.terms.street.contra_participant,
}

_CUSTOMER_ONLY = ("Q151", "U15H", "QZ04", "Q64I")
IDRO: Rules = {code: CONTENT[code] for code in CONTENT if code not in _CUSTOMER_ONLY} | CONTRA | {
    "U52B": lambda c: not {c.terms.capacity, c.terms.street.contra_capacity} <= {"PRIN", "AGEN"},
    "U55F": lambda c: c.condition.inter_dealer_deadline or c.condition.ntbc,
    "Q64D": lambda c: c.terms.transaction_type != "TRLK",
}
# fmt: on

# These need a stored side, or the search for one, so an Instruct is spared them.
_OF_CHANGES = ("X924", "X921", "X922", "X925", "X311", "X411", "X421", "U211", "X22E")
_MODIFY = {SideKind.CUSTOMER: IDENTITY | CONTENT, SideKind.IDRO: IDENTITY | IDRO}
_INSTRUCT = {
    kind: {code: rule for code, rule in rules.items() if code not in _OF_CHANGES}
    for kind, rules in _MODIFY.items()
}


def review(case: ValidationContext) -> tuple[str, ...]:
    """Return the codes that the report earns, worst first."""
    by_kind = _INSTRUCT if case.is_instruct else _MODIFY
    rules = IDENTITY if case.is_cancel else by_kind[case.kind]
    return worst_first([code for code, broken in rules.items() if broken(case)])
