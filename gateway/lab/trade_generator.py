"""What a market trades: each trade's security, dealers, par, price and time, drawn at random."""

from datetime import date, datetime, time, timedelta
from math import exp
from random import Random

from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.core import reference
from gateway.core.reference import CouponKind, Dealer, Security
from gateway.lab import distributions
from gateway.lab.distributions import Listing
from gateway.lab.trades import MASKED_OVER, Comparison, Side
from protocol import BusinessCalendar, is_valid_cusip

# Shares of new trades.
_SALES, _LATE, _AGENCY, _NTBC, _WEIGHTED, _NEW_ISSUE = 0.6, 0.01, 0.08, 0.14, 0.015, 0.06
_QSR = 0.1  # of inter-dealer trades, other than syndicate takedowns

_MOST_LISTINGS = 20_000
_MIN_YEARS_TO_REDEMPTION = 0.1  # any closer, and a tick of price is a wild swing in yield

# Times of day, in seconds. The 15-minute deadline holds only from 07:30 to 18:30, and a list-price
# sale is due by 21:00. These keep clear of each edge.
_FIRST_TRADE, _LAST_TRADE = 6 * 3600, 21 * 3600 - 1
_FIRST_LATE_TRADE, _LAST_LATE_TRADE = 7 * 3600 + 35 * 60, 18 * 3600 + 25 * 60
_LAST_LIST_PRICE_SALE = 20 * 3600
_LATE_AFTER_SECONDS, _MAX_PROMPT_DELAY_SECONDS = 20 * 60, 4 * 60


class TradeGenerator:
    """New issues are sold at their list price on `offering_day`, and not at all before it."""

    def __init__(
        self,
        random: Random,
        securities: list[Security],
        dealers: list[Dealer],
        calendar: BusinessCalendar,
        offering_day: date,
    ) -> None:
        self.traders = [dealer for dealer in dealers if not dealer.brokers_broker]
        if not self.traders:
            raise GatewayError("No dealer here trades with customers; import dealers first.")
        self.participants = sorted({dealer.participant for dealer in self.traders})
        self.ranked = [security for security in securities if _is_reportable(security)]
        random.shuffle(self.ranked)  # the first trade most
        self.offering_day = offering_day
        self.today = self._regular_settlement = date.min
        self._random = random
        self._calendar = calendar
        self._tradable: list[Security] = []
        self._offered: list[Security] = []
        self._listings: dict[str, Listing] = {}  # of the securities that have traded today
        self._midnight = datetime.min

    def start_day(self, day: date) -> None:
        if not self._calendar.is_business_day(day):
            following = self._calendar.on_or_after(day)
            raise GatewayError(f"{day} is not a business day; the next one is {following}.")
        settlement = self._calendar.add(day, 1)
        tradable, offered = [], []
        for security in self.ranked:
            settles = max(settlement, security.first_settlement_date or settlement)
            if distributions.years_to_redemption(security, settles) < _MIN_YEARS_TO_REDEMPTION:
                continue
            if day <= self.offering_day < (security.first_settlement_date or date.min):
                if day < self.offering_day:
                    continue  # to trade it now would make the offering day its second
                offered.append(security)
            tradable.append(security)
        if not tradable:
            raise GatewayError(
                f"No security can trade on {day}; import municipal bonds that mature later."
            )
        self.today, self._regular_settlement = day, settlement
        self._tradable, self._offered = tradable, offered
        self._listings, self._midnight = {}, datetime.combine(day, time())

    def _list(self, security: Security) -> Listing:
        if len(self._listings) == _MOST_LISTINGS:
            self._listings.clear()
        listing = Listing(security, self.today, self._regular_settlement)
        self._listings[security.cusip] = listing
        return listing

    def _dealer(self) -> Dealer:
        return self.traders[int(len(self.traders) * self._random.random() ** 1.5)]

    def _contra(self, dealer: Dealer) -> Dealer:
        """Draw another dealer, with another participant if the market has one."""
        while True:
            contra = self._dealer()
            apart = contra.participant != dealer.participant or len(self.participants) == 1
            if apart and contra is not dealer:
                return contra

    def trade(self, now: datetime, *, inter_dealer: bool) -> Side:
        """Draw a trade with a customer, or the seller's side of one between dealers."""
        random, chance = self._random, self._random.random
        clock = now.hour * 3600 + now.minute * 60 + now.second
        list_price = bool(self._offered) and clock < _LAST_LIST_PRICE_SALE and chance() < _NEW_ISSUE
        if list_price:
            security = random.choice(self._offered)
        else:
            security = self._tradable[int(len(self._tradable) * chance() ** 2.2)]
        listing = self._listings.get(security.cusip) or self._list(security)
        sale = inter_dealer or list_price or chance() < _SALES
        par = distributions.lot(random, security)
        negotiated = not (list_price or listing.is_variable)
        pay = chance() if negotiated and not inter_dealer else 1.0
        agency, ntbc = pay < _AGENCY, _AGENCY <= pay < _AGENCY + _NTBC

        percent = listing.fair_yield
        commission_rate = None
        if negotiated:
            percent += random.gauss(0, 0.012)
            margin = distributions.half_spread(random, par)
            if agency:  # the same margin, charged openly
                commission_rate = margin * min(listing.years, 4)
            elif not (ntbc or inter_dealer):
                percent += -margin if sale else margin

        second, late = self._time_of_trade(clock, may_be_late=not list_price)
        dealer, comparison = self._dealer(), None
        if inter_dealer:
            comparison = Comparison.QSR if chance() < _QSR else Comparison.BILATERAL
        price_mils, yield_mils = listing.quote(percent)
        return Side(
            dealer=dealer,
            contra=self._contra(dealer) if inter_dealer else None,
            comparison=Comparison.SYNDICATE if inter_dealer and list_price else comparison,
            security=security,
            sale=sale,
            traded=self._midnight + timedelta(0, second),
            settlement=listing.settlement,
            par=par,
            price_mils=price_mils,
            yield_mils=yield_mils,
            commission_rate=commission_rate,
            weighted_price=negotiated and not inter_dealer and chance() < _WEIGHTED,
            list_price=list_price,
            ntbc=ntbc,
            late=late,
        )

    def _time_of_trade(self, clock: int, *, may_be_late: bool) -> tuple[int, bool]:
        """Return the second of the day for a trade reported at `clock`, and whether it is late."""
        random = self._random
        may_be_late = may_be_late and clock - _LATE_AFTER_SECONDS >= _FIRST_LATE_TRADE
        if may_be_late and random.random() < _LATE:
            latest = min(clock - _LATE_AFTER_SECONDS, _LAST_LATE_TRADE)
            return max(latest - int(random.expovariate(1 / 1800)), _FIRST_LATE_TRADE), True
        delay = int(exp(random.normalvariate(2.2, 1.3)))
        second = clock - (delay if delay < _MAX_PROMPT_DELAY_SECONDS else _MAX_PROMPT_DELAY_SECONDS)
        if not _FIRST_TRADE <= second <= _LAST_TRADE:
            second = max(_FIRST_TRADE, min(second, _LAST_TRADE))
        return second, False

    def corrected(self, trade: Side) -> Side:
        """Change the price or the par, in a way that the feed shows."""
        random = self._random
        fixed_price = trade.list_price or trade.security.kind is CouponKind.VARIABLE
        if fixed_price or random.random() < 0.4:
            while (
                par := distributions.lot(random, trade.security)
            ) == trade.par or par > MASKED_OVER:
                pass
            return replace(trade, par=par)
        years = distributions.years_to_redemption(trade.security, trade.settlement)
        mils = random.randint(1, max(1, int(40 * min(years, 5))))
        return trade.moved(random.choice((-mils, mils)))


def _is_reportable(security: Security) -> bool:
    """Tell whether a plain customer report in this security would be clean."""
    return (
        security.market is reference.Market.MUNI
        and not security.deleted
        and security.kind is not CouponKind.DEFAULTED
        and is_valid_cusip(security.cusip)
    )
