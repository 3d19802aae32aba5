"""A record in, verdicts out. Pure: times are the record's own.

What is reported is in the specification's seconds, whatever the time scale.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from enum import StrEnum
from itertools import pairwise

from msgspec import Struct

from gateway.lab.drill.output import Output
from gateway.lab.drill.record import (
    AFTER_SILENCE_SECONDS,
    EARLY_SHARE,
    GET_FILE,
    GET_NEXT,
    HEARTBEAT_SECONDS,
    OVERNIGHT_SECONDS,
    PACE_SECONDS,
    PATIENCE_SECONDS,
    RETRY_SECONDS,
    SILENCE_SECONDS,
    SOCKET,
    TTL_SECONDS,
    Event,
    Key,
    Kind,
    Record,
    ScenarioRun,
    Timing,
)
from gateway.lab.drill.scenarios import CATCH_UP, SCENARIOS

_SHOWN_RANGES, _SHOWN_BYTES = 6, 40
# For each route: what a call is named, and the least and the most seconds before the next.
_CALLS = {
    SOCKET: ("reconnection", RETRY_SECONDS, PATIENCE_SECONDS),
    GET_NEXT: ("poll", PACE_SECONDS, PATIENCE_SECONDS),
    GET_FILE: ("file request", PACE_SECONDS, OVERNIGHT_SECONDS),
}


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    TOO_FAST = "too fast"  # these two are for a check: its scenario is then FAIL
    TOO_LATE = "too late"
    NOT_OBSERVED = "not observed"
    NOT_EXERCISED = "not exercised"
    NOT_RUN = "not run"


FAILURES = frozenset({Verdict.FAIL, Verdict.TOO_FAST, Verdict.TOO_LATE})


class Span(Struct, frozen=True):
    day: date
    first: int
    last: int

    def __str__(self) -> str:
        return f"{self.day}:{self.first}" + (f"-{self.last}" if self.last > self.first else "")


class Check(Struct, frozen=True, omit_defaults=True):
    name: str
    verdict: Verdict
    finding: str
    cure: str = ""
    measured_seconds: float | None = None
    allowed_seconds: float | None = None
    trades: tuple[Span, ...] = ()


class Result(Struct, frozen=True):
    scenario: str
    verdict: Verdict
    reason: str = ""
    never_received: tuple[Span, ...] = ()
    checks: tuple[Check, ...] = ()


def spans(keys: Iterable[Key]) -> tuple[Span, ...]:
    found: list[Span] = []
    for day, number in sorted(keys):
        if found and (found[-1].day, found[-1].last + 1) == (day, number):
            found[-1] = Span(day, found[-1].first, number)
        else:
            found.append(Span(day, number, number))
    return tuple(found)


def listed(some: tuple[Span, ...]) -> str:
    more = len(some) - _SHOWN_RANGES
    return ", ".join(map(str, some[:_SHOWN_RANGES])) + (f" and {more} more" if more > 0 else "")


def judge(name: str, record: Record, timing: Timing, output: Output | None) -> Result:
    played = next((played for played in record.scenario_runs if played.name == name), None)
    if played is None or not played.finished:
        return Result(name, Verdict.NOT_RUN)
    if played.skipped:
        return Result(name, Verdict.NOT_EXERCISED, played.skipped)
    checker = _Checks(played, record, timing)
    never = spans(key for key in played.trades if key not in record.sent_at)
    met = bool(checker.events(Kind.FAULT))
    # Files are only recommended, so a client that never asks for one is not failed for that.
    due = [key for key in played.trades if met or key not in played.only_in_file]
    due = [key for key in due if key not in played.excused]
    checks = (checker.receipt(due), *checker.behaviour(), *checker.delivery(output))
    verdict, reason = Verdict.PASS, ""
    if any(check.verdict in FAILURES for check in checks):
        verdict = Verdict.FAIL
    elif played.excuse or not met:
        return Result(name, Verdict.NOT_EXERCISED, played.excuse or checker.scenario.unmet, never)
    elif output is None and checker.scenario.needs_output:
        verdict, reason = Verdict.NOT_OBSERVED, "Only the client's output can show this."
    return Result(name, verdict, reason, never, checks)


class _Checks:
    def __init__(self, played: ScenarioRun, record: Record, timing: Timing) -> None:
        self.scenario = SCENARIOS[played.name]
        self._played = played
        self._record = record
        self._timing = timing
        # What the client does after the scenario still tells how late it was.
        self._onwards = record.events[played.first_event :]
        self._own = record.events[played.first_event : played.end_event]

    def events(self, kind: Kind, route: str | None = None) -> list[Event]:
        return [one for one in self._own if one.kind is kind and route in (None, one.route)]

    def _since(self, event: Event, *kinds: Kind) -> list[Event]:
        return [one for one in self._onwards if one.kind in kinds and one.at >= event.at]

    def receipt(self, due: list[Key]) -> Check:
        sent_at = self._record.sent_at
        cure = self.scenario.cure if self.events(Kind.FAULT) else CATCH_UP
        if never := spans(key for key in due if key not in sent_at):
            return _about("trades", "never received", never, cure)
        if late := spans(key for key in due if sent_at[key] > self._played.ended):
            finding = f"fetched only after the scenario had given up: {listed(late)}"
            return Check("trades", Verdict.TOO_LATE, finding, cure, trades=late)
        return Check("trades", Verdict.PASS, f"all {len(due):,} received")

    def behaviour(self) -> Iterator[Check]:
        if self.events(Kind.EXITED) and not self._played.excuse:
            yield Check("process", Verdict.FAIL, "the client exited", self.scenario.expected)
            return
        # If the drill was held up for this long, a heartbeat may have been too late for the client.
        stall = self._timing.real(SILENCE_SECONDS - HEARTBEAT_SECONDS) * (1 - EARLY_SHARE)
        if self.scenario.stays_connected and any(one.lag < stall for one in self.events(Kind.LEFT)):
            yield Check("connection", Verdict.FAIL, "the client hung up", self.scenario.cure)
        for route in _CALLS:
            yield from self._pace(route)
            yield from self._return(route)
        for muted in self.events(Kind.MUTED)[:1]:
            yield from self._silence(muted)
        for moved in self.events(Kind.MOVED):
            served = self._since(moved, Kind.SERVED)
            there = min((one.at for one in served if one.address == moved.address), default=None)
            cure = "Look the name up at each attempt, and keep no answer past its TTL."
            allowed = TTL_SECONDS + PATIENCE_SECONDS
            yield from self._at_most("new address", [(moved.at, there)], allowed, cure)

    def _pace(self, route: str) -> Iterator[Check]:
        """Only "subsequent" reconnections must wait, so a scenario's first may come at once."""
        noun, least, _ = _CALLS[route]
        calls = self.events(Kind.CALLED, route)
        if intervals := [(later.at - one.at, one.lag) for one, later in pairwise(calls)]:
            seconds, lag = min(intervals, key=sum)
            cure = f"Leave {least} s between {noun}s, whatever the answer, or risk suspension."
            yield self._at_least(f"{noun} interval", seconds, lag, least, cure)

    def _return(self, route: str) -> Iterator[Check]:
        noun, least, most = _CALLS[route]
        waits: list[tuple[float, float | None]] = []
        since = None
        for index, event in enumerate(self._onwards):
            if event.route != route:
                continue
            if event.kind is Kind.REFUSED and since is None and index < len(self._own):
                since = event.at
            elif event.kind is Kind.CALLED and since is not None:
                waits.append((since, event.at))
                since = None
        if since is not None:
            waits.append((since, None))
        cure = f"After a refusal or a cut, try again in {least} to {most} s, without end."
        yield from self._at_most(f"next {noun}", waits, most, cure)

    def _silence(self, muted: Event) -> Iterator[Check]:
        after = [one for one in self._since(muted, Kind.LEFT, Kind.CALLED) if one.route == SOCKET]
        gave_up = min((one.at for one in after), default=None)
        cure = f"Hang up and log in again after {SILENCE_SECONDS} s with no trade or heartbeat."
        if gave_up is not None and gave_up <= self._played.ended:
            yield self._at_least("silence borne", gave_up - muted.at, 0, SILENCE_SECONDS, cure)
        back = min((one.at for one in after if one.kind is Kind.CALLED), default=None)
        yield from self._at_most(
            "back after silence", [(muted.at, back)], AFTER_SILENCE_SECONDS, cure
        )

    def _at_least(self, name: str, real: float, lag: float, least: float, cure: str) -> Check:
        ok = real + lag >= self._timing.real(least) * (1 - EARLY_SHARE)
        measured = round(real * self._timing.scale, 1)
        finding = f"{measured:g} s, against at least {least:g} s"
        verdict = Verdict.PASS if ok else Verdict.TOO_FAST
        return Check(name, verdict, finding, "" if ok else cure, measured, least)

    def _at_most(
        self, name: str, waits: list[tuple[float, float | None]], most: float, cure: str
    ) -> Iterator[Check]:
        """Judge the longest wait. One with no end counts only once it has outlasted its limit."""
        timing, limit = self._timing, self._timing.at_most(most)
        lengths = [
            ((self._record.ended if end is None else end) - start, end is None)
            for start, end in waits
            if end is not None or self._record.ended - start > limit
        ]
        if lengths:
            real, endless = max(lengths)
            measured, allowed = round(real * timing.scale, 1), round(limit * timing.scale, 1)
            finding = f"{'none in ' * endless}{measured:g} s, against at most {allowed:g} s"
            verdict = Verdict.PASS if real <= limit else Verdict.TOO_LATE
            yield Check(name, verdict, finding, "" if real <= limit else cure, measured, allowed)

    def delivery(self, output: Output | None) -> Iterator[Check]:
        if output is None:
            yield Check("output", Verdict.NOT_OBSERVED, "repeats, half lines and dropped trades")
            return
        played, faults = self._played, []
        received = (key for key in played.trades if key in self._record.sent_at)
        if dropped := spans(key for key in received if key not in output.passed_on):
            cure = f"{self.scenario.cure} Flush each line of output."
            faults.append(_about("output", "received but not passed on", dropped, cure))
        if repeated := spans(output.repeated.intersection(played.trades)):
            cure = "Drop a trade whose tags 23 and 2 you have already passed on."
            faults.append(_about("repeats", "passed on more than once", repeated, cure))
        if wrong := output.wrong.get(played.name):
            ending = wrong[0][-_SHOWN_BYTES:].decode("ascii", "replace")
            finding = f"{len(wrong):,} passed on but never published; the first ends {ending!r}"
            cure = "Use a line only once its CRLF has come, and drop the rest at a disconnection."
            faults.append(Check("broken lines", Verdict.FAIL, finding, cure))
        yield from faults or [Check("output", Verdict.PASS, "each passed on once, and whole")]


def _about(name: str, what: str, trades: tuple[Span, ...], cure: str) -> Check:
    return Check(name, Verdict.FAIL, f"{what}: {listed(trades)}", cure, trades=trades)
