"""A seeded municipal market: trade reports whose right outcome is known beforehand.

The same seed and the same calls give the same reports. Each participant's reports must reach the
gateway in the order in which they were made; between participants the order is free. A `Report`
says what it must cause. Memory does not grow with the number of reports.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from datetime import date, datetime
from itertools import count
from random import Random
from string import ascii_uppercase, digits
from typing import Self

from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.core.reference import Dealer, Security
from gateway.lab import distributions
from gateway.lab.inter_dealer import MatchTerms, PendingTrades
from gateway.lab.reports import Report
from gateway.lab.trade_generator import TradeGenerator
from gateway.lab.trades import CANCEL, INSTRUCT, MASKED_OVER, MODIFY, Comparison, Side
from gateway.lab.universe import MAX_PARTICIPANTS, invent_dealers, invent_securities
from protocol import BusinessCalendar
from protocol.business_days import OPEN_TIME
from protocol.feed import TransactionType

INTER_DEALER = 1 / 3  # of new trades
DISTINCT = 65_536  # a market's predicted line differs from this many before it

# Shares of the reports that do not follow up an inter-dealer side.
_MODIFIED, _CANCELLED = 0.02, 0.008

_CORRECTABLE_TRADES = 512  # how many recent trades are remembered; the rest stand as reported
_OTHER_PARS = 8  # tried for a line that would repeat, before its price is moved


class Market:
    """Securities and dealers, and their trades.

    `inter_dealer` is the share of trades that are between dealers. At 0, each report has one answer
    and one line. A market with a single dealer has only customer trades. List-price sales need an
    `offering_day`, before which nobody has traded the new issues.
    """

    def __init__(
        self,
        seed: int,
        securities: list[Security],
        dealers: list[Dealer],
        *,
        inter_dealer: float = INTER_DEALER,
        calendar: BusinessCalendar | None = None,
        offering_day: date = date.min,
    ) -> None:
        if not 0 <= inter_dealer <= 1:
            raise GatewayError("The share of inter-dealer trades must be from 0 to 1.")
        self.securities = securities
        self.dealers = dealers
        self._seed = seed
        self._calendar = calendar = calendar or BusinessCalendar()
        self._random = Random(f"trades {seed}")
        self._generator = TradeGenerator(self._random, securities, dealers, calendar, offering_day)
        self.participants = self._generator.participants
        self._inter_dealer = inter_dealer if len(self._generator.traders) > 1 else 0
        self._prefix = _base_36(seed, 6)
        self._serial = self._sides_today = self.trades_today = 0
        self._renumbered = False
        self._recent: list[Side] = []
        self._pending = PendingTrades(self._random, self._reference, self._numbered)
        self._lines: set[int] = set()  # hashes, which are a tenth of the size
        self._line_order: deque[int] = deque()

    @classmethod
    def invented(
        cls,
        seed: int,
        day: date,
        *,
        securities: int = 2000,
        participants: int = 4,
        inter_dealer: float = INTER_DEALER,
    ) -> Self:
        """Return a market of invented securities and dealers, which trade from `day` on."""
        if securities < 1 or not 1 <= participants <= MAX_PARTICIPANTS:
            raise GatewayError(
                f"A market needs at least one security and 1 to {MAX_PARTICIPANTS} participants."
            )
        bonds = invent_securities(seed, day, securities)
        dealers = invent_dealers(seed, participants)
        offering_day = BusinessCalendar().on_or_after(day)
        return cls(seed, bonds, dealers, inter_dealer=inter_dealer, offering_day=offering_day)

    def part(self, index: int, of: int) -> Self:
        """Return one of several markets that share this one out, for a process each.

        Parts have no participant, security or reference in common. So they cannot disturb each
        other's matches, and a line's CUSIP tells which part caused it.
        """
        most = min(len(self.participants), len(self._generator.ranked), 36**2)
        if not 0 <= index < of <= most:
            raise GatewayError(
                f"This market has no part {index + 1} of {of}: it divides into at most {most}, "
                "as each part needs a participant and a security of its own."
            )
        own = set(self.participants[index::of])
        dealers = [dealer for dealer in self.dealers if dealer.participant in own]
        return type(
            self
        )(
            self._seed + (index + 1) * 36**4,  # the two leading characters of each reference
            self._generator.ranked[index::of],
            dealers,
            inter_dealer=self._inter_dealer,
            calendar=self._calendar,
            offering_day=self._generator.offering_day,
        )

    def renumber(self, number: int) -> None:
        """Count references on from `number`, so that one seed can be run twice on a site.

        Given the time in microseconds, they lie above those of any run before. The trades stay.
        """
        high, self._serial = divmod(number, 2**39)
        self._prefix = self._prefix[:2] + _base_36(high, 4)
        self._renumbered = True

    def avoid(self, terms: Iterable[MatchTerms]) -> None:
        """Make no trade that could match these sides, which a run that was cut off has left."""
        self._pending.avoid(terms)

    def report(self, now: datetime) -> Report:
        """Return the next report, to be received at `now` (naive Eastern) or minutes after.

        If `now` jumps by minutes, the trades that were under way are left unmatched: see `finish`.
        """
        self._advance_to(now)
        return self._pending.follow_up(now) or self._correction(now) or self._instruct(now)

    def finish(self, now: datetime) -> Iterator[Report]:
        """Yield, ahead of their time, the reports that inter-dealer trades have still to send."""
        self._advance_to(now)
        while report := self._pending.follow_up(now, early=True):
            yield report

    def unmatched(self, now: datetime) -> Report:
        """Return an inter-dealer side that nothing will match, for the store's benchmark."""
        self._advance_to(now)
        side = self._generator.trade(now, inter_dealer=True)
        return self._pending.unmatched(replace(side, comparison=Comparison.BILATERAL), now)

    def day(self, day: date, trades: int = 70_000) -> Iterator[Report]:
        """Yield all the reports of `trades` trades, corrections too, in the order they are due."""
        self._advance_to(datetime.combine(day, OPEN_TIME))
        for now in distributions.arrivals(self._random, day, trades):
            if (due := self._pending.next_due()) and due <= now:
                yield from self._follow_ups(now)
            while report := self._correction(now):
                yield report
            yield self._instruct(now)
        yield from self._follow_ups(datetime.max)

    def _follow_ups(self, until: datetime) -> Iterator[Report]:
        while (due := self._pending.next_due()) and due <= until:
            if report := self._pending.follow_up(due):
                yield report

    def _advance_to(self, now: datetime) -> None:
        if now.time() < OPEN_TIME:
            raise GatewayError(f"Nothing trades at {now:%H:%M}; move the clock past 06:00.")
        if (day := now.date()) == self._generator.today:
            return
        self._generator.start_day(day)
        # Only today's trades are corrected, so a correction never meets an unmasked par.
        self._recent.clear()
        self._sides_today = self.trades_today = 0
        self._pending.start_day(day)
        # The date leads the serial, so a seed can be used again on a later day of the same site.
        if not self._renumbered:
            self._serial = max(self._serial, (day - date(2000, 1, 1)).days << 24)

    def _reference(self) -> str:
        self._serial += 1
        return f"{self._prefix}{self._serial:010X}"

    def _numbered(self, side: Side) -> Side:
        self._sides_today += 1
        return replace(side, xref=self._reference(), number=self._sides_today)

    def _instruct(self, now: datetime) -> Report:
        self.trades_today += 1
        trade = self._generator.trade(now, inter_dealer=self._random.random() < self._inter_dealer)
        if trade.contra and not self._pending.is_free_for(trade):
            trade = self._generator.trade(now, inter_dealer=False)
        if not self._claim(trade, INSTRUCT):
            trade = self._distinct(trade)
        if trade.contra and trade.comparison is not Comparison.QSR:
            return self._pending.begin(trade, now)
        trade = self._numbered(trade)
        if len(self._recent) < _CORRECTABLE_TRADES:
            self._recent.append(trade)
        else:
            self._recent[self._random.randrange(_CORRECTABLE_TRADES)] = trade
        return Report(now, trade, INSTRUCT, self._reference())

    def _distinct(self, trade: Side) -> Side:
        """Alter a new trade whose line would be a repeat, until it is not."""
        for tries in count(1):
            if tries > _OTHER_PARS:
                trade = trade.moved(self._random.randint(1, tries))
            else:
                other = replace(trade, par=distributions.lot(self._random, trade.security))
                if other.contra is None or self._pending.is_free_for(other):
                    trade = other
            if self._claim(trade, INSTRUCT):
                break
        return trade

    def _claim(self, trade: Side, action: TransactionType) -> bool:
        """Remember what a line shows, unless it would repeat a recent one."""
        par = 0 if trade.par > MASKED_OVER else trade.par
        cusip = trade.security.cusip
        key = hash((action, trade.trade_type, cusip, trade.traded, par, trade.net_mils))
        if key in self._lines:
            return False
        self._lines.add(key)
        self._line_order.append(key)
        if len(self._line_order) > DISTINCT + DISTINCT // 64:  # a match's line comes a little later
            self._lines.remove(self._line_order.popleft())
        return True

    def _correction(self, now: datetime) -> Report | None:
        draw = self._random.random()
        if draw >= _MODIFIED + _CANCELLED or not self._recent:
            return None
        index = self._random.randrange(len(self._recent))
        trade = self._recent[index]
        if trade.traded > now:  # the caller's clock stepped back
            return None
        action = CANCEL if draw < _CANCELLED else MODIFY
        if action is MODIFY:
            if trade.contra:  # a locked-in trade can be cancelled, but its terms are frozen
                return None
            trade = self._generator.corrected(trade)
        if not self._claim(trade, action):
            return None
        if action is CANCEL:
            del self._recent[index]
        else:
            self._recent[index] = trade
        return Report(now, trade, action, self._reference())


def _base_36(number: int, places: int) -> str:
    alphabet = digits + ascii_uppercase
    return "".join(alphabet[number // 36**place % 36] for place in reversed(range(places)))
