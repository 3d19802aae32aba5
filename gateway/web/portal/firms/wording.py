"""A TRACE trade's terms, and the reasons for a reject, in the words of a screen."""

from gateway.core.trace_records import TraceTrade
from gateway.reporting.outcomes import Finding
from gateway.reporting.trace.advice import Withheld, advice_for
from gateway.reporting.trace.blotter import COLUMN_OF
from gateway.web.portal.figures import figure
from protocol.ctci import values

_CAPACITIES = {"": "Principal", "P": "Principal", "A": "Agent"}
_MODIFIERS = {"": "", "C": "Cash", "ND": "Next day", "W": "Weighted average"}
_APPENDED = {"SLD": "SLD: reported late", ".A": ".A: after market hours"}

# TRACE's own advice speaks of a message's columns, and of the flags of `rtrs-dealer`.
_CURES = {
    "NOT WITHIN ALLOWABLE TIME": "Send it then, with its true date and time",
    "TRACE TEMPORARILY NOT AVAILABLE": "Send it again",
    "INVALID VOLUME ENTERED": "Give the number of bonds",
    "INVALID PRICE": "Give dollars for 100 of par",
    "INVALID REVERSAL FLAG": "Cancel a trade of today instead",
    "INVALID AS-OF DATE": "Correct the date",
    "INVALID TRADE DATE": "Correct the date",
    "EXECUTION TIME GREATER THAN TRADE REPORT TIME": "Check the date, and give Eastern time",
    "NO CONTROL NUMBER": "Copy it from the trade's page",
    "CANNOT CANCEL 'NO TRADE' TRADE": "Cancel its latest version",
    Withheld.FUTURE_DATE: "Correct it",
}
SLD = Finding("SLD", "It is marked as reported late", "No correction cures this", 0)


def link(control_number: int) -> str:
    return f"/portal/trace/{control_number}"


def finding(reason: str) -> Finding:
    advice = advice_for(reason)
    cure, column = _CURES.get(reason, advice.cure), COLUMN_OF.get(advice.field or "")
    return Finding(str(reason), advice.cause, cure, 0, column=column)


def modifier(code: str) -> str:
    return _MODIFIERS.get(code, f"Seller's option, {code[1:].lstrip('0')} days")


def describe(trade: TraceTrade) -> dict[str, str]:
    """Return each term's label and text, which is empty if it was not given."""
    text = trade.text
    rate = values.read_yield(text.yield_sign, text.yield_)
    points = (
        values.COMMISSION.read(one) for one in (text.seller_commission, text.buyer_commission)
    )
    seller_points, buyer_points = (f"{figure(one)} points" if one else "" for one in points)
    return {
        "Reference": text.reference,
        "Symbol": text.symbol,
        "CUSIP": text.cusip,
        "Bonds": figure(values.VOLUME.read(text.volume)),
        "Price": figure(values.PRICE.read(text.price) or None, 3),
        "Yield": "" if rate is None else f"{figure(rate, 3)}%",
        "Executed": str(trade.executed),
        "Reporting party": f"{text.rpid}, {'buying' if text.side == 'B' else 'selling'}",
        "Its give-up": text.rpgu,
        "Its clearing number": text.rp_clearing,
        "Contra party": "A customer" if text.cpid == "C" else text.cpid,
        "Contra's give-up": text.cpgu,
        "Contra's clearing number": text.cp_clearing,
        "Contra's branch": text.contra_branch,
        "Seller's capacity": _CAPACITIES[text.seller_capacity],
        "Buyer's capacity": _CAPACITIES[text.buyer_capacity],
        "Seller's commission": seller_points,
        "Buyer's commission": buyer_points,
        "Modifier": modifier(text.modifier),
        "Time modifier": _APPENDED.get(trade.append_modifier, ""),
        "Special price": text.special_memo,
        "Internal memo": text.memo,
        "Flags": ", ".join(_flags(trade)),
    }


def _flags(trade: TraceTrade) -> list[str]:
    text = trade.text
    marked = {
        "As-of": text.as_of and not text.reversal,
        "AGU": text.agu,
        "When issued": trade.when_issued,
        "Override": text.override,
        "Reversal": text.reversal,
    }
    return [name for name, is_set in marked.items() if is_set]
