"""The feed shows the difference between what was public and what now should be.

No difference, no message: correcting a capacity, or a par that stays masked, publishes nothing.
"""

from datetime import date
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.effects import PublicationStored
from gateway.core.records import Published, Trade
from gateway.core.reference import CouponKind, Security
from gateway.core.state import Counter
from gateway.core.turn import Turn
from protocol import feed
from protocol.feed import TransactionType

# Subscription specification, Appendix A.
MASK_ABOVE = 5_000_000
_MASKED_BUSINESS_DAYS = 5
_ASSUMED_SETTLEMENT_BUSINESS_DAYS = 15
_PRICE_LIMIT = 10_000
_YIELD_LIMIT = 1_000

_MILL = Decimal("0.001")


def pricing_date(trade_date: date, settlement_date: date | None, security: Security) -> date | None:
    """Return the day to price to. An assumed settlement date is a guess, so it is never used."""
    first = security.first_settlement_date
    return settlement_date or (first if first and first >= trade_date else None)


def cut_price(price: Decimal) -> Decimal:
    return price.quantize(_MILL, ROUND_DOWN)


def round_yield(yield_: Decimal) -> Decimal:
    return yield_.quantize(_MILL, ROUND_HALF_UP) + 0  # the sum turns -0.000 into 0.000


def revise(turn: Turn, control_number: int) -> None:
    """Publish what the gateway itself has changed in a trade, such as its mask."""
    trade = turn.state.trade(control_number)
    assert trade is not None
    publish(turn, trade, turn.state.published(control_number), TransactionType.MSRB_MODIFY)


def republish(turn: Turn, control_number: int | None) -> None:
    if control_number is None:
        turn.set(Counter.REPUBLISHED_IMPORT, turn.counter(Counter.IMPORT_COMPLETE))
    else:
        turn.set(Counter.REPUBLISHED_TRADE, control_number)
        revise(turn, control_number)


def publish(
    turn: Turn,
    trade: Trade,
    before: Published | None,
    change: TransactionType = TransactionType.MODIFY,
) -> None:
    shown = _decode(before.line) if before and before.visible else None
    if not trade.publishable:
        if before and shown:
            line = feed.encode(_stamp(turn, shown, TransactionType.CANCEL))
            turn.publish(line)
            gone = replace(before, line=line, visible=False, unmask_on=None, awaits_cusip=None)
            turn.emit(PublicationStored(gone))
        return

    unmasked = before is not None and before.unmasked
    unmask_on = None
    if trade.par > MASK_ABOVE and not unmasked:
        due = turn.policy.calendar.add(trade.traded.date(), _MASKED_BUSINESS_DAYS)
        unmasked = due <= turn.now.date()
        unmask_on = None if unmasked else due

    message = _message(turn, trade, change if shown else TransactionType.INSTRUCT, unmask_on)
    line = feed.encode(message)
    if before and shown and line == feed.encode(_stamp(turn, shown, change)):
        line = before.line
    else:
        turn.publish(line)
    after = Published(
        control_number=trade.control_number,
        trade_date=message.trade_date,
        line=line,
        visible=True,
        unmask_on=unmask_on,
        unmasked=unmasked,
        awaits_cusip=trade.cusip if _lacks_security_data(turn, trade, message) else None,
    )
    if after != before:
        turn.emit(PublicationStored(after))


def _lacks_security_data(turn: Turn, trade: Trade, shown: feed.Trade) -> bool:
    if not (shown.description and shown.dated_date and shown.maturity_date):
        return True
    if shown.coupon is not None and shown.price is not None and shown.yield_ is not None:
        return False
    security = turn.state.security(trade.cusip)
    has_no_yield = trade.flat or (security is not None and security.kind is CouponKind.VARIABLE)
    return shown.coupon is None or not has_no_yield


def _decode(line: bytes) -> feed.Trade:
    message = feed.decode(line)
    assert isinstance(message, feed.Trade)
    return message


def _stamp(turn: Turn, message: feed.Trade, kind: TransactionType) -> feed.Trade:
    """Return an earlier message as it would be sent now."""
    return replace(
        message,
        sequence=turn.next_sequence(),
        transaction_type=kind,
        publish_date=turn.now.date(),
        publish_time=turn.now.time(),
        version=turn.policy.feed_version,
    )


def _message(turn: Turn, trade: Trade, kind: TransactionType, unmask_on: date | None) -> feed.Trade:
    security = turn.state.security(trade.cusip) or Security(trade.cusip)
    trade_date, first = trade.traded.date(), security.first_settlement_date
    assumed = None
    if trade.settlement_date is None:
        assumed = turn.policy.calendar.add(trade_date, _ASSUMED_SETTLEMENT_BUSINESS_DAYS)
    price, yield_ = _price_and_yield(trade, security)
    return feed.Trade(
        sequence=turn.next_sequence(),
        control_number=str(trade.control_number),
        trade_type=trade.trade_type,
        transaction_type=kind,
        cusip=trade.cusip,
        description=security.description,
        dated_date=security.dated_date,
        coupon=security.coupon and security.coupon.quantize(_MILL, ROUND_HALF_UP),
        maturity_date=security.maturity_date,
        when_issued=assumed is not None or (first is not None and trade_date <= first),
        assumed_settlement_date=assumed,
        trade_date=trade_date,
        trade_time=trade.traded.time(),
        settlement_date=trade.settlement_date,
        par=None if unmask_on else trade.par,
        price=price if price is not None and 0 < price < _PRICE_LIMIT else None,
        yield_=yield_ if yield_ is not None and abs(yield_) < _YIELD_LIMIT else None,
        weighted_price=trade.weighted_price,
        list_or_takedown=trade.list_or_takedown,
        publish_date=turn.now.date(),
        publish_time=turn.now.time(),
        version=turn.policy.feed_version,
        price_unverified=trade.price_unverified,
        ntbc=trade.ntbc,
        ats=trade.ats,
        brokers_broker=trade.brokers_broker,
    )


def _price_and_yield(trade: Trade, security: Security) -> tuple[Decimal | None, Decimal | None]:
    if trade.flat:
        return trade.price, None
    settles = pricing_date(trade.traded.date(), trade.settlement_date, security)
    if trade.reported_yield is not None:
        price = pricing.price_to_worst(security, settles, trade.reported_yield) if settles else None
        if price and settles and trade.concession_points:
            price = cut_price(price - trade.concession_points)
            return price, pricing.yield_to_worst(security, settles, price)
        return price, round_yield(trade.reported_yield)
    if trade.price is None or settles is None:
        return trade.price, None
    return trade.price, pricing.yield_to_worst(security, settles, trade.price)
