"""An exchange that never ends, and holds only the oldest of its spool's unfinished reports."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime

from gateway.dealer.backlog import ANSWER_EXPECTED_SECONDS
from gateway.dealer.entries import Entry
from gateway.dealer.exchange import Exchange
from gateway.dealer.machine.states import State
from gateway.dealer.retries import Warn
from gateway.dealer.spool import Spool
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.outcomes import Outcome, Status

PAGE = 500
MOST_HELD = 10_000  # reports that await their answers or their trades' turns

_TIME_KEEPS_SECONDS = 1


class PagedExchange(Exchange):
    """Other commands may add, drop or reopen reports whenever we are not in a transaction."""

    def __init__(
        self,
        spool: Spool,
        site: SiteClock,
        forwards: bool,
        quiet_seconds: float,
        warn: Warn,
        reaches_gateway: bool,
    ) -> None:
        latest = spool.latest()
        self.has_system = bool(latest)  # until there is a report, we cannot tell which
        to_trace = any(one.system.numbers_messages for one in latest)
        last_reply = spool.last_reply() if forwards else spool.last_reply_before_late_answers()
        super().__init__(
            spool,
            site,
            {},
            last_reply,
            to_trace,
            quiet_seconds,
            warn,
            reaches_gateway=reaches_gateway,
            in_order=forwards,
        )
        # With a link that stands, only a report that waits for the Open goes long unanswered.
        self.outbox.resend_seconds = ANSWER_EXPECTED_SECONDS
        self._forwards = forwards
        self._read_through = 0  # the id of the last report that was paged in
        self._version: int | None = None
        self._finished: dict[int, Entry] = {}  # and not yet told
        self._asked_at = 0.0

    def look_again(self) -> None:
        """Our own process has dropped or reopened a report."""
        self._version = None

    def connected(self, now: float) -> None:
        self._page_in(now)
        self._expect_backlog()
        self._asked_at = now
        super().connected(now)

    def wants_time(self, now: float) -> bool:
        """A gateway does not say that its day has turned until it has decided something."""
        is_stale = (
            self._needs_date and self._is_dated and now - self._asked_at >= _TIME_KEEPS_SECONDS
        )
        if wants := is_stale and bool(self.spool.untold_ids(0, 1)):
            self._asked_at = now
        return wants

    def _save(self, changed: Sequence[Entry]) -> None:
        super()._save(changed)
        self._finished |= {one.id: one for one in changed if one.state.is_finished}

    def _take_due(self, now: float) -> list[Entry]:
        self._page_in(now)
        return super()._take_due(now)

    def hear(
        self,
        now: float,
        has_events: bool,
        stored: Sequence[int],
        has_rejoined: bool = False,
        is_brokered: bool = False,
    ) -> list[int]:
        with self.spool.transaction():
            self._follow_changes()
            answered = super().hear(now, has_events, stored, has_rejoined, is_brokered)
            if self._forwards:  # whose replies are their outcomes
                self._forget(list(self._finished.values()))
            elif self.to_trace and answered and self.spool.reopen_held_behind(answered):
                self.look_again()
        return answered

    def _follow_changes(self) -> None:
        if self._version == (version := self.spool.data_version()):
            return
        self._version, self._read_through = version, 0
        states = self.spool.states_of(self._entries)
        for number in [one.id for one in self._entries.values() if states.get(one.id) != one.state]:
            self._evict(number)

    def _page_in(self, now: float) -> None:
        self._follow_changes()
        while self.has_system and (
            self._read_through < self.outbox.highest  # a reopened one must not be overtaken
            or (self.outbox.unseen < PAGE and len(self._entries) < MOST_HELD)
        ):
            if not (ids := self.spool.untold_ids(self._read_through, PAGE)):
                self._read_through = max(self._read_through, self.outbox.highest)
                break
            if self._read_through < (highest := self.outbox.highest):
                ids = [one for one in ids if one <= highest]
            self._read_through = ids[-1] if ids else highest
            entries = self.spool.entries_of([one for one in ids if one not in self._entries])
            self._entries |= {one.id: one for one in entries}
            self.outbox.add(entries, now)
            # An answer that came while it was not held has moved it on.
            self._save([one for one in entries if one.replies or one.state.is_finished])

    def _hear_of_other(self, reply_id: int, number: int, payload: bytes) -> None:
        """An answer that comes after the outcome was given may make another."""
        for entry in [] if self.spool.is_shown(reply_id) else self.spool.entries_of([number]):
            self.spool.save([entry])  # which is no longer in doubt, if it was
            before = replace(entry, replies=entry.replies[: entry.replies.index(payload)]).outcome()
            status = entry.outcome().status
            is_news = status is not Status.SATISFACTORY or before.status is Status.UNANSWERED
            if is_news and status is not before.status and not self._forwards:
                self.spool.mark_untold(entry)
                self._read_through = 0

    def _set_site_clock(self, told: datetime) -> None:
        is_first = self.spool.site_lead() is None  # so all were spooled under the host's date
        self.site.set(told, self._unfinished() if is_first else (), ())

    def _unfinished(self) -> Iterator[Entry]:
        after = 0
        while ids := self.spool.untold_ids(after, PAGE):
            yield from (self._entries.get(one.id, one) for one in self.spool.entries_of(ids))
            after = ids[-1]

    # Outcomes

    def tell(self, tell: Callable[[list[Outcome]], None] | None) -> None:
        """Give the final outcomes. They count as given once `tell` has returned."""
        if finished := list(self._finished.values()):
            if tell:
                tell([one.outcome() for one in finished])
            with self.spool.transaction():
                self._follow_changes()
                self._forget([one for one in finished if one.id in self._entries])

    def _forget(self, finished: Sequence[Entry]) -> None:
        shown_through = 0 if self._forwards else self._last_reply
        self.spool.mark_told(finished, shown_through, date.today())
        for entry in finished:
            self._evict(entry.id)
            if self._forwards and entry.state is not State.FINAL:  # so its sender gets no reply
                why = "".join(f" {one.cause}. {one.cure}." for one in entry.outcome().findings)
                self._warn(f"{entry.report.place} is {entry.state}.{why}")

    def _evict(self, number: int) -> None:
        del self._entries[number]
        self._finished.pop(number, None)
        self.outbox.forget(number)

    def refuse_unsent(self, why: str, tell: Callable[[list[Outcome]], None] | None) -> None:
        """Drop what the account cannot send, which would hold up what it can."""
        unsent = [one for one in self._unfinished() if one.state is State.QUEUED]
        if tell and unsent:
            tell([Outcome(one.report, Status.REFUSED, note=f"Not sent: {why}") for one in unsent])
        self._drop(unsent)
