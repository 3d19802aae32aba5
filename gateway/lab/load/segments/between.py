"""What only the segments together can show: unchecked lines, differing lines, and a latency."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from gateway.lab.load.figures import TICKS_A_MS, new_histogram, summarise
from gateway.lab.load.messages import Faults
from gateway.lab.load.result import Latency, SeenLines
from gateway.lab.load.segments.line_record import BLOCK_LINES
from gateway.lab.load.stream import DAY

_SPOILING_SHARE = 0.25  # of a latency's median: our own threshold


def check_lines(seen: Sequence[SeenLines], faults: Faults) -> list[str]:
    """`seen` is in the order of the segments. Return a note of any lines not compared."""
    for sentence, count in _unchecked(seen):
        faults.add("unchecked", sentence, count)
    named: set[int] = set()  # the blocks in which a differing line is known
    for position, who in _differing([one.line_checksums for one in seen]):
        named.add(position // BLOCK_LINES)
        faults.add("differing", f"{who} got line {position % DAY} with different bytes")
    for block, who in _differing([one.block_checksums for one in seen]):
        if block not in named:
            first = block * BLOCK_LINES % DAY
            lines = f"lines {first} to {first + BLOCK_LINES - 1}"
            faults.add("differing", f"{who} got {lines} with different bytes")
    if count := _not_compared(seen):
        return [
            f"{count:,} lines were not compared between segments, since one began, ended or lost "
            "a line far from where another did."
        ]
    return []


def _differing(checksums: Sequence[Mapping[int, int]]) -> Iterator[tuple[int, str]]:
    first_with: dict[int, tuple[int, int]] = {}
    for number, own in enumerate(checksums, 1):
        for key, checksum in own.items():
            other, theirs = first_with.setdefault(key, (number, checksum))
            if theirs != checksum:
                yield key, f"segments {other} and {number}"


def _not_compared(seen: Sequence[SeenLines]) -> int:
    """Count the lines of a part of a block, where another segment has only the block's checksum."""
    parts = {
        position
        for one in seen
        for position in one.line_checksums
        if position // BLOCK_LINES not in one.block_checksums
    }
    hidden = {
        position
        for one in seen
        for position in parts - one.line_checksums.keys()
        if position // BLOCK_LINES in one.block_checksums
    }
    return len(hidden)


def _unchecked(seen: Sequence[SeenLines]) -> Iterator[tuple[str, int]]:
    if not (caused := [end for one in seen for end in one.own or ()]):
        return
    first, last = min(caused), max(caused)
    for number, one in enumerate(seen, 1):
        if one.checked is None:  # it has said why
            continue
        began, ended = one.checked
        if began > first:
            yield f"segment {number} began at line {began}, but the run at {first}", began - first
        if ended < last:
            said = f"segment {number} stopped after line {ended}, but the run went on to {last}"
            yield f"{said}: another segment ran late, or the site stalled", last - ended


def latency_across(
    seen: Sequence[SeenLines], errors_ms: Sequence[float | None]
) -> tuple[Latency | None, str | None]:
    """Return the latency from one segment's dealers to the others' subscribers, and a note.

    Every time runs from the segment's own idea of the start, so a sample has two clocks' errors.
    """
    due = {position: at for one in seen for position, at in one.due.items()}
    samples: defaultdict[int, int] = defaultdict(int)
    for one in seen:
        for position in one.arrived.keys() & due.keys():
            samples[one.arrived[position] - due[position]] += 1
    if not samples:
        return None, None
    withheld = "The latency across machines is withheld, since"
    if None in errors_ms:
        return (
            None,
            f"{withheld} the clock error of segment {errors_ms.index(None) + 1} is unknown.",
        )
    error = sum(sorted(filter(None, errors_ms))[-2:])
    histogram = new_histogram()
    for value, count in samples.items():
        histogram.record(value, count)
    if min(samples) / TICKS_A_MS < -error:
        return None, f"{withheld} a line came before its report was due: a clock jumped."
    if error > _SPOILING_SHARE * (latency := summarise(histogram)).p50:
        return None, (
            f"{withheld} two clocks may differ by {error:,.2f} ms, which is over a quarter of it. "
            "Every other latency rests on one clock."
        )
    return latency, f"The latency across machines is right to within {error:,.2f} ms."
