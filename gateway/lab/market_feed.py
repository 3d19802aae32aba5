"""The feed that a gateway publishes for a market's reports, worked out without the gateway.

The sequencer spends its time on checks, matching, replies and the store, and a market knows how
all those end. The tests hold these lines to the real sequencer's, byte for byte.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from decimal import Decimal
from functools import lru_cache

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.context import before_first_number
from gateway.core.policy import Policy
from gateway.core.rtrs.dissemination import MASK_ABOVE, MASKED_BUSINESS_DAYS, is_when_issued
from gateway.lab.reports import Report
from gateway.lab.trades import CANCEL, INSTRUCT, Side
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, Trade, TransactionType, encode

_POLICY = Policy()
_MIL = Decimal("0.001")
_par = lru_cache(1024)(Decimal)  # the encoder looks a par up, and a Decimal remembers its hash


class MarketFeed:
    """Give it each business day in turn, since a large par is unmasked on a later one."""

    def __init__(self) -> None:
        self._masked: dict[date, dict[str, Trade]] = {}  # with their pars, by trade date

    def day(self, day: date, reports: Iterable[Report]) -> Iterator[bytes]:
        """Yield the day's lines, from Open to Close."""
        yield encode(Open(sequence := 0, OPEN_TIME))
        for trade in self._unmasked_on(day):
            yield encode(replace(trade, sequence=(sequence := sequence + 1)))
        masked = self._masked[day] = {}
        for report in reports:
            if report.publishes:
                trade = trade_of(report, sequence := sequence + 1)
                if trade.par is None and report.action is not CANCEL:
                    masked[trade.control_number] = replace(trade, par=Decimal(report.side.par))
                elif report.action is not INSTRUCT:
                    masked.pop(trade.control_number, None)
                yield encode(trade)
        yield encode(Close(sequence + 1, CLOSE_TIME))

    def masked_pars(self, day: date) -> dict[str, Decimal]:
        """Return the pars that the day just played has left masked, by control number."""
        return {number: trade.par for number, trade in self._masked[day].items() if trade.par}

    def _unmasked_on(self, day: date) -> Iterator[Trade]:
        masked = self._masked.pop(_POLICY.calendar.add(day, -MASKED_BUSINESS_DAYS), {})
        for _, trade in sorted(masked.items()):
            yield replace(
                trade,
                transaction_type=TransactionType.MSRB_MODIFY,
                publish_date=day,
                publish_time=OPEN_TIME,
            )


def trade_of(report: Report, sequence: int) -> Trade:
    """Return the message of a report that publishes one, about an invented security."""
    side = report.side
    security, day = side.security, side.traded.date()
    price = side.net_mils * _MIL
    return Trade(
        sequence=sequence,
        control_number=str(before_first_number(day) + side.number),
        trade_type=side.trade_type,
        transaction_type=report.transaction_type,
        cusip=security.cusip,
        description=security.description,
        dated_date=security.dated_date,
        coupon=security.coupon or None,
        maturity_date=security.maturity_date,
        when_issued=is_when_issued(day, side.settlement, security),
        trade_date=day,
        trade_time=side.traded.time(),
        settlement_date=side.settlement,
        par=None if side.par > MASK_ABOVE else _par(side.par),
        price=price,
        yield_=_yield(side, price),
        weighted_price=side.weighted_price,
        list_or_takedown=side.list_price,
        publish_date=day,
        publish_time=report.due.time(),
        version=_POLICY.feed_version,
        ntbc=side.ntbc,
    )


def _yield(side: Side, price: Decimal) -> Decimal | None:
    if side.yield_mils is not None and side.commission_rate is None:
        return side.yield_mils * _MIL
    security = pricing.with_call_on_notice(side.security, side.traded.date(), side.settlement)
    return pricing.yield_to_worst(security, side.settlement, price)
