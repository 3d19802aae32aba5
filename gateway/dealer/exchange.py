"""Joins an outbox to its spool and to a link. `submit` and the all-day sender both send by this."""

from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from datetime import datetime, timedelta
from time import monotonic

from gateway.dealer.entries import Entry
from gateway.dealer.following import take_replies
from gateway.dealer.links import TICK_SECONDS, WINDOW, Link, NotTaken, Rejoined, Stored
from gateway.dealer.machine.outbox import Outbox
from gateway.dealer.machine.states import State
from gateway.dealer.retries import Warn
from gateway.dealer.spool import Spool
from gateway.dealer.trace.pre_send import PreSend
from gateway.dealer.trace.site_clock import SiteClock
from protocol.business_days import EASTERN

QUIET_SECONDS = 3

_WARNING_TIME = timedelta(minutes=5)
_WARNING_INTERVAL = timedelta(minutes=1)
_CLOCKS_AGREE = timedelta(minutes=1)
_LONGEST_BACKLOG_SECONDS = 5
_MOST_IN_DOUBT = 20  # TRACE reports that one fall of an AMQP link can leave for a person


def eastern_now() -> datetime:
    return datetime.now(EASTERN).replace(tzinfo=None)


class Exchange:
    """It does no I/O but the spool's. `now` is steady time."""

    def __init__(
        self,
        spool: Spool,
        site: SiteClock,
        entries: dict[int, Entry],
        last_reply: int,
        to_trace: bool,
        quiet_seconds: float,
        warn: Warn,
        *,
        reaches_gateway: bool,
        in_order: bool = False,
        sequence: int | None = None,
    ) -> None:
        self.spool, self.site, self._entries, self._warn = spool, site, entries, warn
        self._last_reply = last_reply  # the last that the outbox has been given
        self.to_trace, self._quiet_seconds = to_trace, quiet_seconds
        window = _MOST_IN_DOUBT if to_trace and not reaches_gateway else WINDOW
        self.outbox = Outbox(
            entries.values(),
            quiet_seconds,
            window,
            in_order=in_order or to_trace,
            knows_resends=reaches_gateway,
        )
        self._pre_send = PreSend(spool, site.today, sequence)
        self.progress_at = self._heard_at = self._connected_at = 0.0
        self.has_read_backlog = False
        self.reaches_gateway = reaches_gateway
        # The host's date could misdate a report to TRACE, but only a gateway tells its own.
        self._needs_date = to_trace and reaches_gateway
        self._is_dated = not self._needs_date
        self._told: datetime | None = None
        self._warned_at: datetime | None = None
        self._expect_backlog()

    def _expect_backlog(self) -> None:
        # An earlier run's answers may be waiting. Read those before sending anything again, since
        # after seven days the gateway would decide it a second time. TRACE's may hold a control
        # number that we need, or pass for our answers.
        waiting = self.outbox.unanswered.values()
        self._resumes = self.to_trace or any(one.state.has_left for one in waiting)
        self._look_for_lapses()

    def _look_for_lapses(self) -> None:
        """Before a report is given up in doubt, its answer has longer to come."""
        waiting = self.outbox.unanswered.values()
        has_lapsed = self.to_trace and any(map(self._pre_send.has_lapsed, waiting))
        self._silence_seconds = self._quiet_seconds * has_lapsed

    def connected(self, now: float) -> None:
        self.outbox.connected(now)
        self._heard_at = self._connected_at = now

    def take_due(self, now: float, site_time: datetime | None) -> list[Entry]:
        """Return what is to leave, once the spool says that it may have."""
        if self._needs_date:
            self._is_dated = site_time is not None
            if site_time and site_time is not self._told:
                self._take_time(site_time)
        longest = (_LONGEST_BACKLOG_SECONDS + self._silence_seconds) * self._resumes
        self.has_read_backlog = now >= self._connected_at + longest
        if not (self._is_dated and self.has_read_backlog):
            return []
        with self.spool.transaction():
            due = self._take_due(now)
            self._save(self.outbox.take_changed())
        return due

    def _take_due(self, now: float) -> list[Entry]:
        return self.outbox.take_due(now, self._may_leave)

    def _save(self, changed: Sequence[Entry]) -> None:
        self.spool.save(changed)

    def wants_time(self, now: float) -> bool:
        """Tell whether the gateway's date may have changed since it was last told."""
        return False

    def _may_leave(self, entry: Entry) -> bool:
        if self.to_trace and not self.reaches_gateway:  # the one before may just be in doubt
            self._save(self.outbox.take_changed())
        if entry.state is State.SENT and not self.to_trace:
            self.spool.save_resend(entry, self.reaches_gateway)
        return not self.to_trace or self._pre_send.ready(entry)

    def _take_time(self, told: datetime) -> None:
        self._told, day, expected = told, self.site.today(), self.site.now()
        self._set_site_clock(told)
        if day != told.date() or abs(told - expected) > _CLOCKS_AGREE:
            self._look_for_lapses()
            self._resumes |= bool(self._silence_seconds)

    def _set_site_clock(self, told: datetime) -> None:
        raise NotImplementedError

    def hear(
        self,
        now: float,
        has_events: bool,
        stored: Sequence[int],
        has_rejoined: bool = False,
        is_brokered: bool = False,
    ) -> list[int]:
        """Take acknowledgements, and the replies that the spool has kept. Return whose they are."""
        outbox = self.outbox
        if has_events:
            self._heard_at = now
        elif self._is_dated and now - self._heard_at >= self._silence_seconds:
            self._resumes = False
        answered = []
        for reply_id, number, payload in self.spool.answers_after(self._last_reply):
            self._last_reply, self.progress_at = reply_id, now
            answered.append(number)
            if not (entry := self._entries.get(number)):
                self._hear_of_other(reply_id, number, payload)
            elif payload not in entry.replies:
                entry.replies += (payload,)
                outbox.answered(number, now)
                if self.to_trace:  # whose one answer is its receipt too
                    outbox.acknowledged(number, now)
        for entry in filter(None, map(self._entries.get, stored)):
            if entry.state is State.SENT:
                self.progress_at = now
            outbox.acknowledged(entry.id, now)
            if entry.is_forwarded and entry.report.fault:  # we may not know its answer to see it
                outbox.answered(entry.id, now)
        if has_rejoined:
            outbox.connected(now)
        if is_brokered:
            at = self.site.now()
            outbox.recheck_earlier_accepts(
                lambda one: one.system.is_remembered(one.report, one.replies, at)
            )
        outbox.tick(now)
        self._save(outbox.take_changed())
        return answered

    def not_taken(self, number: int) -> None:
        self.outbox.not_taken(number)
        self._save(self.outbox.take_changed())

    def _hear_of_other(self, reply_id: int, number: int, payload: bytes) -> None:
        """Take an answer to a report that is not in the outbox."""

    def warn_of_deadlines(self, waited_seconds: float = 0) -> None:
        """Give at most a line a minute, so that the cause of a delay stays in sight."""
        now = self.site.now()
        if self._warned_at and timedelta() <= now - self._warned_at < _WARNING_INTERVAL:
            return
        if found := self.spool.waiting_due(now, now + _WARNING_TIME, waited_seconds):
            (entry, due, count), self._warned_at = found, now
            more = f", and {count - 1:,} more within 5 minutes" if count > 1 else ""
            self._warn(f"{entry.report.place} is due by {due:%H:%M:%S} Eastern{more}.")

    def warn_of_overdue(self, waited_seconds: float = 0) -> bool:
        if found := self.spool.waiting_due(datetime.min, self.site.now(), waited_seconds):
            entry, due, count = found
            more = f" So it is with {count - 1:,} more." if count > 1 else ""
            self._warn(f"{entry.report.place} was due by {due}, and is not acknowledged.{more}")
        return bool(found)

    def _drop(self, entries: Iterable[Entry]) -> None:
        with self.spool.transaction():
            for entry in entries:
                if entry.state is State.QUEUED:
                    self.spool.remove(entry)


async def turns(
    exchange: Exchange, link: Link, password: Callable[[], str]
) -> AsyncGenerator[bool, None]:
    """Send what is due and take what comes, for ever. Yield whether anything came."""
    exchange.connected(monotonic())
    if exchange.to_trace:
        link.ask_time()
    while True:
        if exchange.wants_time(monotonic()):
            link.ask_time()
        if due := exchange.take_due(monotonic(), link.site_time):
            current = password()
            for entry in due:
                link.send(entry.id, entry.wire(current))
        events = await link.events(TICK_SECONDS)
        take_replies(exchange.spool, link, events)
        for event in events:
            if isinstance(event, NotTaken):
                exchange.not_taken(event.report_id)
        stored = [event.report_id for event in events if isinstance(event, Stored)]
        has_rejoined = any(isinstance(event, Rejoined) for event in events)
        answered = exchange.hear(monotonic(), bool(events), stored, has_rejoined, link.is_brokered)
        if exchange.to_trace:
            for report_id in answered:
                link.expect_no_receipt(report_id)
            if has_rejoined:
                link.ask_time()
        yield bool(events)
