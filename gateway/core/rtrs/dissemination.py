"""The feed shows the difference between what was public and what now should be.

No difference, no message: correcting a capacity, or a par that stays masked, publishes nothing.

Ours, where the specifications are silent: a price is cut to three decimals and a coupon is rounded
half up, a figure that does not fit its tag is left out, and an unmasked par is never masked again.
"""

from collections.abc import Callable
from datetime import date
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.context import DecisionContext
from gateway.core.effects import PublicationStored, TradeStored
from gateway.core.inputs import Republish, Unmask
from gateway.core.records import Published, Trade
from gateway.core.reference import CouponKind, Security
from gateway.core.state import Counter
from protocol import feed
from protocol.feed import TransactionType

# Subscription specification, Appendix A.
MASK_ABOVE = 5_000_000
MASKED_BUSINESS_DAYS = 5
_ASSUMED_SETTLEMENT_BUSINESS_DAYS = 15
_PRICE_LIMIT = 10_000
_YIELD_LIMIT = 1_000

_MILL = Decimal("0.001")


def pricing_date(trade_date: date, settlement_date: date | None, security: Security) -> date | None:
    """Return the day to price to. An assumed settlement date is a guess, so it is never used."""
    first = security.first_settlement_date
    return settlement_date or (first if first and first >= trade_date else None)


def is_when_issued(
    trade_date: date, settlement_date: date | None, security: Security | None
) -> bool:
    """A known first settlement date decides (tag 12). Without one, settling WISS does."""
    first = security.first_settlement_date if security else None
    return trade_date <= first if first else settlement_date is None


def cut_price(price: Decimal) -> Decimal:
    return price.quantize(_MILL, ROUND_DOWN)


def round_yield(yield_: Decimal) -> Decimal:
    return yield_.quantize(_MILL, ROUND_HALF_UP) + 0  # the sum turns -0.000 into 0.000


def store(context: DecisionContext, trade: Trade) -> None:
    context.emit(TradeStored(trade))
    _publish(context, trade, TransactionType.MODIFY)


def withdraw(context: DecisionContext, control_number: int) -> None:
    if earlier := context.state.trade(control_number):
        store(context, replace(earlier, publishable=False))


def unmask(context: DecisionContext, given: Unmask) -> None:
    trade = context.state.trade(given.control_number)
    assert trade is not None
    _publish(context, trade, TransactionType.MSRB_MODIFY)


def republish(
    context: DecisionContext, step: Republish, repriced: Callable[[DecisionContext, Trade], Trade]
) -> None:
    if step.through is None:
        context.set(Counter.REPUBLISHED_IMPORT, context.counter(Counter.IMPORT_COMPLETE))
        return
    context.set(Counter.REPUBLISHED_TRADE, step.through)
    for control_number in step.control_numbers:
        stored = context.state.trade(control_number)
        assert stored is not None
        trade = repriced(context, stored)
        if trade != stored:
            context.emit(TradeStored(trade))
        _publish(context, trade, TransactionType.MSRB_MODIFY)


def _publish(context: DecisionContext, trade: Trade, change: TransactionType) -> None:
    before = context.state.published(trade.control_number)
    shown = trade_in(before.line) if before and before.visible else None
    unmasked = before is not None and before.unmasked
    unmask_on = message = None
    if trade.publishable:
        if trade.par > MASK_ABOVE and not unmasked:
            due = context.policy.calendar.add(trade.traded.date(), MASKED_BUSINESS_DAYS)
            unmasked = due <= context.today
            unmask_on = None if unmasked else due
        message = _message(context, trade, shown, change, masked=unmask_on is not None)
    if message is None or (message.price is None and message.yield_ is None):
        if before and shown:
            line = feed.encode(_stamp(context, shown, TransactionType.CANCEL))
            context.publish(line)
            gone = replace(before, line=line, visible=False, unmask_on=None, awaits_cusip=None)
            context.emit(PublicationStored(gone))
        return

    line = feed.encode(message)
    if before and shown and line == feed.encode(_stamp(context, shown, change)):
        line = before.line
    else:
        context.publish(line)
    after = Published(
        control_number=trade.control_number,
        trade_date=message.trade_date,
        line=line,
        visible=True,
        unmask_on=unmask_on,
        unmasked=unmasked,
        awaits_cusip=trade.cusip if _lacks_security_data(context, trade, message) else None,
    )
    if after != before:
        context.emit(PublicationStored(after))


def _lacks_security_data(context: DecisionContext, trade: Trade, shown: feed.Trade) -> bool:
    if not (shown.description and shown.dated_date and shown.maturity_date):
        return True
    if shown.coupon is not None and shown.price is not None and shown.yield_ is not None:
        return False
    security = context.state.security(trade.cusip) or Security(trade.cusip)
    if shown.coupon is None and not _is_zero_coupon(security):
        return True
    has_both = shown.price is not None and shown.yield_ is not None
    return not (has_both or trade.flat or security.kind is CouponKind.VARIABLE)


def _is_zero_coupon(security: Security) -> bool:
    return security.kind is CouponKind.ZERO or (
        security.coupon == 0 and security.kind is not CouponKind.VARIABLE
    )


def trade_in(line: bytes) -> feed.Trade:
    message = feed.decode(line)
    assert isinstance(message, feed.Trade)
    return message


def _stamp(context: DecisionContext, message: feed.Trade, kind: TransactionType) -> feed.Trade:
    """Return an earlier message as it would be sent now."""
    return replace(
        message,
        sequence=context.next_sequence(),
        transaction_type=kind,
        publish_date=context.today,
        publish_time=context.now.time(),
        version=context.policy.feed_version,
    )


def _message(
    context: DecisionContext,
    trade: Trade,
    shown: feed.Trade | None,
    change: TransactionType,
    *,
    masked: bool,
) -> feed.Trade:
    security = context.state.security(trade.cusip) or Security(trade.cusip)
    if shown:
        security = _as_shown(security, shown)
    trade_date = trade.traded.date()
    assumed = None
    if trade.settlement_date is None:
        assumed = context.policy.calendar.add(trade_date, _ASSUMED_SETTLEMENT_BUSINESS_DAYS)
    coupon = None  # for a zero-coupon bond too: facility notice, "Coupon"
    if security.coupon is not None and not _is_zero_coupon(security):
        coupon = security.coupon.quantize(_MILL, ROUND_HALF_UP)
    if shown and _keeps_its_figures(context, trade, shown, coupon, security.maturity_date):
        price, yield_ = shown.price, shown.yield_
    else:
        price, yield_ = _price_and_yield(trade, security, context.policy.rules.call_notice_days)
    return feed.Trade(
        sequence=context.next_sequence(),
        control_number=str(trade.control_number),
        trade_type=trade.trade_type,
        transaction_type=change if shown else TransactionType.INSTRUCT,
        cusip=trade.cusip,
        description=security.description,
        dated_date=security.dated_date,
        coupon=coupon,
        maturity_date=security.maturity_date,
        when_issued=is_when_issued(trade_date, trade.settlement_date, security),
        assumed_settlement_date=assumed,
        trade_date=trade_date,
        trade_time=trade.traded.time(),
        settlement_date=trade.settlement_date,
        par=None if masked else trade.par,
        price=price if price is not None and 0 < price < _PRICE_LIMIT else None,
        yield_=yield_ if yield_ is not None and abs(yield_) < _YIELD_LIMIT else None,
        weighted_price=trade.weighted_price,
        list_or_takedown=trade.list_or_takedown,
        publish_date=context.today,
        publish_time=context.now.time(),
        version=context.policy.feed_version,
        price_unverified=trade.price_unverified,
        ntbc=trade.ntbc,
        ats=trade.ats,
        brokers_broker=trade.brokers_broker,
    )


def _as_shown(security: Security, shown: feed.Trade) -> Security:
    """A public trade keeps what an import has left out, and the variable rate of its own day."""
    keeps_coupon = security.coupon is None or security.kind is CouponKind.VARIABLE
    return replace(
        security,
        description=security.description or shown.description,
        dated_date=security.dated_date or shown.dated_date,
        coupon=shown.coupon if keeps_coupon and shown.coupon is not None else security.coupon,
        maturity_date=security.maturity_date or shown.maturity_date,
    )


def _keeps_its_figures(
    context: DecisionContext,
    trade: Trade,
    shown: feed.Trade,
    coupon: Decimal | None,
    maturity: date | None,
) -> bool:
    """Only a correction of the trade, its coupon or its maturity prices a public trade again.

    Calls that were announced since were not known to those who traded.
    """
    earlier = context.state.trade(trade.control_number)
    return (
        shown.price is not None
        and shown.yield_ is not None
        and (shown.coupon or None, shown.maturity_date) == (coupon or None, maturity)
        and earlier is not None
        and _priced_from(earlier) == _priced_from(trade)
    )


def _priced_from(trade: Trade) -> tuple[object, ...]:
    figures = trade.price, trade.reported_yield, trade.concession_points, trade.flat
    return *figures, trade.traded.date(), trade.settlement_date


def _price_and_yield(
    trade: Trade, security: Security, call_notice_days: int
) -> tuple[Decimal | None, Decimal | None]:
    trade_date, reported = trade.traded.date(), trade.reported_yield
    settles = pricing_date(trade_date, trade.settlement_date, security)
    if trade.flat or settles is None:
        return trade.price, None if reported is None else round_yield(reported)
    security = pricing.with_call_on_notice(security, trade_date, settles, call_notice_days)
    if reported is not None:
        price = pricing.price_to_worst(security, settles, reported)
        if price and trade.concession_points:
            price = cut_price(price - trade.concession_points)
            return price, pricing.yield_to_worst(security, settles, price)
        return price, round_yield(reported)
    if trade.price is None:
        return None, None
    return trade.price, pricing.yield_to_worst(security, settles, trade.price)
