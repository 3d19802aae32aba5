"""Makes one result of a run's segments. Counts are added, and histograms bucket by bucket."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, Literal

from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.lab.load import pace
from gateway.lab.load.figures import TICKS_A_MS, new_histogram, summarise
from gateway.lab.load.histogram import Histogram
from gateway.lab.load.messages import Faults
from gateway.lab.load.notes import others_note
from gateway.lab.load.result import Fault, Interval, Result, SegmentRecord, Spread
from gateway.lab.load.saved import plan_of
from gateway.lab.load.segments import between
from gateway.lab.load.segments.segment import ALONE
from gateway.lab.load.verdict import NO_FAULT, fault_summary, headline_of

_EACH_MACHINES_OWN = ("processes", "drain_seconds")


def merge(files: Mapping[str, Result]) -> Result:
    """Raise `GatewayError` unless the files are all the segments of one run."""
    runs, records = _in_order(files)
    first = replace(runs[0], plan=records[0].plan)
    plan, seen = plan_of(first), [record.lines for record in records]
    faults = _faults(runs)
    not_compared = between.check_lines(
        [
            replace(one, checked=None) if run.verdict == "interrupted" else one
            for run, one in zip(runs, seen, strict=True)
        ],
        faults,
    )
    machines = [machine for run in runs for machine in run.machines]
    latencies = {
        name: summarise(histogram)
        for name, histogram in _added(
            {name: one.hdr for name, one in run.latency_ms.items()} for run in runs
        ).items()
    }
    notes = _notes(runs) + not_compared
    if "published" in latencies and any(
        "published" not in run.latency_ms and "spread" in run.latency_ms for run in runs
    ):
        del latencies["published"]  # one segment withheld it, and the rest are not the whole
    if "spread" in latencies and len(runs) > 1:
        notes.append("Spread is among the subscribers of each segment, not between segments.")
    across, note = between.latency_across(seen, [one.clock_error_ms for one in machines])
    latencies |= {"across": across} if across else {}
    notes += [note] if note else []
    lines = max(run.lines for run in runs)
    others = max(lines - sum(one.own_count for one in seen), 0) if plan.dealers else 0
    notes += [others_note(others)] if others else []

    timeline = _timeline(runs, records)
    rate, schedule = _rate(runs), plan.schedule() if plan.dealers else None
    stopped = [str(n) for n, run in enumerate(runs, 1) if run.verdict == "interrupted"]
    shortfall = None
    if schedule and not stopped:
        shortfall = pace.shortfall(first.plan, rate, schedule.mean_rate, timeline)
    verdict: Literal["passed", "failed", "interrupted"] = "passed"
    summary = NO_FAULT
    if faults.counts:
        verdict, summary = "failed", fault_summary(faults)
    elif stopped:
        verdict = "interrupted"
        summary = f"No fault was found, but segment {', '.join(stopped)} was interrupted."
    return replace(
        first,
        verdict=verdict,
        summary=pace.with_shortfall(summary, shortfall, leading=verdict == "passed"),
        machine=f"{len(runs)} segment{'s' * (len(runs) > 1)}",
        seconds=max(run.seconds for run in runs),
        sent=sum(run.sent for run in runs),
        unsent=sum(run.unsent for run in runs),
        answered=sum(run.answered for run in runs),
        lines=lines,
        other_lines=others,
        deliveries=sum(run.deliveries for run in runs),
        reports_a_second=round(rate, 1),
        offered_a_second=round(schedule.mean_rate, 1) if schedule else None,
        shortfall=shortfall,
        headline=headline_of(plan),
        latency_ms=latencies,
        faults=[Fault(kind, count, faults.examples[kind]) for kind, count in faults.counts.items()],
        limited_by=list(dict.fromkeys(one for run in runs for one in run.limited_by)),
        notes=notes,
        processes=[
            replace(one, name=f"segment {number}, {one.name}")
            for number, run in enumerate(runs, 1)
            for one in run.processes
        ],
        timeline=timeline,
        machines=machines,
        segment=None,
    )


def _in_order(files: Mapping[str, Result]) -> tuple[list[Result], list[SegmentRecord]]:
    found: dict[int, tuple[str, Result, SegmentRecord]] = {}
    for name, run in files.items():
        if not (record := run.segment):
            raise GatewayError(
                f"{name} is a whole run, not a segment: to set two runs side by side, give "
                "--compare."
            )
        first_name, _, first = next(iter(found.values()), (name, run, record))
        ours, theirs = _identity(record), _identity(first)
        if flags := [flag for flag in ours | theirs if ours.get(flag) != theirs.get(flag)]:
            raise GatewayError(
                f"{name} and {first_name} are not of one run, since they differ in "
                f"{', '.join(flags)}: give every segment the same options."
            )
        if record.number in found:
            raise GatewayError(
                f"{name} and {found[record.number][0]} are both segment {record.number}/"
                f"{record.of}: give each segment once."
            )
        found[record.number] = (name, run, record)
    if missing := [f"{n}/{first.of}" for n in range(1, first.of + 1) if n not in found]:
        which = f"Segments {', '.join(missing)} are" if missing[1:] else f"Segment {missing[0]} is"
        raise GatewayError(
            f"{which} missing, so the run has no verdict: give the --json of every segment. One "
            "that wrote none said why on its standard error."
        )
    ordered = [found[number] for number in sorted(found)]
    return [run for _, run, _ in ordered], [record for _, _, record in ordered]


def _identity(record: SegmentRecord) -> dict[str, Any]:
    options = {
        f"--{name.removesuffix('_ms').replace('_', '-')}": value
        for name, value in record.plan.items()
        if name not in _EACH_MACHINES_OWN
    }
    run = {"--start-at": record.start_at, "the number of segments": record.of}
    return {**run, "their accounts": record.access, **options}


def _faults(runs: Sequence[Result]) -> Faults:
    faults = Faults()
    for number, run in enumerate(runs, 1):
        for one in run.faults:
            examples = [f"in segment {number}, {example}" for example in one.examples]
            faults.merge(Faults(Counter({one.kind: one.count}), {one.kind: examples}))
    return faults


def _notes(runs: Sequence[Result]) -> list[str]:
    whose: defaultdict[str, list[str]] = defaultdict(list)
    for number, run in enumerate(runs, 1):
        for note in run.notes:
            if note not in (ALONE, others_note(run.other_lines)):
                whose[note].append(str(number))
    return [
        note if len(numbers) == len(runs) else f"Segment {', '.join(numbers)}: {note}"
        for note, numbers in whose.items()
    ]


def _rate(runs: Sequence[Result]) -> float:
    """All the answers, over the time that the slowest segment took."""
    took = [run.answered / run.reports_a_second for run in runs if run.reports_a_second]
    return sum(run.answered for run in runs) / max(took) if took else 0


def _added(encoded: Iterable[Mapping[str, str]]) -> dict[str, Histogram]:
    histograms: defaultdict[str, Histogram] = defaultdict(new_histogram)
    for each in encoded:
        for name, one in each.items():
            histograms[name].add_encoded(one)
    return histograms


def _timeline(runs: Sequence[Result], records: Sequence[SegmentRecord]) -> list[Interval]:
    timeline = []
    for intervals, encoded in zip(
        zip_longest(*(run.timeline for run in runs)),
        zip_longest(*(record.interval_histograms for record in records), fillvalue={}),
        strict=True,
    ):
        parts: list[Interval] = list(filter(None, intervals))
        offered = [one.offered for one in parts if one.offered is not None]
        timeline.append(
            replace(
                max(parts, key=lambda one: one.second),
                sent=sum(one.sent for one in parts),
                answered=sum(one.answered for one in parts),
                lines=max(one.lines for one in parts),
                deliveries=sum(one.deliveries for one in parts),
                latency_ms={
                    name: Spread(*(at / TICKS_A_MS for at in histogram.percentiles(50, 99, 100)))
                    for name, histogram in _added(encoded).items()
                },
                resident_mb=round(sum(one.resident_mb for one in parts), 1),
                offered=round(sum(offered), 3) if offered else None,
                behind=sum(one.behind for one in parts),
            )
        )
    return timeline
