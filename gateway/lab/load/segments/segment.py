"""One segment's run: its share of the load, the common start and end, and its result."""

import socket
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime

import click
import msgspec

from gateway.base.errors import GatewayError
from gateway.base.instants import SECOND, wall_time
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import Go
from gateway.lab.load.plan import TICKS_A_SECOND, Plan, ReadMode, ticks
from gateway.lab.load.result import Machine, Result, SegmentRecord
from gateway.lab.load.schedule import Stage
from gateway.lab.load.segments import clocks
from gateway.lab.load.segments.line_record import LineRecord
from gateway.lab.load.segments.remote_site import RemoteSite
from gateway.lab.load.targets import Target, read_modes

ALONE = "This is one segment alone: load-report gives the verdict of the run."
_LONGEST_WAIT = 3600 * TICKS_A_SECOND
_LAST_LOOK = TICKS_A_SECOND  # before the start, at the site and its clock
_QUIET = TICKS_A_SECOND  # with no new line for this long, the other segments have finished too
_MOST_STAMP_ERROR = SECOND // 4  # a line's stamp is in whole seconds


def share_of(plan: Plan, number: int, of: int) -> Plan:
    """Dealers, subscribers and reports are dealt out in turn."""
    modes = read_modes(plan)[number - 1 :: of]
    return replace(
        plan,
        rate=plan.rate and plan.rate / of,
        stages=tuple(Stage(low / of, high / of, seconds) for low, high, seconds in plan.stages),
        reports=len(range(number - 1, plan.reports, of)),
        dealers=len(range(number - 1, plan.dealers, of)),
        subscribers=len(modes),
        slow=modes.count(ReadMode.SLOW),
        pollers=modes.count(ReadMode.POLLING),
    )


def _lacks_only_matches(result: Result) -> bool:
    missing = [one for fault in result.faults if fault.kind == "no line" for one in fault.examples]
    return bool(missing) and all("(I/D " in one for one in missing)


class Segment:
    def __init__(self, plan: Plan, number: int, of: int, start_at: int) -> None:
        self.share = share_of(plan, number, of)
        self.most_dealer_processes = plan.dealers // of
        self._plan = plan
        self._number = number
        self._of = of
        self._start_at = start_at
        self._site: RemoteSite | None = None
        self._lines = LineRecord()
        self._last_sequence: int | None = None
        self._first_asked_at = self._asked_at = self._grew_at = 0
        self._interval_histograms: list[dict[str, str]] = []
        self._notes: list[str] = []

    @contextmanager
    def at_site(self, site_context: AbstractContextManager[RemoteSite]) -> Iterator[Target]:
        with site_context as self._site:
            yield self._share_out(self._site.target(self._plan))

    @contextmanager
    def at_feed(self, whole: Target) -> Iterator[Target]:
        yield self._share_out(whole)

    def _share_out(self, whole: Target) -> Target:
        self._start = self._read_start()
        index, of = self._number - 1, self._of
        return replace(
            whole,
            subscribers=replace(whole.subscribers, specs=whole.subscribers.specs[index::of]),
            dealers=whole.dealers and replace(whole.dealers, part=index, parts=of),
        )

    def _read_clock(self, patience_seconds: float = 15) -> clocks.Reading:
        return self._site.read_clock(patience_seconds) if self._site else clocks.ask_the_kernel()

    def _read_start(self) -> int:
        """The start is by the site's clock, so a machine whose own is wrong still keeps step."""
        self._clock = self._read_clock()
        start = self._clock.ticks_at(self._start_at)
        self._refuse_if_late(start)
        if (wait := start - ticks()) > _LONGEST_WAIT:
            raise GatewayError(
                f"The start is {wait / TICKS_A_SECOND / 60:,.0f} minutes away: give a --start-at "
                "within an hour, and check its time zone."
            )
        return start

    def _refuse_if_late(self, start: int) -> None:
        if (late := ticks() - start) > 0:
            raise GatewayError(
                f"Segment {self._number}/{self._of} is {late / TICKS_A_SECOND:,.1f} s late for the "
                f"start by {'the site' if self._site else 'this machine'}'s clock, so it sent "
                "nothing: give every segment a later --start-at."
            )

    def wait_for_start(self) -> Go:
        """Return just before the start, with the clock newly read."""
        wait = max(self._start - ticks(), 0) / TICKS_A_SECOND
        click.echo(
            f"Segment {self._number}/{self._of} is ready, with {wait:.0f} s to go.", err=True
        )
        time.sleep(max(self._start - _LAST_LOOK - ticks(), 0) / TICKS_A_SECOND)
        go = Go(self._read_start())
        if self._site:
            found = self._site.check(self._plan)
            go = Go(go.start, wall_time(found.now), found.speed, found.last_sequence + 1)
        self._refuse_if_late(go.start)
        self._go = go
        return go

    def watch(self, join: LatencyJoin) -> None:
        join.figures.interval_histograms = self._interval_histograms
        join.watch_line = self._lines.add
        if whole := self._plan.schedule():
            first, of = self._number - 1, self._of
            join.figures.due_by = lambda seconds: len(range(first, whole.due_by(seconds), of))
        ahead, error = self._clock.ahead, self._clock.error
        if not self._plan.dealers and (error is None or abs(ahead) + error > _MOST_STAMP_ERROR):
            join.figures.withheld.add("published")
            why = "nothing keeps this machine's clock right: run chrony or ntpd"
            if error is not None:
                why = f"this machine's clock may be {(abs(ahead) + error) / 1000:,.0f} ms out"
            self._notes.append(f"The time since publication is withheld, since {why}.")

    @property
    def has_site(self) -> bool:
        return self._site is not None

    def explained(self, refusal: str) -> str:
        if self._site and self._site.access.start_at is None:
            return f"{refusal} An access file ends with the next --write-access or load --site."
        return refusal

    def others_are_sending(self) -> bool:
        """At a low rate, another's last report may be due long after ours."""
        schedule = self._plan.schedule() if self._plan.dealers else None
        return bool(schedule and ticks() < self._go.start + schedule.seconds * TICKS_A_SECOND)

    def others_have_finished(self, patience_seconds: float) -> bool:
        """Nobody says so, but the feed stops growing. If others use the site, it may never."""
        assert self._site
        if (now := ticks()) < self._asked_at + _QUIET // 4:
            return False
        last = self._site.status(patience_seconds).last_sequence
        self._asked_at, self._first_asked_at = now, self._first_asked_at or now
        if last != self._last_sequence:
            self._last_sequence, self._grew_at = last, now
        has_waited = now - self._first_asked_at >= patience_seconds * TICKS_A_SECOND
        return self._of == 1 or now - self._grew_at >= _QUIET or has_waited

    def last_sequence(self) -> int:
        assert self._last_sequence is not None
        return self._last_sequence

    def with_record(self, result: Result) -> Result:
        try:
            error = self._clock.error_until(self._read_clock(1))
        except GatewayError:
            error = None
        if self._site and self._site.access.start_at is None and _lacks_only_matches(result):
            self._notes.append(
                "Only lines between dealers are missing. If a run with this access file was cut "
                "off, this one's sides may have matched those that it left: write a new file."
            )
        first, last = self._go.first_sequence, self._last_sequence
        checked = None if first is None or last is None else (first, last)
        machine = Machine(
            segment=f"{self._number}/{self._of}",
            host=socket.gethostname(),
            machine=result.machine,
            verdict=result.verdict,
            sent=result.sent,
            deliveries=result.deliveries,
            clock_ahead_ms=self._clock.ahead / 1000 if self._site else None,
            clock_error_ms=None if error is None else error / 1000,
        )
        record = SegmentRecord(
            number=self._number,
            of=self._of,
            start_at=self._start_at,
            access=self._site.access.name if self._site else "",
            plan=asdict(self._plan),
            lines=self._lines.seen(self._go.start, checked),
            interval_histograms=self._interval_histograms,
        )
        started = datetime.fromtimestamp(self._start_at / SECOND, UTC)
        return msgspec.structs.replace(
            result,
            started=started.isoformat(timespec="seconds"),
            notes=[*result.notes, *self._notes, ALONE],
            machines=[machine],
            segment=record,
        )
