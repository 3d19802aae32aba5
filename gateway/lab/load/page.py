"""The HTML report of one run."""

from collections.abc import Iterator
from html import escape

from gateway.lab.load import pace
from gateway.lab.load.markup import bullets, document, row, section, table
from gateway.lab.load.plots import plots
from gateway.lab.load.result import MEASURES, Result
from gateway.lab.load.saved import plan_of
from gateway.lab.load.text import (
    COLUMNS,
    cell,
    clock_words,
    describe_plan,
    milliseconds,
    percentiles,
)


def verdict_box(result: Result, *about: str) -> str:
    small = "".join(f"<small>{escape(one)}</small>" for one in about)
    is_short = result.verdict == "passed" and result.shortfall
    tone = "interrupted" if is_short else result.verdict  # amber, since few read past a green
    return (
        f'<div class="verdict" style="--tone:var(--{tone})">'
        f"<b>{result.verdict.capitalize()}</b> {escape(result.summary)}{small}</div>"
    )


def _started(result: Result) -> str:
    return result.started.replace("T", " ").replace("+00:00", " UTC")


def what_ran(result: Result) -> tuple[str, str]:
    plan = plan_of(result)
    seed = f", seed {plan.seed}" if plan.publishes else ""
    words = describe_plan(plan)
    return f"{words[0].upper()}{words[1:]}, against {result.target}.", _started(result) + seed


def faults_section(result: Result, title: str = "Faults") -> str:
    faults = "".join(
        f"<p><b>{escape(one.kind.capitalize())}: {one.count:,}</b></p>{bullets(one.examples)}"
        for one in result.faults
    )
    return section(title, "The first of each kind.", faults)


def baseline_section(result: Result) -> str:
    rows = (
        row(
            f"{one.name.capitalize()}, {one.unit}",
            *map(cell, (one.baseline, one.now, one.limit)),
            "regressed" if one.regressed else "ok",
            bold=one.regressed,
        )
        for one in result.baseline
    )
    about = "The limit allows for the noise in both runs."
    return section(
        "Against the baseline", about, table("", ("", "baseline", "now", "limit", ""), rows)
    )


def _tiles(result: Result) -> Iterator[tuple[str, str]]:
    unit = pace.unit(result.plan)
    if result.capacity:
        yield pace.figure(result.capacity.rate), f"{unit} a second: the capacity"
    for name in dict.fromkeys((result.headline, "client")):
        if latency := result.latency_ms.get(name):
            yield f"{milliseconds(latency.p99)} ms", f"{MEASURES[name][0]}, p99"
    if pace.has_load(result.plan):
        offered = result.offered_a_second or result.plan["rate"]
        of = offered and f"of {pace.figure(offered)} offered"
        yield pace.figure(result.reports_a_second), f"{unit} a second, {of or 'flat out'}"
    else:
        yield f"{result.lines:,}", "feed lines"
    yield f"{result.deliveries:,}", "deliveries checked"
    faults = sum(fault.count for fault in result.faults)
    yield f"{faults:,}", "fault" if faults == 1 else "faults"


def _latencies(result: Result) -> str:
    rows = (
        row(label, f"{one.count:,}", *percentiles(one), about=about, bold=name == result.headline)
        for name, (label, about) in MEASURES.items()
        if (one := result.latency_ms.get(name))
    )
    method = "Milliseconds."
    if pace.has_load(result.plan) and result.plan["rate"]:
        method = "Milliseconds from when each was due, not sent, so a stall cannot hide."
    return section("Latency", method, table("latency", ("", "samples", *COLUMNS), rows))


def _trials(result: Result) -> str:
    trials = sorted(result.capacity.trials if result.capacity else [], key=lambda one: one.rate)
    rows = (
        row(
            *map(pace.figure, (one.rate, one.sustained)),
            cell(one.p99_ms),
            one.gave_way or "nothing",
        )
        for one in trials
    )
    headings = ("offered", "sustained", "p99, ms", "what gave way")
    return section("The search for capacity", "", table("words", headings, rows))


def _machines(result: Result) -> str:
    rows = (
        row(
            f"{one.segment} on {one.host}",
            *(one.verdict, f"{one.sent:,}", f"{one.deliveries:,}", clock_words(one)),
            about=one.machine,
        )
        for one in result.machines
    )
    headings = ("", "verdict", "reports", "deliveries", "clock")
    return section("Segments", "", table("words", headings, rows))


def _processes(result: Result) -> str:
    rows = (
        row(one.name.capitalize(), f"{one.cpu_share:.0%}", f"{one.peak_resident_mb:,.0f} MB")
        for one in result.processes
    )
    headings = ("", "share of a core", "peak memory")
    return section("The load's own processes", f"On {result.machine}.", table("", headings, rows))


def html_report(result: Result) -> str:
    tiles = "".join(
        f'<div class="tile"><b>{figure}</b><small>{escape(label)}</small></div>'
        for figure, label in _tiles(result)
    )
    body = [
        verdict_box(result),
        f'<div class="tiles">{tiles}</div>',
        faults_section(result),
        section("Before you rely on these figures", "", bullets(result.notes)),
        _trials(result),
        baseline_section(result),
        f'<div class="plots">{"".join(plots(result))}</div>',
        _latencies(result),
        _machines(result),
        _processes(result),
    ]
    title = f"Load test {result.verdict}, {_started(result)}"
    return document(title, "RTRS load test", what_ran(result), body)
