"""Two runs side by side, on the terminal and as a page."""

from collections.abc import Iterator
from typing import NamedTuple

from gateway.lab.load import pace, plots
from gateway.lab.load.baseline import differences
from gateway.lab.load.markup import bullets, document, row, section, table
from gateway.lab.load.page import baseline_section, faults_section, verdict_box, what_ran
from gateway.lab.load.result import MEASURES, Result
from gateway.lab.load.text import milliseconds

Names = tuple[str, str]


class _Row(NamedTuple):
    label: str
    before: str
    after: str
    change: str


def _figures(run: Result) -> dict[str, float]:
    unit, figures = pace.unit(run.plan), {}
    if run.capacity:
        figures[f"Capacity, {unit} a second"] = run.capacity.rate
    if pace.has_load(run.plan) and (offered := run.offered_a_second or run.plan["rate"]):
        figures[f"Offered, {unit} a second"] = offered
    figures[f"Achieved, {unit} a second"] = pace.achieved(run)
    figures["Deliveries"] = run.deliveries
    figures["Faults"] = sum(fault.count for fault in run.faults)
    for name, (label, _) in MEASURES.items():
        if latency := run.latency_ms.get(name):
            figures[f"{label} p50, ms"], figures[f"{label} p99, ms"] = latency.p50, latency.p99
            if name == run.headline:
                figures[f"{label} max, ms"] = latency.max
    return figures


def _rows(before: Result, after: Result) -> Iterator[_Row]:
    def shown(value: float | None) -> str:
        if value is None:
            return "none"
        return f"{value:,}" if isinstance(value, int) else milliseconds(value)

    earlier, later = _figures(before), _figures(after)
    for label in earlier | later:
        was, now = earlier.get(label), later.get(label)
        change = f"{now / was - 1:+z,.0%}" if was and now is not None else ""
        yield _Row(label, shown(was), shown(now), change)


def _cautions(before: Result, after: Result) -> Iterator[str]:
    if options := differences(before, after):
        yield f"The runs are unlike: they differ in {', '.join(options)}."
    if before.machine != after.machine:
        yield f"A ran on {before.machine}, and B on {after.machine}."
    for letter, run in zip("AB", (before, after), strict=True):
        yield from (f"{letter}: {note}" for note in run.notes)


def comparison_text(names: Names, before: Result, after: Result) -> str:
    layout = "{:<30}{:>12}{:>12}{:>9}"
    rows = [_Row("", "A", "B", "change"), *_rows(before, after)]
    lines = [*(layout.format(*one).rstrip() for one in rows), "", *_cautions(before, after)]
    for letter, name, run in zip("AB", names, (before, after), strict=True):
        lines.append(f"{letter}, {name}: {run.verdict.upper()}. {run.summary}")
    return "\n".join(lines)


def _plots(runs: dict[str, Result]) -> Iterator[str]:
    series = [plots.achieved(run, f"{letter} achieved") for letter, run in runs.items()]
    series += [plots.rate(run, "offered", f"{letter} offered") for letter, run in runs.items()]
    yield plots.over_time("Offered and achieved rate", "Each second.", series)
    headlines = dict.fromkeys(map(plots.headline, runs.values()))
    hops = (name for run in runs.values() for name in plots.hops(run))
    for name in dict.fromkeys((*headlines, "client", *hops, "generator_lag")):
        label, meaning = MEASURES[name]
        series = [plots.latency(run, name, letter) for letter, run in runs.items()]
        yield plots.over_time(f"{label}, p99", f"Milliseconds from {meaning}.", series, log=True)
    for name in headlines:
        series = [plots.curve(run, name, letter) for letter, run in runs.items()]
        yield plots.by_percentile(series, f"{MEASURES[name][0]} by percentile")


def comparison_page(names: Names, before: Result, after: Result) -> str:
    runs = {"A": before, "B": after}
    verdicts = (
        verdict_box(run, f"{letter}: {name}", *what_ran(run))
        for name, (letter, run) in zip(names, runs.items(), strict=True)
    )
    rows = (row(*one) for one in _rows(before, after))
    about = "Like runs differ by chance too. --max-regression allows for that."
    body = [
        f'<div class="pair">{"".join(verdicts)}</div>',
        *(faults_section(run, f"Faults in {letter}") for letter, run in runs.items()),
        section("Before you rely on these figures", "", bullets(_cautions(before, after))),
        baseline_section(after),
        f'<div class="plots">{"".join(_plots(runs))}</div>',
        section("Figures", about, table("", ("", "A", "B", "change"), rows)),
    ]
    return document("Two load tests", "Two RTRS load tests", [f"{names[0]} and {names[1]}"], body)
