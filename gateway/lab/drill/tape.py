"""The seeded days that a drill publishes. No byte depends on a real clock."""

from datetime import date, datetime, time, timedelta

from msgspec.structs import asdict

from gateway.core.pricing import yield_to_worst
from gateway.lab.market import Market
from protocol import BusinessCalendar
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, Trade, encode

_FIRST_TRADE = time(9, 30)
_SECURITIES = 200


class Tape:
    """`lines[n]` is today's message number n, Open and Close included."""

    def __init__(self, seed: int, day: date) -> None:
        self._market = Market.invented(seed, day, securities=_SECURITIES, inter_dealer=0)
        self._securities = {security.cusip: security for security in self._market.securities}
        self._control_numbers: dict[tuple[str, str | None], str] = {}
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
        report = self._market.report(now)
        shown, message = report.shown, report.message
        assert shown and shown.price is not None and message.settlement_date
        security = self._securities[shown.cusip]
        settlement = date.fromisoformat(message.settlement_date)
        control_number = self._control_numbers.setdefault(
            (report.participant, message.xref), f"{self.day:%Y%m%d}{self._invented:08}"
        )
        trade = Trade(
            **asdict(shown),
            sequence=self._invented,
            control_number=control_number,
            description=security.description,
            dated_date=security.dated_date,
            coupon=security.coupon,
            maturity_date=security.maturity_date,
            when_issued=shown.trade_date <= (security.first_settlement_date or date.min),
            settlement_date=settlement,
            yield_=yield_to_worst(security, settlement, shown.price),
            publish_date=self.day,
            publish_time=now.time(),
            version="1.10",
            unknown_tags=unknown_tags,
        )
        return encode(trade)

    def publish(self, lines: list[bytes]) -> range:
        first = len(self.lines)
        self.lines += lines
        self.time = self._moment(self.last_trade).time()
        return range(first, len(self.lines))

    def _moment(self, sequence: int) -> datetime:
        return datetime.combine(self.day, _FIRST_TRADE) + timedelta(seconds=sequence)
