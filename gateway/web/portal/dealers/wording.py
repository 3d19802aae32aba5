"""A side's terms, in the words of the screen."""

from gateway.core.records import SideKind, Stage, Terms
from gateway.core.rttm.dk_reasons import DK_REASONS as DK_REASONS
from gateway.web.portal.figures import figure

KINDS = {
    SideKind.CUSTOMER: "Customer",
    SideKind.IDRO: "IDRO",
    SideKind.BILATERAL: "Inter-dealer",
    SideKind.SYNDICATE: "Syndicate",
    SideKind.SYNDICATE_TARGET: "Syndicate target",
    SideKind.QSR: "QSR",
    SideKind.QSR_TARGET: "QSR target",
}
STAGES = {
    Stage.UNMATCHED: "Unmatched",
    Stage.MATCHED: "Matched",
    Stage.DISPOSED: "Matched",
    Stage.SETTLED: "Settled",
    Stage.PURGED: "Purged",
    Stage.CANCELLED: "Cancelled",
}
CAPACITIES = {"PRIN": "Principal", "AGEN": "Agent"}
RECORDS = {"instruct": "New trade", "modify": "Correction", "cancel": "Cancellation", "dk": "DK"}
# The three digits of a special condition indicator: v3.0 section 4.3.2.
CONDITIONS = (
    {"0": "None", "1": "Traded flat", "9": "Away from market"},
    {
        "0": "None",
        "2": "List offering or takedown",
        "3": "Short-term instrument",
        "4": "Ineligible on trade date",
        "5": "Resubmitted after a purge",
    },
    {"0": "None", "1": "Through an ATS", "2": "No transaction-based pay"},
)


def condition(indicator: str | None) -> str:
    digits = (indicator or "")[1:]
    words = [w.get(d) for w, d in zip(CONDITIONS, digits, strict=False) if d != "0"]
    said = ", ".join(filter(None, words))
    return f"{indicator}: {said}" if said else indicator or ""


def match_data(terms: Terms) -> dict[str, str]:
    """What the other party to a trade may be shown of it: v3.0 section 1.3.3."""
    street = terms.street
    return {
        "CUSIP": terms.cusip or "",
        "Par": figure(terms.par),
        "Price": figure(terms.price, 3),
        "Yield": figure(terms.yield_, 3),
        "Concession": figure(terms.concession, 2),
        "Final money": figure(street.money, 2),
        "Accrued interest": figure(street.accrued_interest, 2),
        "Settlement date": str(terms.settlement_date or "When issued"),
        "Trade date": terms.traded.date().isoformat() if terms.traded else "",
    }


def describe(terms: Terms) -> dict[str, str]:
    """Return every term by its label. One that was not given is empty."""
    street = terms.street
    unreadable = "; ".join(f"{name} {text}" for name, text in terms.malformed.items())
    return {
        "X-REF": terms.xref or "",
        "Dealer": terms.dealer or "",
        "Side": "Sell" if terms.dealer_sells else "Buy",
        "Capacity": CAPACITIES.get(terms.capacity or "", terms.capacity or ""),
        **match_data(terms),
        "Time of trade": terms.traded.time().isoformat() if terms.traded else "",
        "Yield beside the price": figure(terms.narrative_yield, 3),
        "Regulatory price": figure(street.regulatory_price, 3),
        "Commission, $": figure(terms.commission, 2),
        "Weighted price": "Yes" if terms.weighted_price else "",
        "Special condition": condition(terms.special_condition),
        "Participant": terms.participant or "",
        "Contra dealer": street.contra_dealer or "",
        "Contra participant": street.contra_participant or "",
        "Contra capacity": CAPACITIES.get(street.contra_capacity or "", ""),
        "Reverses": street.reversed_reference or ("Not named" if street.reversal else ""),
        "Settlement type": street.settlement_type or "",
        "Settlement adjustment": street.settlement_adjustment or "",
        "Submitter": terms.submitter or "",
        "Unreadable": unreadable,
    }
