"""Appendix B's reasons, each with its test. The first that holds rejects the message.

The appendix gives only the words. Which fault gets which is our reading: docs/reporting/trace.md.
"""

import re
from collections.abc import Callable

from gateway.core.reference import Market
from gateway.core.trace.validation import CUSTOMER, MODIFIERS, ValidationContext
from gateway.core.trace_records import Status, TraceTrade
from protocol import is_valid_cusip
from protocol.ctci.values import COMMISSION, PRICE, is_digits, read_yield

Rules = tuple[tuple[str, Callable[[ValidationContext], object]], ...]

_BRANCH = re.compile(r"(?! )[A-Z0-9 ]*")
_OLDEST_DAYS = 365


class Rejection(Exception):
    """Its text is the reason."""


def _is_blank_or_digits(text: str, count: int) -> bool:
    return not text or is_digits(text, count)


def _agu_is_wrong(c: ValidationContext) -> bool:
    text = c.text
    if text.agu != "Y" or text.cpid != text.rpid or c.is_with_itself:
        return True
    # Section 2.4 wants the seller's view, but section 3.1's one-sided AGU may be a buy.
    return text.side == "B" and bool(text.rpgu)


_FIELDS: Rules = (
    ("INVALID AS-OF", lambda c: c.text.as_of not in ("", "Y")),
    ("INVALID REVERSAL FLAG", lambda c: c.text.reversal not in ("", "R")),
    ("INVALID SIDE", lambda c: c.text.side not in ("B", "S")),
    ("INVALID VOLUME ENTERED", lambda c: not c.volume),
    ("MUST ENTER BOND SYMBOL OR CUSIP", lambda c: not c.text.symbol and not c.text.cusip),
    ("INVALID SYMBOL", lambda c: " " in c.text.symbol or len(c.bonds) > 1),
    ("INVALID CUSIP NUMBER", lambda c: c.text.cusip and not is_valid_cusip(c.text.cusip)),
    ("INVALID PRICE", lambda c: c.text.price and c.price is None),
    ("INVALID YIELD SIGN", lambda c: c.text.yield_sign not in ("", "-" if c.text.yield_ else "")),
    ("INVALID YIELD", lambda c: c.text.yield_ and c.yield_ is None),
    ("INVALID SELLER COMMISSION", lambda c: not _is_blank_or_digits(c.text.seller_commission, 8)),
    ("INVALID BUYER COMMISSION", lambda c: not _is_blank_or_digits(c.text.buyer_commission, 8)),
    ("INVALID TRADE MODIFIER", lambda c: c.text.modifier not in MODIFIERS),
    ("INVALID PRICE OVERRIDE", lambda c: c.text.override not in ("", "O")),
    ("CPID REQUIRED", lambda c: not c.text.cpid),
    ("RPID REQUIRED", lambda c: not c.text.rpid),
    ("INVALID ENTRY: CP CLEAR NUMBER", lambda c: not _is_blank_or_digits(c.text.cp_clearing, 4)),
    ("INVALID ENTRY: RP CLEAR NUMBER", lambda c: not _is_blank_or_digits(c.text.rp_clearing, 4)),
    ("INVALID P/A", lambda c: (c.text.seller_capacity + c.text.buyer_capacity).strip("PA")),
    ("INVALID TIME", lambda c: c.time is None),
    ("INVALID SPECIAL TRADE INDICATOR", lambda c: c.text.special_price not in ("", "Y")),
    (
        "INVALID SPECIAL TRADE INDICATOR/SPECIAL MEMO",
        lambda c: bool(c.text.special_price) != bool(c.text.special_memo),
    ),
    (
        "INVALID CONTRA BRANCH SEQUENCE NUMBER",
        lambda c: not _BRANCH.fullmatch(c.text.contra_branch),
    ),
)

# Section 3.3.
_CORRECTION: Rules = (
    ("CANNOT CHANGE CUSIP", lambda c: c.text.cusip not in ("", c.old.cusip)),
    ("CORRECTION MAY NOT CHANGE BOND", lambda c: [one.cusip for one in c.bonds] != [c.old.cusip]),
    ("CORRECTION MAY NOT CHANGE REVERSAL FLAG", lambda c: c.text.reversal != c.old.reversal),
    ("CORRECTION MAY NOT CHANGE AS-OF FLAG", lambda c: c.text.as_of != c.old.as_of),
    ("CORRECTION MAY NOT CHANGE CONTRA MPID", lambda c: c.text.cpid != c.old.cpid),
    ("CORRECTION MAY NOT CHANGE CONTRA GIVEUP", lambda c: c.text.cpgu != c.old.cpgu),
    (
        "CORRECTION MAY NOT CHANGE CONTRA CLEARING NUMBER",
        lambda c: c.cp_clearing != c.old.cp_clearing,
    ),
)

_TERMS: Rules = (
    # The parties, and their agreements (section 3.1)
    ("INVALID RPID", lambda c: c.state.trace.firm(c.text.rpid) is None),
    ("RPID NOT AUTHORIZED", lambda c: c.text.rpid != c.firm.mpid),
    ("INVALID RPID GIVE-UP", lambda c: c.text.rpgu and c.rp_give_up in (None, c.firm)),
    ("RPID GIVE-UP NOT AUTHORIZED", lambda c: c.text.rpgu and c.text.rpgu not in c.firm.give_ups),
    ("RPID INTRODUCING BROKER SUSPENDED", lambda c: c.rp_give_up and c.rp_give_up.suspended),
    ("INVALID AGU", lambda c: c.text.agu and _agu_is_wrong(c)),
    ("INVALID CPID", lambda c: c.text.cpid != CUSTOMER and (not c.contra or c.is_with_itself)),
    ("CPID NOT AUTHORIZED", lambda c: c.contra and c.contra.suspended),
    (
        "INVALID CP GIVE-UP",
        lambda c: c.text.cpgu and (not c.contra or c.cp_give_up in (None, c.contra)),
    ),
    (
        "CPID GIVE-UP NOT AUTHORIZED",
        lambda c: c.text.cpgu and c.contra and c.text.cpgu not in c.contra.give_ups,
    ),
    ("CPID INTRODUCING BROKER SUSPENDED", lambda c: c.cp_give_up and c.cp_give_up.suspended),
    # The bond. One that has been deleted since can still have its trade reversed.
    ("BOND NOT FOUND", lambda c: not c.bonds),
    ("NOT CUSIP AND SYMBOL", lambda c: c.text.symbol not in ("", c.bond.symbol)),
    ("BOND NOT TRACE AUTHORIZED", lambda c: c.bond.market is not Market.CORPORATE),
    ("THIS BOND HAS BEEN DELETED", lambda c: c.bond.deleted and not c.original),
    # The date and time
    ("INVALID AS-OF", lambda c: c.text.reversal and not c.text.as_of),
    ("INVALID TRADE DATE", lambda c: c.has_date and not c.text.as_of),
    ("INVALID DATE", lambda c: c.has_date and c.date is None),
    (
        "INVALID AS-OF DATE",
        lambda c: c.text.as_of and not (c.date and 1 <= (c.today - c.date).days <= _OLDEST_DAYS),
    ),
    ("INVALID TRADE DATE", lambda c: c.text.as_of and not c.calendar.is_business_day(c.traded)),
    (
        "EXECUTION TIME GREATER THAN TRADE REPORT TIME",
        lambda c: not c.text.as_of and c.time and c.time > c.now.time(),
    ),
    (
        "CONTROL NUMBER REQUIRED FOR MEMO FIELD",
        lambda c: c.text.reversal and not is_digits(c.text.memo, 10),
    ),
)

_PRICES: Rules = (
    ("INVALID PRICE", lambda c: c.price == 0 and not c.when_issued),
    ("PRICE/YIELD REQUIRED", lambda c: c.yield_ is None and (not c.price or c.needs_yield)),
    ("PRICE REQUIRED", lambda c: not c.price and not c.when_issued),
    (
        # Ours: an override is taken on a first submission, which section 2.4 advises against.
        "PRICE OUT OF RANGE",
        lambda c: not (c.text.override or c.text.special_price or c.price_is_reasonable()),
    ),
    ("PRICE OUT OF OVERRIDE RANGE", lambda c: c.price and c.price > c.settings.max_override_price),
    ("YIELD DOES NOT MATCH CALC-YLD", lambda c: not (c.text.override or c.yield_agrees())),
)

REASONS = tuple(reason for reason, _ in (*_FIELDS, *_CORRECTION, *_TERMS, *_PRICES))


def check(case: ValidationContext) -> None:
    prices = () if case.original else _PRICES  # an original's was checked on its own day
    for reason, holds in (*_FIELDS, *(_CORRECTION if case.no else ()), *_TERMS, *prices):
        if holds(case):
            raise Rejection(reason)
    if case.original:
        _check_original(case, case.original)


def check_open(trade: TraceTrade, mpid: str) -> None:
    if trade.text.rpid != mpid:  # section 3.1: not even the firm that was given up
        raise Rejection("NOT TRADE SUBMITTER")
    if trade.status is Status.CANCELLED:
        raise Rejection("TRADE ALREADY CANCELED")


def _check_original(case: ValidationContext, original: TraceTrade) -> None:
    check_open(original, case.firm.mpid)
    # A correction of a reversal finds its original reversed already.
    is_ours = case.no is not None and case.no.reverses == original.control_number
    if original.text.reversal or not (original.status is Status.OPEN or is_ours):
        raise Rejection("NOT AN OPEN TRADE")
    if original.reported.date() == case.today:
        raise Rejection("INVALID REVERSAL FLAG")
    new, old = case.text, original.text
    # Section 2.4: it repeats every detail. The reference is never validated, the memo holds the
    # control number, and the override is no term of the trade.
    for name, same in (
        ("BOND", case.bond.cusip == old.cusip),
        ("SIDE", new.side == old.side),
        ("VOLUME", new.volume == old.volume),
        ("PRICE", (case.price or 0) == (PRICE.read(old.price) or 0)),
        ("YIELD", case.yield_ == read_yield(old.yield_sign, old.yield_)),
        ("COMMISSION", _same_points(new.seller_commission, old.seller_commission)),
        ("COMMISSION", _same_points(new.buyer_commission, old.buyer_commission)),
        ("CONTRA", (new.cpid, new.cpgu) == (old.cpid, old.cpgu)),
        ("GIVE-UP", (new.rpgu, new.agu) == (old.rpgu, old.agu)),
        ("DATE", case.date == original.executed.date()),
        ("TIME", case.time == original.executed.time()),
        ("MODIFIER", new.modifier == old.modifier),
        ("P/A", (new.seller_capacity or "P") == (old.seller_capacity or "P")),
        ("P/A", (new.buyer_capacity or "P") == (old.buyer_capacity or "P")),
        ("SPECIAL PRICE", new.special_memo == old.special_memo),  # which goes with the indicator
        ("CLEARING NUMBER", case.rp_clearing == old.rp_clearing),
        ("CLEARING NUMBER", case.cp_clearing == old.cp_clearing),
        ("CONTRA BRANCH", new.contra_branch == old.contra_branch),
    ):
        if not same:
            raise Rejection(f"INVALID ENTRY: THE REVERSAL'S {name} IS NOT THE ORIGINAL'S")


def _same_points(one: str, other: str) -> bool:
    return (COMMISSION.read(one) or 0) == (COMMISSION.read(other) or 0)
