"""What a fake feed has published, and its answers to requests. It has no I/O and no real clock.

Where the specification is silent, it chooses as the gateway does: see docs/feed/feed.md.
"""

from collections.abc import Mapping
from datetime import date, datetime, time, timedelta

from feedhandler.testing.trades import CALENDAR, changed, make_trade
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import (
    Close,
    ErrorKind,
    ErrorMessage,
    Open,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    TransactionType,
    encode,
)
from protocol.feed.web import (
    Page,
    encode_failure,
    encode_page,
    requested_day,
    requested_sequences,
)

_TRADING_STARTS = time(10)
_LAST_SECOND = time(20, 59, 59)

Answer = tuple[int, bytes]  # an HTTP status and a body


def failure(status: int) -> Answer:
    return status, encode_failure(status)


class Source:
    """Each method that publishes adds one line to `lines`, or raises and changes nothing."""

    def __init__(self, day: date | str, batch_size: int) -> None:
        if type(batch_size) is not int or batch_size < 1:
            raise ValueError(f"batch_size is a whole number from 1 up, not {batch_size!r}.")
        self._batch_size = batch_size
        self._first_day = _business_day(day)
        self._days: dict[date, list[bytes]] = {}
        self._latest: dict[str, Trade] = {}  # by control number
        self._open(self._first_day)

    def _open(self, day: date) -> None:
        self.day, self.clock, self._closed = day, _TRADING_STARTS, False
        self.lines = self._days[day] = [encode(Open(0, OPEN_TIME))]

    def open_day(self, day: date | str | None) -> None:
        if not self._closed:
            raise RuntimeError(f"{self.day} is still open: call close_day() first.")
        day = CALENDAR.add(self.day, 1) if day is None else _business_day(day)
        if day <= self.day:
            raise ValueError(f"The feed has reached {self.day}: open a later day than {day}.")
        # A subscriber waits for the replay file of every business day, so none may be left out.
        while (between := CALENDAR.add(self.day, 1)) < day:
            self._open(between)
            self.close_day()
        self._open(day)

    def close_day(self) -> None:
        self._require_open()
        self.lines.append(encode(Close(len(self.lines), CLOSE_TIME)))
        self.clock, self._closed = CLOSE_TIME, True

    def publish(self, trade: Trade | None, fields: Mapping[str, object]) -> Trade:
        if trade is None:
            number = f"{self.day:%Y%m%d}{len(self.lines):08}"
            now = {"trade_date": self.day, "trade_time": fields.get("publish_time", self._next())}
            trade = make_trade(**{"control_number": number, **now, **fields})
        trade = changed(_trade(trade), fields)
        is_new = trade.transaction_type is TransactionType.INSTRUCT
        if is_new and trade.control_number in self._latest:
            raise ValueError(
                f"Trade {trade.control_number} is published already: "
                "call correct() to change it, or make_trade() for another."
            )
        return self._append(trade, fields)

    def amend(self, trade: Trade, kind: TransactionType, fields: Mapping[str, object]) -> Trade:
        number = _trade(trade).control_number
        if (latest := self._latest.get(number)) is None:
            raise ValueError(f"This feed has not published trade {number}: publish() it first.")
        if latest.transaction_type is TransactionType.CANCEL:
            raise ValueError(f"Trade {number} is cancelled: publish() a new one.")
        if "control_number" in fields:
            raise TypeError("A trade keeps its control_number: cancel() it, and publish() another.")
        return self.publish(latest, {"transaction_type": kind, **fields})

    def _append(self, trade: Trade, fields: Mapping[str, object]) -> Trade:
        self._require_open()
        if given := sorted({"sequence", "publish_date"} & set(fields)):
            raise TypeError(f"The feed sets {given[0]}: leave it out.")
        if trade.trade_date > self.day:
            raise ValueError(
                f"A trade of {trade.trade_date} cannot be published on {self.day}: "
                "give an earlier trade_date, or open that day."
            )
        traded = trade.trade_time if trade.trade_date == self.day else time.min
        at = trade.publish_time if "publish_time" in fields else max(self._next(), traded)
        earliest = self.clock if len(self.lines) > 1 else OPEN_TIME
        if not earliest <= at < CLOSE_TIME:
            raise ValueError(
                f"The feed cannot publish at {at}: give a time from {earliest} to {_LAST_SECOND}."
            )
        stamps = {"sequence": len(self.lines), "publish_date": self.day, "publish_time": at}
        self._latest[trade.control_number] = trade = changed(trade, stamps)
        self.lines.append(encode(trade))
        self.clock = at
        return trade

    def _next(self) -> time:
        later = datetime.combine(self.day, self.clock) + timedelta(seconds=1)
        return min(later.time(), _LAST_SECOND)

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError(f"{self.day} is closed: call open_day() first.")

    def error(self, kind: ErrorKind) -> bytes:
        return encode(ErrorMessage(self.clock, kind))

    def snapshot(self, request: SnapshotRequest) -> bytes:
        """The answer of "Snapshot Requests": today's trades alone, and one batch at most."""
        last_trade = len(self.lines) - 1 - self._closed
        first = max(request.start, 1)
        last = min(request.end, last_trade, first + self._batch_size - 1)
        if last < first:
            return self.error(ErrorKind.INVALID_SEQUENCE)
        end = encode(SnapshotEnd(self.clock, last, last < last_trade))
        return b"".join([encode(SnapshotBegin(self.clock)), *self.lines[first : last + 1], end])

    def get_next(self, query: Mapping[str, str]) -> Answer:
        if (asked := requested_sequences(query)) is None:
            return failure(400)
        wanted, size = range(len(self.lines))[asked], self._batch_size
        records = [(number, self.lines[number].rstrip()) for number in wanted[:size]]
        return 200, encode_page(Page(records, len(wanted) > size, size, interval_seconds=0))

    def get_file(self, query: Mapping[str, str]) -> Answer:
        """The answers of "File Retrieval API Sample Error Messages"."""
        if (day := requested_day(query)) is None:
            return 400, b'{"Message":"The request is invalid."}'
        if query["filetype"].lower() != "rtrsreplay" or day >= self.day:
            return failure(404)
        if day < self._first_day:
            return failure(402)
        return (200, b"".join(self._days[day])) if day in self._days else failure(550)


def _trade(value: object) -> Trade:
    if not isinstance(value, Trade):
        raise TypeError(f"Give one Trade, from make_trade() or publish(), not {value!r:.60}.")
    return value


def _business_day(value: date | str) -> date:
    try:
        day = date.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"A day is a date, or text like '2026-03-02', not {value!r}.") from None
    if not CALENDAR.is_business_day(day):
        raise ValueError(f"{day} is not a business day: the next is {CALENDAR.add(day, 1)}.")
    return day
