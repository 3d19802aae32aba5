"""What the public feed should show of a trade, or why it should show nothing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal

from gateway.core.parties import own_and_contra
from gateway.core.records import SideKind, Terms
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rtrs.dissemination import MASK_ABOVE, cut_price, round_yield
from gateway.core.rtrs.replies import Rejection
from gateway.core.rtrs.validation import net_price
from gateway.core.rttm.rules import TIMES_MAY_DIFFER
from gateway.core.rttm.terms import UNILATERAL, kind_of, read_inter_dealer_terms
from gateway.dealer.desk.book import Book
from gateway.dealer.desk.standing import Comparison, Standing, is_inter_dealer, is_unreported
from gateway.reporting.outcomes import Status
from gateway.reporting.trace_reports import TraceReport
from protocol import feed
from protocol.feed import TradeType
from protocol.iso15022 import MT515, MT518

_FLAGS = ("weighted_price", "list_or_takedown", "ats", "ntbc")


@dataclass(frozen=True, slots=True)
class Withheld:
    """Why a trade is not public."""

    why: str
    is_for_good: bool = True  # or else it is due on the feed once something has been done
    may_show: bool = False  # the spool cannot be sure of it


@dataclass(frozen=True, slots=True)
class Expected:
    trade_type: TradeType
    cusip: str | None
    traded: datetime
    leeway: timedelta  # an inter-dealer trade shows the seller's time
    days: tuple[date, ...]  # a match may have the other side's trade date
    par: Decimal | None
    prices: tuple[Decimal, ...]  # any of which is right
    yield_: Decimal | None  # where it was done on yield
    settlement_date: date | None
    flags: frozenset[str] = field(default_factory=frozenset)

    @property
    def may_be_masked(self) -> bool:
        return (self.par or 0) > MASK_ABOVE

    def differences(self, shown: feed.Trade) -> Iterator[str]:
        is_customers = self.trade_type is not TradeType.INTER_DEALER
        gap = datetime.combine(self.traded.date(), shown.trade_time) - self.traded
        par = "masked" if shown.par is None else shown.par
        price = self.prices[0] if self.prices else None
        # fmt: off
        checks = [
            ("type", shown.trade_type.value, self.trade_type.value, False),
            ("trade date", shown.trade_date, self.traded.date(), shown.trade_date in self.days),
            ("time", shown.trade_time, self.traded.time(), abs(gap) <= self.leeway),
            ("par", par, self.par, shown.par is None and self.may_be_masked),
            ("price", shown.price, price, price is None or shown.price in self.prices),
            ("yield", shown.yield_, self.yield_, self.yield_ is None),
            ("settlement date", shown.settlement_date, self.settlement_date, False),
            # Either side of an inter-dealer trade may set a flag.
            *((flag, getattr(shown, flag), flag in self.flags,
               not is_customers and flag not in self.flags) for flag in _FLAGS),
        ]
        # fmt: on
        for name, theirs, ours, is_allowed in checks:
            if theirs != ours and not is_allowed:
                yield f"{name} is {'absent' if theirs is None else theirs}, not {ours}"


def terms_of(message: MT515 | None) -> Terms | None:
    own, contra = own_and_contra(message) if message else (None, None)
    if message and own and contra:
        with suppress(Rejection):
            return read_inter_dealer_terms(message, own, contra, message.sender)
    return None


def expected_of(trade: Standing) -> Expected | None:
    message = trade.shown.message
    terms = terms_of(message)
    if not (message and terms and terms.traded):
        return None
    condition = read_condition(terms.special_condition)
    flags = (terms.weighted_price, condition.list_or_takedown, condition.ats, condition.ntbc)
    named = {name for name, is_set in zip(_FLAGS, flags, strict=True) if is_set}
    sides, leeway = [terms], timedelta()
    yield_ = terms.narrative_yield if terms.yield_ is None else terms.yield_
    if is_inter_dealer(message):
        trade_type, kind = TradeType.INTER_DEALER, kind_of(message)
        changed = (x for x in trade.advices if isinstance(x, MT518) and x.record_type == "CMPM")
        sides += filter(None, map(terms_of, changed))
        prices = [terms.street.regulatory_price, *map(_price_from_money, sides)]
        if not (kind in UNILATERAL or (kind is SideKind.BILATERAL and terms.dealer_sells)):
            leeway = TIMES_MAY_DIFFER
        yield_ = None if terms.concession else yield_  # which changes the published yield
    else:
        trade_type = TradeType.SALE if terms.dealer_sells else TradeType.PURCHASE
        prices = [net_price(terms)]
        named.discard("ats")
    return Expected(
        trade_type,
        terms.cusip,
        terms.traded,
        leeway,
        tuple(dict.fromkeys(one.traded.date() for one in sides if one.traded)),
        terms.par,
        tuple(dict.fromkeys(cut_price(one) for one in prices if one)),
        None if any(prices) or yield_ is None else round_yield(yield_),
        terms.settlement_date,
        frozenset(named),
    )


def _price_from_money(terms: Terms) -> Decimal | None:
    money, interest = terms.street.money, terms.street.accrued_interest or 0
    return (money - interest) * 100 / terms.par if money and terms.par else terms.price


def withheld(book: Book, trade: Standing) -> Withheld | None:
    message, outcome = trade.shown.message, trade.outcome or trade.shown.outcome
    codes = [one.code for one in outcome.findings]
    if isinstance(trade.shown.report, TraceReport):
        return Withheld("TRACE trades never reach the RTRS feed")
    if trade.ended_by:
        return Withheld("It was cancelled")
    if book.replacement(trade):
        return Withheld("It was refused or purged, and has been reported again")
    if trade.terms is None or message is None:
        return Withheld(f"Its report was refused ({' '.join(codes)})", is_for_good=False)
    reasons = (
        (any(one.participant == "IDRO" for one in message.parties), "An IDRO is never published"),
        (message.reversal, "A reversal has no print of its own"),
        (book.is_reversed(trade), "It was reversed"),
        (is_unreported(message), "It went to RTTM alone (DEST01), and not to RTRS"),
        (
            read_condition(message.special_condition).away_from_market,
            f"A trade away from the market ({message.special_condition}) is never published",
        ),
    )
    if why := next((why for applies, why in reasons if applies), None):
        return Withheld(why)
    if outcome.status is Status.UNSATISFACTORY:
        why = f"It is unsatisfactory ({' '.join(codes)}) until it is mended"
        return Withheld(why, is_for_good=False, may_show=is_inter_dealer(message))
    if "Q111" in codes:
        why = "It is held while its price is over a dollar from that of its yield (Q111)"
        return Withheld(why, is_for_good=False, may_show=True)
    if trade.comparison not in (None, Comparison.MATCHED):
        why = f"It is {trade.comparison}, by the advices received"
        return Withheld(why, False, may_show=trade.comparison is not Comparison.PURGED)
    return None
