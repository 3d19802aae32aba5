"""Turns the feed handler's events into the inputs that store them. It does no I/O."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import structlog

from feedhandler.recovery.events import (
    Diverged,
    Event,
    Gap,
    Moved,
    Note,
    Position,
    Received,
    Undecodable,
)
from gateway.core.inputs import RelayInput, RelayLines, StartRelay
from gateway.core.relay import UNDATED
from protocol.feed import Close, Open

log = structlog.get_logger()


class OpenMissing(Exception):
    """A day cannot begin. Nothing was changed: `supply_open`, and give the event again."""

    def __init__(self, day: date) -> None:
        self.day = day


class UpstreamDiverged(Exception):
    """The upstream's stream does not go on from what subscribers have been served."""

    def __init__(self, cause: Diverged | Gap) -> None:
        self.cause = cause


@dataclass(slots=True)
class Transcript:
    """The present day, as it will stand once `inputs` are stored."""

    day: date | None = None
    opening: bytes = b""
    next: int = 0
    closed: bool = False
    resume_on: date = date.min  # what earlier days still lack has been given up
    gaps_accepted_to: date = date.min
    inputs: list[RelayInput] = field(default_factory=list)
    _offered: tuple[date, bytes] | None = None  # a dated Open, until its day's first message
    _may_repeat: bool = True  # a new subscription tells of an undated day again

    @property
    def abandoned(self) -> bool:
        """Whether the present day will never close."""
        return self.day is not None and not self.closed and self.day < self.resume_on

    def take(self, event: Event | Note) -> None:
        """Raises `OpenMissing` and `UpstreamDiverged`."""
        match event:
            case Received(Open(), line, None):
                self._undated_open(line + b"\r\n")
            case Received(Open(), line, date() as day):
                self.supply_open(day, line)
            case Received(Close(sequence), line, day):
                self._add(day or UNDATED, max(sequence, 1), line, closes=True)
            case Received(message, line, date() as day):
                self._add(day, message.sequence, line)
            case Undecodable(int() as sequence, line, _, date() as day):
                # One that was too long to keep still has its number to use up.
                self._add(day, sequence, line or b"1=T,2=%d," % sequence)
            case Moved(Position(day, 1, True)) if self.day == UNDATED and self.closed:
                self._date(day)
            case Moved(Position(day, 1, False)):
                self._resume(day)
            case Gap(day) if day <= self.gaps_accepted_to or day < self.resume_on:
                # A line's number is its position in the log, so nothing can follow a hole.
                self._resume(max(day + timedelta(days=1), self.resume_on))
            case Gap(day) | Diverged(day) if day >= self.resume_on:
                raise UpstreamDiverged(event)

    def supply_open(self, day: date, line: bytes) -> None:
        self._offered = day, line + b"\r\n"

    def _undated_open(self, line: bytes) -> None:
        is_held = self.day == UNDATED and (self._may_repeat or not self.closed)
        if not (is_held and line == self.opening):
            self._begin(UNDATED, line)
        self._may_repeat = False

    def _add(self, day: date, sequence: int, line: bytes, *, closes: bool = False) -> None:
        if day < self.resume_on:
            return
        if day != self.day:
            self._enter(day, is_empty=closes and sequence == 1)
        if self.closed and closes and sequence == self.next - 1:
            return
        if self.closed or sequence != self.next:
            raise UpstreamDiverged(Diverged(day, min(sequence, self.next - self.closed)))
        last = self.inputs[-1] if self.inputs else None
        if closes or not (isinstance(last, RelayLines) and last.business_date == day):
            last = RelayLines(day, sequence, [], closes)
            self.inputs.append(last)
        last.lines.append(line + b"\r\n")
        self.next, self.closed = sequence + 1, closes

    def _enter(self, day: date, *, is_empty: bool) -> None:
        opening = self._offered[1] if self._offered and self._offered[0] == day else None
        may_be_it = self.day == UNDATED and (is_empty or not self.closed)
        if may_be_it and opening in (None, self.opening):
            self._date(day)
        elif opening is None:
            raise OpenMissing(day)
        else:
            self._begin(day, opening)
        self._offered = None

    def _begin(self, day: date, opening: bytes) -> None:
        if self.day == UNDATED:
            log.warning("an Open that no trade followed is replaced", by=opening.decode("latin-1"))
        self.inputs.append(RelayLines(day, 0, [opening]))
        self.day, self.opening, self.next, self.closed = day, opening, 1, False

    def _date(self, day: date) -> None:
        self.inputs.append(RelayLines(day, self.next, []))
        self.day = day

    def _resume(self, day: date) -> None:
        if day != self.resume_on:
            self.inputs.append(StartRelay(day))
            self.resume_on = day
