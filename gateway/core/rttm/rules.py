"""RTRS's checks on an inter-dealer side, a row for each code (v3.0 section 2.9)."""

from collections.abc import Callable
from datetime import timedelta

from gateway.core.records import Terms
from gateway.core.rtrs import rules
from gateway.core.rtrs.codes import worst_first
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rttm.terms import CAPACITIES, UNILATERAL
from gateway.core.rttm.validation import SideContext

Rules = dict[str, Callable[[SideContext], object]]

TIMES_MAY_DIFFER = timedelta(minutes=15)

# These mean what they do for a customer trade.
_SHARED = (
    *("Q121", "Q12E", "U12C", "U15C", "U211", "U212", "Q221", "Q311", "Q31D"),
    *("U41D", "Q42D", "U43D", "Q491", "Q49D", "Q55D", "N913"),
)


def _differ(one: object, other: object) -> bool:
    return one is not None and other is not None and one != other


# fmt: off
# A Modify or Cancel that is sent to NSCCREGO. The first that applies is the only one raised.
REGULATORY_ONLY: Rules = {
    "X924": lambda c: c.unidentifiable,
    "X921": lambda c: c.stored is None or not c.stored.terms.street.reported,
    "X922": lambda c: c.stored and c.stored.cancelled,
    "X925": lambda c: c.too_old_to_change(),
    "X311": lambda c: c.changes("cusip"),
    "X421": lambda c: c.changes("participant"),
    "X62F": lambda c: c.is_cancel and c.stored and c.stored.rttm.in_rttm,
    "X411": lambda c: c.changes("dealer"),
    "X51E": lambda c: not c.is_cancel and c.report.market != "OTMU",
    "X901": lambda c: not c.is_cancel and c.changes_match_data(),
    "X01G": lambda c: not c.is_cancel and c.xref_is_in_rttm(),
}

ONE_SIDE: Rules = {
    **{code: rules.CONTENT[code] for code in _SHARED},
    **rules.CONTRA,
    # References
    "U01G": lambda c: c.xref_is_taken(),
    "U06B": lambda c: c.terms.street.reversal and c.terms.street.reversed_reference is None,
    # Dollar price
    "Q11B": lambda c: not (c.terms.street.regulatory_price or any(c.prices()))
                      and not c.is_when_issued(),
    "Q11E": lambda c: any(rules.outside(price, c.limits.min_price, c.limits.max_price)
                          for price in c.prices()),
    "U11C": lambda c: "regulatory_price" in c.terms.malformed,
    "QZ01": lambda c: c.terms.yield_ is None and c.terms.street.regulatory_price is None
                      and "regulatory_price" not in c.terms.malformed,
    # Accrued interest
    "Q141": lambda c: c.terms.street.money and c.terms.street.accrued_interest is None
                      and not c.condition.flat and c.pays_interest(),
    "Q14F": lambda c: c.terms.street.money and not c.condition.flat
                      and c.accrued_interest_is_wrong(),
    "Q14H": lambda c: c.condition.flat and c.terms.street.accrued_interest,
    # Time of trade. With Mc4c it may stand in for one that RTTM cannot take.
    "U22E": lambda c: c.timed_after_receipt() and c.changes("traded"),
    "Q22E": lambda c: not c.condition.ineligible and rules.CONTENT["Q22E"](c),
    # Par, dealer, capacity and indicators
    "Q331": lambda c: c.terms.par and c.terms.par > 1000 and c.terms.par % 1000,
    "U41B": lambda c: c.terms.dealer is None,
    "U52B": lambda c: c.terms.capacity not in CAPACITIES
                      or (c.kind in UNILATERAL
                          and c.terms.street.contra_capacity not in CAPACITIES),
    "Q55F": lambda c: rules.CONTENT["Q55F"](c)
                      or (c.condition.resubmitted and c.purged_original() is None),
    "U55F": lambda c: c.condition.ntbc,
}

# A side's terms, then those of the side that it matched.
BOTH_SIDES: dict[str, Callable[[Terms, Terms], object]] = {
    "Q19F": lambda a, b: (a.street.accrued_interest or 0) != (b.street.accrued_interest or 0),
    "Q22F": lambda a, b: a.traded and b.traded and abs(a.traded - b.traded) > TIMES_MAY_DIFFER,
    "Q44F": lambda a, b: _differ(a.street.contra_dealer, b.dealer),
    "QZ02": lambda a, b: _differ(a.street.regulatory_price, b.street.regulatory_price),
    "QZ03": lambda a, b: read_condition(a.special_condition).ats
                         != read_condition(b.special_condition).ats,
}
# fmt: on


def review(case: SideContext) -> tuple[str, ...]:
    """Return the codes that a side earns alone, worst first."""
    if not case.terms.street.reported:
        return ()
    return worst_first([code for code, broken in ONE_SIDE.items() if broken(case)])


def changes_nothing(case: SideContext, codes: tuple[str, ...]) -> bool:
    """Tell whether a Modify that earns `codes` has nothing to do.

    New reference data can cure a side whose terms have not changed, and the trade that a reversal
    names may have been reported since.
    """
    stored = case.stored
    assert stored is not None
    same = (case.kind, case.terms, codes) == (stored.kind, stored.terms, own_codes(stored.codes))
    return same and "Q06A" not in stored.codes


def own_codes(codes: tuple[str, ...]) -> tuple[str, ...]:
    """Leave out the codes that depend on another side."""
    return codes and tuple(code for code in codes if code not in BOTH_SIDES and code != "Q06A")
