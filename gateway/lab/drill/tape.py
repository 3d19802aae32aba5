"""The seeded days that a drill publishes. No byte depends on a real clock."""

from datetime import date, datetime, time, timedelta

from msgspec.structs import replace

from gateway.lab.market import Market
from gateway.lab.market_feed import trade_of
from protocol import BusinessCalendar
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, encode

_FIRST_TRADE = time(9, 30)
_SECURITIES = 200


class Tape:
    """`lines[n]` is today's message number n, Open and Close included."""

    def __init__(self, seed: int, day: date) -> None:
        self._market = Market.invented(seed, day, securities=_SECURITIES, inter_dealer=0)
        self.past: dict[date, list[bytes]] = {}
        self._open(day)

    @property
    def last_trade(self) -> int:
        return len(self.lines) - 1 - self._closed

    def close(self) -> None:
        self.time, self._closed = CLOSE_TIME, True
        self.lines.append(encode(Close(len(self.lines), self.time)))

    def open_next_day(self) -> None:
        self.past[self.day] = self.lines
        self._open(BusinessCalendar().add(self.day, 1))

    def _open(self, day: date) -> None:
        self.day, self.time, self._closed = day, OPEN_TIME, False
        self.lines = [encode(Open(0, self.time))]
        self._invented = 0

    def invent(self, unknown_tags: tuple[tuple[int, str], ...] = ()) -> bytes:
        """Return the next trade's line, which is not public until it is given to `publish`."""
        self._invented += 1
        now = self._moment(self._invented)
        trade = trade_of(self._market.report(now), self._invented)
        return encode(replace(trade, unknown_tags=unknown_tags))

    def publish(self, lines: list[bytes]) -> range:
        first = len(self.lines)
        self.lines += lines
        self.time = self._moment(self.last_trade).time()
        return range(first, len(self.lines))

    def _moment(self, sequence: int) -> datetime:
        return datetime.combine(self.day, _FIRST_TRADE) + timedelta(seconds=sequence)
