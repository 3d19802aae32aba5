"""Each code's cause and cure, for someone who has only a form.

The core's own advice speaks of an MT515's fields, its indicators and the site's settings.
"""

from dataclasses import replace
from typing import NamedTuple

from gateway.core.records import Side
from gateway.core.rtrs.advice import ADVICE
from gateway.core.rtrs.codes import CODES
from gateway.core.rtrs.portal import NO_LONGER_ALLEGED, STALE
from gateway.reporting.outcomes import Finding

_AS_IT_IS = "Send a correction from here, which mends it"
_AGAIN = "Correct it, or cancel the trade and report it again"
_WRONG_CUSIP = "Cancel the trade, and report it again with the right CUSIP"
_IF_WRONG_CUSIP = "If a trade has been reported with a wrong CUSIP, cancel it and report it again"
_IF_THE_SAME = (
    "If this is that trade, correct it from its page or, if its CUSIP is wrong, cancel it first. "
    "Only a different trade needs a new X-REF"
)
_FROM_ITS_PAGE = "Find the trade under Trades, and change it from its own page"
# A cause of None keeps the reply's own, since one code may have several.
# fmt: off
_ON_SCREEN: dict[str, tuple[str | None, str]] = {
    "X01G": ("The dealer has a trade with this X-REF", _IF_THE_SAME),
    "X311": ("A trade's CUSIP cannot be changed", _WRONG_CUSIP),
    "U31D": (None, _WRONG_CUSIP),
    "Q31D": (None, f"Cancel the trade if it is not reportable. {_IF_WRONG_CUSIP}"),
    "X22E": ("This is after the trade was first reported", _AGAIN),
    "X901": ("A regulatory correction changes match data", _FROM_ITS_PAGE),
    "X921": (None, "Check the X-REF, the dealer and the control number"),
    "X922": (None, "Report it as a new trade, if it should stand"),
    "U01G": ("A settled trade has the same X-REF", "Give this one a new X-REF"),
    "U06B": ("The reversal does not say which trade it undoes", "Give that trade's X-REF or TID"),
    "U11C": ("The price could not be read", "Enter it again"),
    "U12C": ("The yield could not be read", "Enter it again"),
    "U15C": ("The commission could not be read", "Enter it again"),
    "U15H": ("A principal trade has a commission", "Clear it, or change the capacity to Agent"),
    "U16C": ("The concession could not be read", _AS_IT_IS),
    "U211": ("The trade date is after the trade was first reported", _AGAIN),
    "U212": ("The trade date is after the day of the report", "Correct it"),
    "U21C": ("The trade date and time could not be read", "Enter them again"),
    "U22E": ("The time of trade is after the trade was first reported", "Correct it"),
    "U33C": ("The par could not be read", "Enter it again"),
    "U41B": ("The side names no dealer", "The participant must add the dealer's symbol"),
    "U41D": (None, "Check it. If it is right, have the operator add it, then send a correction"),
    "U43D": ("The submitter is not known", _AS_IT_IS),
    "U52B": ("A capacity is missing", "Choose Principal or Agent"),
    "U55F": (
        "A special condition does not suit this trade",
        "Ineligible and Resubmitted are only for trades between dealers. List offering is not for "
        "a purchase from a customer. No transaction-based pay is for a customer trade with no "
        "commission",
    ),
    "Q06A": (
        "The reversal names no standing trade with the same parties, CUSIP, par, price and dates",
        "Have both sides name that trade, and repeat its terms",
    ),
    "Q111": ("The net price does not follow from the yield", "Correct it, or clear the yield"),
    "Q11E": ("The price is outside the usual range", "Check that it is per 100 of par"),
    "Q121": ("The yield was given twice", _AS_IT_IS),
    "Q12E": ("The yield is outside the usual range", "Check that it is in percent"),
    "Q141": ("Final money has no accrued interest", "Give it, even if 0, or choose Traded flat"),
    "Q14F": ("The accrued interest is not Rule G-33's", "Check it, and the settlement date"),
    "Q14H": ("A trade done flat has accrued interest", "Clear it, or do not choose Traded flat"),
    "Q151": (None, "A form takes a rate per 100 of par, such as 0.125. A blotter takes dollars"),
    "Q191": ("The yield is greater than the price", "Check that the two are not swapped"),
    "Q221": ("The time of trade is after the report", "Check it, and that it is Eastern time"),
    "Q22F": (None, "Agree the time with the contra party, and correct it"),
    "Q311": (None, f"If it is right, the site's operator can add it. {_IF_WRONG_CUSIP}"),
    "Q44B": ("The contra dealer is missing", "Add its symbol"),
    "Q491": ("The submitter does not act for the dealer", "Have it listed, then correct this"),
    "Q55D": (
        "The special conditions are not valid together",
        "Choose them again. A list offering or takedown can have no special price",
    ),
    "Q55F": (
        "The extended deadline does not apply",
        "List offering is for a bond's first day of trading, and Resubmitted for a purged side "
        "that is sent again unchanged",
    ),
    "Q64D": ("The report is not marked as locked in", _AS_IT_IS),
    "Q64I": ("The report is not marked as a cash trade", _AS_IT_IS),
    "QZ01": ("The regulatory price is missing", "Give the dollar price that was agreed"),
    "QZ02": (None, "Agree the price with the contra party, and correct it"),
    "QZ03": ("Only one side says that it went through an ATS", "Agree that with the contra party"),
    "QZ04": ("Through an ATS is only for trades between dealers", "Leave it out"),
    "N913": ("It was first reported after its deadline", "No correction cures this"),
    "E001": (None, _IF_THE_SAME),
    "E004": (None, "Check it. To change a side's CUSIP, cancel the side and report it again"),
    "E005": ("The par is zero, or not whole dollars", "Correct it"),
    "E006": (
        "The trade date is before 2002, in the future or no business day",
        "Correct it. For a closed day, give the next business day and choose Ineligible",
    ),
    "E007": ("This is before the trade date, or final money has no date", "Correct it"),
    "E008": ("The price or yield is missing or too large", "Correct it"),
    "E009": ("The final money is too large", "Correct it"),
    "E010": ("The buyer is not a known participant", "Check its NSCC number"),
    "E011": ("The seller is not a known participant", "Check its NSCC number"),
    "E013": (None, "Check the kind and the side"),
    "E016": (None, "Check the dealer and the participant"),
    "E017": (None, "Correct it"),
    "E018": (None, "Correct it"),
    "E206": (None, "Check the kind and the side"),
    "E209": ("The accrued interest is too large", "Correct it"),
    "E210": ("A concession is only for a trade on yield", "Clear it"),
    "E998": (None, _FROM_ITS_PAGE),
}
# fmt: on


class Reason(NamedTuple):
    code: str
    text: str
    cause: str
    cure: str


def _worded(code: str, cause: str, cure: str) -> tuple[str, str]:
    if cause == STALE:
        return cause, "Look at the trade as it now stands, and make the change again"
    if cause == NO_LONGER_ALLEGED:
        return cause, "Look for it under Alleged, and under Trades"
    plain_cause, plain_cure = _ON_SCREEN.get(code, (None, cure))
    return plain_cause or cause, plain_cure


def on_screen(findings: tuple[Finding, ...]) -> tuple[Finding, ...]:
    worded = ((one, _worded(one.code, one.cause, one.cure)) for one in findings)
    return tuple(replace(one, cause=cause, cure=cure) for one, (cause, cure) in worded)


def reasons(side: Side, renamed: dict[str, str]) -> list[Reason]:
    return [
        Reason(renamed.get(code, code), CODES[code].text, *_worded(code, *ADVICE[code][1:]))
        for code in side.codes
    ]
