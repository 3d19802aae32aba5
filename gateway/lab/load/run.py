"""Runs a load test: start the workers at one moment, wait for the last line, and judge."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from multiprocessing.connection import Connection, wait
from subprocess import DEVNULL

import attrs
import click

from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.base.worker_process import WorkerProcess
from gateway.lab.load import text
from gateway.lab.load.deliveries import FEED_SERVER, Deliveries
from gateway.lab.load.figures import Figures
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import End, Go, Stop
from gateway.lab.load.plan import CLIENT_READER, HOP_TIMER, TICKS_A_SECOND, Plan, ticks
from gateway.lab.load.result import Result
from gateway.lab.load.segments.segment import Segment
from gateway.lab.load.site_checks import check_site, describe_site
from gateway.lab.load.targets import Target
from gateway.lab.load.verdict import judge

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LEAD = TICKS_A_SECOND // 10  # for `Go` to reach every worker
_INTERRUPTED_DRAIN = 3 * TICKS_A_SECOND
_DRAINS_AT_MOST = 6  # of --drain-seconds, however steadily things still arrive
_WORKER_TIMEOUT = 30 * TICKS_A_SECOND
_REPORTS_A_PROCESS, _SUBSCRIBERS_A_PROCESS = 2000, 200


def _processes(plan: Plan, *, foreign: bool) -> tuple[int, int]:
    """Leave at least half the cores to the gateway, unless told otherwise."""
    most = max((os.cpu_count() or 1) // 4, 1)
    dealers = min(most, int(plan.rate or _REPORTS_A_PROCESS) // _REPORTS_A_PROCESS + 1)
    subscribers = min(most, plan.subscribers // _SUBSCRIBERS_A_PROCESS + 1)
    # One process paces the logins of a foreign feed.
    subscribers = 1 if foreign or plan.own_relay else plan.processes or subscribers
    return min(plan.processes or dealers, plan.dealers), min(subscribers, plan.subscribers)


def _observers(plan: Plan) -> list[str]:
    return [HOP_TIMER] * bool(plan.relays or plan.own_relay) + [CLIENT_READER] * plan.client


def _start_worker(stack: ExitStack) -> Connection:
    worker = WorkerProcess("gateway.lab.load.worker:work", stdout=DEVNULL, start_new_session=True)
    return stack.enter_context(closing(worker)).pipe


def run_load(
    plan: Plan,
    target_context: AbstractContextManager[Target],
    *,
    foreign: bool,
    segment: Segment | None = None,
) -> Result:
    """Before the load starts a signal is a `KeyboardInterrupt`; after, it ends the run early."""
    dealers, subscribers = _processes(plan, foreign=foreign)
    if segment:
        dealers = min(dealers, segment.most_dealer_processes)
    with text.progress(plan) as watch, ExitStack() as stack:
        for number in _SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                previous = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, previous)
        run = _Run(
            plan,
            {f"dealers {n + 1}": _start_worker(stack) for n in range(dealers)},
            {f"subscribers {n + 1}": _start_worker(stack) for n in range(subscribers)},
            {name: _start_worker(stack) for name in _observers(plan)},
            stack.enter_context(target_context),
            watch,
            segment=segment,
        )
        try:
            run.prepare()
            go = segment.wait_for_start() if segment else None
        finally:  # from here on, nothing may cut the clearing up short
            for number in _SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:
                    signal.signal(number, run.interrupt)
        return run.run(go)


@attrs.define(slots=False)
class _Run:
    _plan: Plan
    _dealers: dict[str, Connection]
    _subscribers: dict[str, Connection]
    _observers: dict[str, Connection]
    _target: Target
    _watch: text.Watcher
    _interrupted_at: int | None = None
    _drain_cut_short: bool = False  # what Ctrl-C gave no time to arrive is not lost
    _shown: int = 0
    _segment: Segment | None = None

    def __attrs_post_init__(self) -> None:
        self._senders = dict(self._dealers)
        if self._target.publisher:
            self._senders[FEED_SERVER] = self._target.publisher
        self._receivers = self._subscribers | self._observers
        self._pipes = self._senders | self._receivers

    def interrupt(self, *_: object) -> None:
        self._interrupted_at = self._interrupted_at or ticks()

    @contextmanager
    def _pipe_to(self, name: str) -> Iterator[Connection]:
        try:
            yield self._pipes[name]
        except (EOFError, ConnectionError):
            raise GatewayError(
                f"The process for {name} ended, so the run proves nothing: check that the machine "
                "has the memory, and run it again."
            ) from None

    def _send(self, name: str, command: object) -> None:
        with self._pipe_to(name) as pipe:
            pipe.send(command)

    def _send_all(self, command: object) -> None:
        for name in self._pipes:
            self._send(name, command)

    def prepare(self) -> None:
        """Every connection that the run needs is made and logged in, or nothing is sent."""
        dealers, subscribers = self._target.dealers, self._target.subscribers
        for index, name in enumerate(self._dealers):
            assert dealers is not None
            part, parts = dealers.part + dealers.parts * index, dealers.parts * len(self._dealers)
            self._send(name, replace(dealers, part=part, parts=parts))
        for index, name in enumerate(self._subscribers):
            specs = subscribers.specs[index :: len(self._subscribers)]
            self._send(name, replace(subscribers, specs=specs))
        for name in self._observers:
            self._send(name, self._target.observers[name])
        for name in self._pipes:
            with self._pipe_to(name) as pipe:
                if refusal := pipe.recv():
                    raise GatewayError(
                        self._segment.explained(refusal) if self._segment else refusal
                    )

    def run(self, go: Go | None) -> Result:
        plan, site = self._plan, self._target.site
        go = go or Go(ticks() + _LEAD)
        if site:
            found = describe_site(site)
            check_site(site, found, plan)
            go = Go(ticks() + _LEAD, wall_time(found.now), found.speed, found.last_sequence + 1)
        started = datetime.now(UTC)
        self._start = go.start
        deliveries = Deliveries(plan) if plan.feed_only else None
        self._join = join = LatencyJoin(
            Figures(go.start, plan.seconds, plan.schedule() if self._senders else None),
            list(self._senders),
            list(self._receivers),
            alone=self._target.alone,
            feed_only=deliveries,
        )
        if self._segment:
            self._segment.watch(join)
        self._send_all(go)
        click.echo(f"Running {text.describe_plan(plan)}, against {self._target.name}.", err=True)
        ends = go.start + plan.seconds * TICKS_A_SECOND
        while not self._interrupted_at and not self._has_run(ends):
            if deliveries and (allow := deliveries.allow_more(ticks())):
                self._send(FEED_SERVER, allow)
            self._listen()
        cut_short = self._interrupted_at is not None
        if cut_short or self._is_ended_early():
            join.figures.stop_offering(ticks())
        seconds = (join.sending_ticks or ticks() - go.start) / TICKS_A_SECOND
        self._send_all(Stop())
        last_position = self._drain()
        judged = not self._drain_cut_short
        self._send_all(End(judged, last_position))
        while not all(stats.last for stats in join.latest.values()):
            self._listen()
        join.finish(judge=judged)
        interrupted = cut_short or not judged
        return judge(plan, self._target.name, started, max(seconds, 0.001), join, interrupted)

    def _is_ended_early(self) -> bool:
        return any(stats.ends_the_run for stats in self._join.latest.values())

    def _has_run(self, ends: float) -> bool:
        latest = self._join.latest
        if self._is_ended_early():
            return True
        if self._segment and self._segment.others_are_sending() and not self._join.faults.counts:
            return False
        if self._plan.stages and ticks() < ends and not self._join.faults.counts:
            return False  # the last stage may be a pause
        if self._senders:
            return len(self._join.stopped) == len(self._senders)
        return ticks() >= ends or all(one.as_of and not one.listening for one in latest.values())

    def _listen(self) -> None:
        join = self._join
        ready = wait(list(self._pipes.values()), 0.1)
        for name, pipe in self._pipes.items():
            latest = join.latest[name]
            if pipe in ready:
                with self._pipe_to(name):
                    join.take(name, pipe.recv())
            elif not latest.last and ticks() - (latest.as_of or self._start) > _WORKER_TIMEOUT:
                raise GatewayError(f"The process for {name} hangs: run with less load.")
        for interval in join.figures.timeline[self._shown :]:
            self._watch(interval, join.faults.counts.total() + join.figures.totals["gaps"])
            self._shown += 1

    def _drain(self) -> int | None:
        """Wait for the last answers and lines. Return the feed's last position."""
        join, began = self._join, ticks()
        patience = max(self._plan.drain_seconds, self._plan.max_lag_seconds or 0) * TICKS_A_SECOND

        def wait_until(done: Callable[[], bool]) -> None:
            since = ticks()
            while not done():
                now, quiet_since = ticks(), max(since, join.progressed_at)
                if now > min(quiet_since + patience, since + _DRAINS_AT_MOST * patience):
                    join.figures.totals["backlog"] += now < join.progressed_at + TICKS_A_SECOND
                    return
                if now > max(self._interrupted_at or now, began) + _INTERRUPTED_DRAIN:
                    self._drain_cut_short = True
                    return
                self._listen()

        def listeners() -> Iterator[tuple[int | None, int | None]]:
            for name in self._receivers:
                yield join.latest[name].lowest_awaited, join.latest[name].newest

        wait_until(lambda: all(stats.settled for stats in join.latest.values()))
        ends = [newest for _, newest in listeners() if newest is not None]
        segment = self._segment
        if self._target.site or (segment and segment.has_site):
            seconds = 1 if self._interrupted_at else self._plan.drain_seconds
            try:
                if segment:
                    wait_until(lambda: segment.others_have_finished(seconds))
                    ends.append(segment.last_sequence())
                elif self._target.site:
                    ends.append(describe_site(self._target.site, seconds).last_sequence)
            except (GatewayError, OSError):
                if self._interrupted_at:
                    self._drain_cut_short = True
                else:
                    said = "the site did not say where its feed ends: it has stalled or stopped"
                    join.faults.add("unchecked", said)
        last = max(ends, default=None)
        if last is not None:
            wait_until(lambda: all(at is None or at > last for at, _ in listeners()))
        return last
