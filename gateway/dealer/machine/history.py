"""Which of a trade's rows have been reported, and which are new.

A row is known by its terms and by its place in its trade's history. So each file's rows are laid
along that history, in order, and those that find no place are new. A file may begin anywhere, and
may repeat what another holds, as a cumulative export does.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Effect(StrEnum):
    """What a report does to its trade. Spools hold these values."""

    BEGINS = "begins"
    CHANGES = "changes"
    ENDS = "ends"


@dataclass(eq=False, slots=True)
class Step:
    """A report in a trade's history, or a row that may become one."""

    terms: bytes
    effect: Effect
    source: str = ""
    line: int = 0
    day: str = ""  # its trade's, where each day may use the same references
    is_ordered: bool = True  # release 0.1.0 kept no order of the reports that it pruned
    is_refused: Callable[[], bool] = bool


class Doubt(NamedTuple):
    """The row is `earlier` given again, or it goes back to those terms after `later`."""

    row: Step
    earlier: Step
    later: Step
    is_in_place: bool  # it is where it was first read, so it is old unless its file is another


class Located(NamedTuple):
    steps: list[Step]  # that each row is: one of the history, an earlier row or, if new, itself
    doubts: list[Doubt]  # on which the trade's last terms depend
    overlaps: list[Doubt]  # on which only a correction on the way to them does


def locate(history: Sequence[Step], rows: Sequence[Step]) -> Located:
    trade = _Trade(history, rows)
    for start, end in _files(rows):
        trade.take_file(start, end)
    return Located(trade.found, trade.doubts, trade.overlaps)


def _files(rows: Sequence[Step]) -> Iterator[tuple[int, int]]:
    start = 0
    for end, row in enumerate(rows):
        if end and (row.source != rows[end - 1].source or row.line <= rows[end - 1].line):
            yield start, end
            start = end
    yield start, len(rows)


def _is_same_file(one: Step, other: Step) -> bool:
    """One name may have been given from further up the same folders."""
    short, long = sorted((f"/{step.source}".replace("\\", "/") for step in (one, other)), key=len)
    return bool(one.source and other.source) and long.endswith(short)


def _is_same_row(one: Step, other: Step) -> bool:
    return one.line == other.line and _is_same_file(one, other)


class _Trade:
    def __init__(self, history: Sequence[Step], rows: Sequence[Step]) -> None:
        self.found: list[Step] = []
        self.doubts: list[Doubt] = []
        self.overlaps: list[Doubt] = []
        self._rows = rows
        self._last_row_with = {row.terms: number for number, row in enumerate(rows)}
        self._steps: list[Step] = []
        self._places: dict[bytes, list[int]] = {}
        self._claimed: set[int] = set()
        self._rerun: set[int] = set()  # claimed by the very row from which it was first read
        self._reached = -1  # the furthest step that the files so far have given
        for step in history:
            self._append(step)

    def _append(self, step: Step) -> int:
        self._places.setdefault(step.terms, []).append(len(self._steps))
        self._steps.append(step)
        return len(self._steps) - 1

    def take_file(self, start: int, end: int) -> None:
        rows = self._rows[start:end]
        places = self._best_places(rows)
        if self._goes_back(rows, places):
            onward = self._places_from(self._reached + 1, rows)
            # A stale copy of a file must not enter a cancelled trade again.
            if rows[0].effect is not Effect.BEGINS or onward[0] is not None:
                places = onward
            elif None in places:  # whatever follows a new row is new too
                new = places.index(None)
                places[new:] = self._places_from(self._reached + 1, rows[new:])
                self._doubt_a_rebooking(rows[:new], places[0])
        if known := [(place, n) for n, place in enumerate(places) if place is not None]:
            place, number = max(known)
            is_cumulative = rows[0].effect is Effect.BEGINS and place == self._reached
            is_rerun = _is_same_row(self._steps[place], rows[number]) or (
                is_cumulative and place in self._rerun
            )
            self._look_past(place, start + number, is_rerun)
            self._note_overlap(rows, places)
        for row, found in zip(rows, places, strict=True):
            place = self._append(row) if found is None else found
            self._claimed.add(place)
            if found is not None and _is_same_row(self._steps[place], row):
                self._rerun.add(place)
            self._reached = max(self._reached, place)
            self.found.append(self._steps[place])

    def _best_places(self, rows: Sequence[Step]) -> list[int | None]:
        """A file that begins as it did before is tried from there, and from the very start."""
        alike = self._places.get(rows[0].terms, ())
        same = [place for place in alike if _is_same_row(self._steps[place], rows[0])]
        starts = dict.fromkeys([*same[-1:], *same[:1], 0])
        tries = [self._places_from(start, rows) for start in starts]
        if all(one == tries[0] for one in tries):
            return tries[0]

        def merit(places: list[int | None]) -> tuple[int, int]:
            steps = [self._steps[place] for place in places if place is not None]
            return len(steps), -sum(step.is_refused() for step in steps)

        return max(tries, key=merit)

    def _places_from(self, start: int, rows: Sequence[Step]) -> list[int | None]:
        places: list[int | None] = []
        taken: set[int] = set()
        has_new = False
        for row in rows:
            alike = self._places.get(row.terms, [])
            if (index := bisect_left(alike, start)) < len(alike):
                place: int | None = alike[index]
                start = alike[index] + 1
            else:
                spare = (one for one in alike if one not in taken and one not in self._claimed)
                place = next((one for one in spare if self._is_astray(one, row, has_new)), None)
            places.append(place)
            has_new |= place is None
            taken.update(() if place is None else (place,))
        return places

    def _is_astray(self, place: int, row: Step, follows_a_new_row: bool) -> bool:
        """Tell whether the row is that step, though the history has it in another order."""
        step = self._steps[place]
        if not step.is_ordered:
            return True
        return not follows_a_new_row and _is_same_row(step, row) and step.is_refused()

    def _goes_back(self, rows: Sequence[Step], places: list[int | None]) -> bool:
        """Tell whether a file has terms of the files before it, and does not simply repeat them."""
        known = [(place, rows[n]) for n, place in enumerate(places) if place is not None]
        if not known or known[0][0] > self._reached:
            return False
        if all(_is_same_row(self._steps[place], row) for place, row in known):
            return False
        last, row = known[-1]
        has_gap = None in places[: len(known)]
        if last > self._reached and _is_same_row(self._steps[last], row) and not has_gap:
            return False  # an earlier run read it so, and a rerun must agree
        catches_up = last >= self._reached or (
            self._steps[last].terms == self._steps[self._reached].terms
        )
        skipped = set(range(known[0][0], last)).difference(places) & self._claimed
        return not catches_up or bool(skipped) or has_gap

    def _doubt_a_rebooking(self, old: Sequence[Step], first: int | None) -> None:
        """If these rows are old, the new ones behind them would correct a cancelled trade."""
        latest = self._steps[self._reached]
        if first is None or old[-1].effect is Effect.ENDS:
            return
        if latest.effect is Effect.ENDS and not latest.is_refused():
            self.doubts.append(Doubt(old[0], self._steps[first], latest, False))

    def _note_overlap(self, rows: Sequence[Step], places: list[int | None]) -> None:
        """A file that starts with an old correction repeats it, or goes back to its terms."""
        row, place = rows[0], places[0]
        if place is None or row.effect is Effect.BEGINS or self._steps[place].is_refused():
            return
        if 0 <= self._reached == place - 1:  # the files before it have led up to it
            return
        step = self._steps[place]
        in_place = {
            found
            for found, one in zip(places, rows, strict=True)
            if found is not None and _is_same_row(self._steps[found], one)
        }
        for index in range(place + 1, len(self._steps)):
            later = self._steps[index]
            # Where it was first read, it is old, unless its file has been written over.
            counts = place not in in_place or (index not in in_place and _is_same_file(later, row))
            if counts and not later.is_refused():
                self.overlaps.append(Doubt(row, step, later, False))
                return

    def _look_past(self, place: int, number: int, is_rerun: bool) -> None:
        """Doubt a file's last known row, if its trade has moved on and the answer would matter."""
        row, step = self._rows[number], self._steps[place]

        def overtakers() -> Iterator[Step]:
            for index in range(len(self._steps) - 1, place, -1):
                one = self._steps[index]
                if (one.effect is Effect.CHANGES or one.day == step.day) and not one.is_refused():
                    yield one

        latest = next(overtakers(), None)
        if latest is None or self._last_row_with.get(latest.terms, -1) >= number:
            return
        # A trade that the run itself leaves standing cannot begin again.
        follows_an_end = (number > 0 and self._rows[number - 1].effect is Effect.ENDS) or (
            latest.terms not in self._last_row_with
            and any(one.effect is Effect.ENDS for one in overtakers())
        )
        is_last_word = number == len(self._rows) - 1 and (
            row.effect is Effect.CHANGES or (row.effect is Effect.BEGINS and follows_an_end)
        )
        if not is_last_word and (row.effect is Effect.ENDS) == (latest.effect is Effect.ENDS):
            return
        if step.is_refused():  # and so its outcome says that it was not applied
            return
        # A file that has been written over may have this row where an earlier edition had it.
        is_in_place = is_rerun and not any(_is_same_file(one, row) for one in overtakers())
        self.doubts.append(Doubt(row, step, latest, is_in_place))
