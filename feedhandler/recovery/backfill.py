"""Decides which replay file to ask for and when, and what each answer means for the stream.

Every calendar day is asked about, weekends too. Our calendar only decides how to read "no such
file": as a wait on a business day, and as a closed day otherwise. If nothing answers, a weekend
is passed at once and a holiday after three tries.

The wait for a file starts at one retry interval, and doubles up to ten. A needed file that is too
old (402) or outside the subscription (403) is a gap.
"""

from collections.abc import Callable
from datetime import date

import attrs

from feedhandler.recovery.events import Checked, Unchecked
from feedhandler.recovery.reorder_buffer import Emit
from feedhandler.recovery.replay import Replay
from feedhandler.recovery.requests import Refusal
from feedhandler.recovery.stream import Stream
from feedhandler.support.backoff import backoff
from protocol.business_days import BusinessCalendar

# "File Retrieval API Response Codes".
TOO_OLD, NOT_ENTITLED, NOT_YET, TOO_FREQUENT, NO_FILE = 402, 403, 404, 429, 550

# Our own choices.
FILE_ATTEMPTS = 3  # for a file with a flaw, and for a holiday's file that gets no answer
MAX_BACKOFF = 10  # retry intervals: five minutes by default
TOO_FREQUENT_SECONDS = 5.0


@attrs.define
class Backfill:
    """A file is *needed* when a message waits behind it. Otherwise it is asked for on the chance,
    while the source is unreachable or has no trade to date it.
    """

    _stream: Stream
    _emit: Emit
    _calendar: BusinessCalendar
    _waived: Callable[[date], bool]
    _retry_seconds: float
    _day: date | None = None  # that the rest is about
    _needed: bool = False
    _failures: int = 0
    _flaws: int = 0
    ask_at: float = float("-inf")
    refusal: Refusal | None = None
    replay: Replay | None = None

    def aim(self, day: date, *, needed: bool) -> None:
        if day != self._day or needed > self._needed:
            self._day, self._flaws = day, 0
            self.reset_wait()
        self._needed = needed

    def reset_wait(self) -> None:
        """The source has moved on, so its last answer no longer holds."""
        self._failures, self.ask_at, self.refusal = 0, float("-inf"), None

    def expects_file(self, day: date) -> bool:
        return self._calendar.is_business_day(day) or self._stream.next_of(day) > 1

    def arrived(self, day: date) -> None:
        last_try = self._flaws + 1 >= FILE_ATTEMPTS
        self.replay = Replay(self._stream, day, keep_damaged=self._flaws > 0, last_try=last_try)
        self.refusal = None

    def finish_reading(self, last: int | None, now: float) -> None:
        """`last` ends the hole, if the day's later messages are in hand."""
        replay, self.replay = self.replay, None
        if replay is None:
            return
        if replay.flaw is None:
            if replay.from_the_start:
                self._emit(Checked(replay.day, opened=True))
            return
        self._flaws += 1
        if self._flaws >= FILE_ATTEMPTS:
            self._stream.give_up(replay.day, last, replay.flaw)
        else:
            self.refusal, self.ask_at = Refusal(200, replay.flaw), now + self._retry_seconds

    def refused(self, day: date, last: int | None, refusal: Refusal, now: float) -> None:
        status = refusal.status
        self._failures += status != TOO_FREQUENT
        if status == TOO_FREQUENT:
            self.refusal = refusal
            self.ask_at = now + min(self._retry_seconds, TOO_FREQUENT_SECONDS)
        elif last is not None or self.expects_file(day):
            is_past = self._needed or status in (TOO_OLD, NO_FILE)
            if is_past and (status in (TOO_OLD, NOT_ENTITLED) or self._waived(day)):
                self._stream.give_up(day, last, refusal.reason)
            else:
                self._wait(refusal, now)
        elif status in (NO_FILE, TOO_OLD) or (self._needed and status == NOT_YET):
            if status != NOT_YET:
                self._emit(Checked(day, opened=False))
            self._stream.skip(day)
        elif self._needed and (
            status == NOT_ENTITLED or day.weekday() > 4 or self._failures >= FILE_ATTEMPTS
        ):
            self.pass_unchecked(day, refusal.reason)
        else:
            self._wait(refusal, now)

    def pass_unchecked(self, day: date, reason: str) -> None:
        self._emit(Unchecked(day, reason))
        self._stream.skip(day)

    def _wait(self, refusal: Refusal, now: float) -> None:
        intervals = backoff(1, MAX_BACKOFF, self._failures - 1)
        if refusal.status == NOT_YET and not self._needed:
            intervals = MAX_BACKOFF  # the usual answer: we are up to date
        self.refusal, self.ask_at = refusal, now + intervals * self._retry_seconds
