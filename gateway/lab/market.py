"""A seeded municipal market: trade reports whose right outcome is known beforehand.

The same seed and the same calls give the same reports. Each participant's reports must reach the
gateway in the order in which they were made; between participants the order is free.
"""

from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from random import Random
from string import ascii_uppercase, digits
from typing import Self

from msgspec.structs import replace

from gateway.core import reference
from gateway.core.reference import CouponKind, Dealer, Security
from gateway.errors import GatewayError
from gateway.lab import flow
from gateway.lab.reports import MASKED_OVER, CustomerTrade, Report, Shown
from gateway.lab.universe import MAX_PARTICIPANTS, invent_dealers, invent_securities
from protocol import BusinessCalendar, is_valid_cusip
from protocol.business_days import OPEN_TIME
from protocol.feed import TransactionType

__all__ = ["Market", "Report", "Shown"]

# Shares of all reports.
_MODIFIED, _CANCELLED = 0.02, 0.008
# Shares of new trades.
_SALES, _LATE, _AGENCY, _NTBC, _WEIGHTED, _NEW_ISSUE = 0.6, 0.01, 0.08, 0.14, 0.015, 0.06

_CORRECTABLE_TRADES = 512  # how many recent trades are remembered; the rest stand as reported
_MIN_YEARS_TO_REDEMPTION = 0.1  # any closer, and a tick of price is a wild swing in yield

# Times of day, in seconds. The 15-minute deadline holds only from 07:30 to 18:30, and a list-price
# sale is due by 21:00. These keep clear of each edge.
_FIRST_TRADE, _LAST_TRADE = 6 * 3600, 21 * 3600 - 1
_FIRST_LATE_TRADE, _LAST_LATE_TRADE = 7 * 3600 + 35 * 60, 18 * 3600 + 25 * 60
_LAST_LIST_PRICE_SALE = 20 * 3600
_LATE_AFTER_SECONDS, _MAX_PROMPT_DELAY_SECONDS = 20 * 60, 4 * 60


class Market:
    """Invented securities and dealers, and their customer trades from `day` on."""

    def __init__(
        self,
        seed: int,
        day: date,
        *,
        securities: int = 2000,
        participants: int = 4,
        calendar: BusinessCalendar | None = None,
    ) -> None:
        if securities < 1 or not 1 <= participants <= MAX_PARTICIPANTS:
            raise GatewayError(
                f"A market needs at least one security and 1 to {MAX_PARTICIPANTS} participants."
            )
        bonds = invent_securities(seed, day, securities)
        self._set_up(seed, bonds, invent_dealers(seed, participants), calendar)
        self._offering_day = self._calendar.on_or_after(day)

    @classmethod
    def over(
        cls,
        seed: int,
        securities: Iterable[Security],
        dealers: Iterable[Dealer],
        *,
        calendar: BusinessCalendar | None = None,
    ) -> Self:
        """Trade a site's own reference data.

        There are no list-price sales, since others may have traded a new issue already.
        """
        market = cls.__new__(cls)
        market._set_up(seed, list(securities), list(dealers), calendar)
        return market

    def _set_up(
        self,
        seed: int,
        securities: list[Security],
        dealers: list[Dealer],
        calendar: BusinessCalendar | None,
    ) -> None:
        self.securities = securities
        self.dealers = dealers
        self._traders = [dealer for dealer in dealers if not dealer.brokers_broker]
        if not self._traders:
            raise GatewayError("No dealer here trades with customers; import dealers first.")
        self.participants = sorted({dealer.participant for dealer in self._traders})
        self._calendar = calendar or BusinessCalendar()
        self._random = Random(f"trades {seed}")
        self._ranked = [security for security in securities if _is_reportable(security)]
        self._random.shuffle(self._ranked)
        alphabet = digits + ascii_uppercase
        self._prefix = "".join(alphabet[seed // 36**place % 36] for place in range(5, -1, -1))
        self._serial = 0
        self._offering_day = date.min
        self._today = self._regular_settlement = date.min
        self._tradable: list[Security] = []
        self._offered: list[Security] = []
        self._recent: list[CustomerTrade] = []

    def report(self, now: datetime) -> Report:
        """Return the next report, to be received at `now` (naive Eastern) or minutes after."""
        if now.time() < OPEN_TIME:
            raise GatewayError(f"Nothing trades at {now:%H:%M}; move the clock past 06:00.")
        if now.date() != self._today:
            self._start_day(now.date())
        return self._correction(now) or self._instruct(now)

    def day(self, day: date, trades: int = 70_000) -> Iterator[Report]:
        """Yield `trades` Instructs, with corrections among them, in the order they are due."""
        for now in flow.arrivals(self._random, day, trades):
            while True:
                report = self.report(now)
                yield report
                if report.shown.transaction_type is TransactionType.INSTRUCT:
                    break

    def _start_day(self, day: date) -> None:
        if not self._calendar.is_business_day(day):
            following = self._calendar.on_or_after(day)
            raise GatewayError(f"{day} is not a business day; the next one is {following}.")
        settlement = self._calendar.add(day, 1)
        tradable, offered = [], []
        for security in self._ranked:
            settles = max(settlement, security.first_settlement_date or settlement)
            if flow.years_to_redemption(security, settles) < _MIN_YEARS_TO_REDEMPTION:
                continue
            if day <= self._offering_day < (security.first_settlement_date or date.min):
                if day < self._offering_day:
                    continue  # to trade it now would make the offering day its second
                offered.append(security)
            tradable.append(security)
        if not tradable:
            raise GatewayError(
                f"No security can trade on {day}; import municipal bonds that mature later."
            )
        self._today, self._regular_settlement = day, settlement
        self._tradable, self._offered = tradable, offered
        # Only today's trades are corrected, so a correction never meets an unmasked par.
        self._recent.clear()
        # The date leads the serial, so a seed can be used again on a later day of the same site.
        self._serial = max(self._serial, (day - date(2000, 1, 1)).days << 24)

    def _reference(self) -> str:
        self._serial += 1
        return f"{self._prefix}{self._serial:010X}"

    def _instruct(self, now: datetime) -> Report:
        trade = self._trade(now)
        if len(self._recent) < _CORRECTABLE_TRADES:
            self._recent.append(trade)
        else:
            self._recent[self._random.randrange(_CORRECTABLE_TRADES)] = trade
        return trade.report(TransactionType.INSTRUCT, self._reference(), now)

    def _trade(self, now: datetime) -> CustomerTrade:
        random, chance = self._random, self._random.random
        clock = now.hour * 3600 + now.minute * 60 + now.second
        list_price = bool(self._offered) and clock < _LAST_LIST_PRICE_SALE and chance() < _NEW_ISSUE
        if list_price:
            security = random.choice(self._offered)
        else:
            security = self._tradable[int(len(self._tradable) * chance() ** 2.2)]
        settlement = max(self._regular_settlement, security.first_settlement_date or date.min)
        sale = list_price or chance() < _SALES
        par = flow.lot(random, security)
        negotiated = not list_price and security.kind is not CouponKind.VARIABLE
        pay = chance() if negotiated else 1.0
        agency, ntbc = pay < _AGENCY, _AGENCY <= pay < _AGENCY + _NTBC

        percent = flow.fair_yield(security, self._today)
        commission_rate = None
        if negotiated:
            percent += random.gauss(0, 0.012)
            margin = flow.half_spread(random, par)
            if agency:  # the same margin, charged openly
                years = flow.years_to_redemption(security, settlement)
                commission_rate = margin * min(years, 4)
            elif not ntbc:
                percent += -margin if sale else margin

        second, late = self._time_of_trade(clock, may_be_late=not list_price)
        return CustomerTrade(
            dealer=self._traders[int(len(self._traders) * chance() ** 1.5)],
            xref=self._reference(),
            security=security,
            sale=sale,
            traded=datetime.combine(self._today, time()) + timedelta(seconds=second),
            settlement=settlement,
            par=par,
            price_mils=flow.price_mils(security, settlement, percent),
            commission_rate=commission_rate,
            weighted_price=negotiated and chance() < _WEIGHTED,
            list_price=list_price,
            ntbc=ntbc,
            late=late,
        )

    def _time_of_trade(self, clock: int, *, may_be_late: bool) -> tuple[int, bool]:
        """Return the second of the day for a trade reported at `clock`, and whether it is late."""
        random = self._random
        latest = min(clock - _LATE_AFTER_SECONDS, _LAST_LATE_TRADE)
        if may_be_late and latest >= _FIRST_LATE_TRADE and random.random() < _LATE:
            return max(latest - int(random.expovariate(1 / 1800)), _FIRST_LATE_TRADE), True
        delay = min(int(random.lognormvariate(2.2, 1.3)), _MAX_PROMPT_DELAY_SECONDS)
        return max(_FIRST_TRADE, min(clock - delay, _LAST_TRADE)), False

    def _correction(self, now: datetime) -> Report | None:
        draw = self._random.random()
        if draw >= _MODIFIED + _CANCELLED or not self._recent:
            return None
        index = self._random.randrange(len(self._recent))
        trade = self._recent[index]
        if trade.traded > now:  # the caller's clock stepped back
            return None
        if draw < _CANCELLED:
            del self._recent[index]
            return trade.report(TransactionType.CANCEL, self._reference(), now)
        trade = self._recent[index] = self._corrected(trade)
        return trade.report(TransactionType.MODIFY, self._reference(), now)

    def _corrected(self, trade: CustomerTrade) -> CustomerTrade:
        """Change the price or the par, in a way that the feed shows."""
        random = self._random
        fixed_price = trade.list_price or trade.security.kind is CouponKind.VARIABLE
        if fixed_price or random.random() < 0.4:
            while (par := flow.lot(random, trade.security)) == trade.par or par > MASKED_OVER:
                pass
            return replace(trade, par=par)
        years = flow.years_to_redemption(trade.security, trade.settlement)
        mils = random.randint(1, max(1, int(40 * min(years, 5))))
        return replace(trade, price_mils=trade.price_mils + random.choice((-mils, mils)))


def _is_reportable(security: Security) -> bool:
    """Tell whether a plain customer report in this security would be clean."""
    return (
        security.market is reference.Market.MUNI
        and not security.deleted
        and security.kind is not CouponKind.DEFAULTED
        and is_valid_cusip(security.cusip)
    )
