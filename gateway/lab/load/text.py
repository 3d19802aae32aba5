"""A run on the terminal: progress on standard error, and the result on standard output."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from gateway.lab.load.pace import figure
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import MEASURES, Interval, Latency, Machine, Result

COLUMNS = ("p50", "p90", "p99", "p99.9", "p99.99", "max")
_EXAMPLES_SHOWN = 5

Watcher = Callable[[Interval, int], None]  # each interval as it ends, and the faults so far


def milliseconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def percentiles(one: Latency) -> list[str]:
    return list(map(milliseconds, (one.p50, one.p90, one.p99, one.p99_9, one.p99_99, one.max)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe_rate(plan: Plan) -> str:
    if not (schedule := plan.schedule()):
        return "flat out"
    if not plan.stages:
        return f"at {plan.rate:,.10g} {plan.unit}s a second"
    mean, peak = figure(schedule.mean_rate), figure(schedule.peak_rate)
    return f"at a mean of {mean} {plan.unit}s a second (peak {peak})"


def describe_plan(plan: Plan) -> str:
    kinds = [f"{n} {word}" for n, word in ((plan.slow, "slow"), (plan.pollers, "polling")) if n]
    words = counted(plan.subscribers, "subscriber") + (f" ({', '.join(kinds)})" if kinds else "")
    if plan.client:
        words = f"{words} and the client" if plan.subscribers else "the client"
    if plan.feed_only:
        words = f"the feed alone {_describe_rate(plan)}, to {words}"
    elif plan.dealers:
        words = f"{counted(plan.dealers, 'dealer')} {_describe_rate(plan)} and {words}"
    return f"{words}, for {plan.seconds:g} s"


def _progress(plan: Plan, interval: Interval, faults: int) -> str:
    words = [f"{interval.second:4.0f} s"]
    if plan.dealers:
        words.append(f"{interval.sent / interval.seconds:5,.0f} reports/s")
    elif plan.feed_only:
        words.append(f"{interval.sent / interval.seconds:7,.0f} published/s")
    words.append(f"{interval.deliveries / interval.seconds:7,.0f} lines/s")
    name = "feed" if plan.subscribers > plan.slow + plan.pollers else "reply"
    for one in (name, "client"):
        if spread := interval.latency_ms.get(one):
            words.append(f"{one} p99 {milliseconds(spread.p99):>5} ms")
    words.append(counted(faults, "fault"))
    if interval.behind:
        offered = (interval.offered or 0) / interval.seconds
        words.append(f"rate not reached: {figure(offered)}/s offered, {interval.behind:,} behind")
    return "  ".join(words)


@contextmanager
def progress(plan: Plan) -> Iterator[Watcher]:
    """A live bar on a terminal, and a plain line for each interval anywhere else."""
    columns = (BarColumn(bar_width=None), TextColumn("{task.description}", markup=False))
    bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    task = bar.add_task("", total=plan.seconds)

    def watch(interval: Interval, faults: int) -> None:
        line = _progress(plan, interval, faults)
        with suppress(OSError):  # a terminal that has gone must not cost the report
            if sys.stderr.isatty():
                bar.start()
                bar.update(task, completed=interval.second, description=line, refresh=True)
            else:
                click.echo(line, err=True)

    try:
        yield watch
    finally:
        if bar.live.is_started:
            with suppress(OSError):
                bar.stop()


def clock_words(machine: Machine) -> str:
    if machine.clock_error_ms is None:
        return "error unknown"
    error = f"{machine.clock_error_ms:,.2f} ms"
    if machine.clock_ahead_ms is None:
        return f"within {error} of true time"
    return f"{machine.clock_ahead_ms:+z,.2f} ms from the site's, give or take {error}"


def _machines(result: Result) -> Iterator[str]:
    for one in result.machines:
        yield f"Segment {one.segment} on {one.host}: {one.verdict}. Clock: {clock_words(one)}."
    if result.machines:
        yield ""


def _trials(result: Result) -> Iterator[str]:
    if result.capacity:
        row = "{:>10}{:>11}{:>9}  {}"
        yield row.format("Offered", "Sustained", "p99 ms", "What gave way")
        for one in sorted(result.capacity.trials, key=lambda one: one.rate):
            rates = figure(one.rate), figure(one.sustained)
            yield row.format(*rates, cell(one.p99_ms), one.gave_way or "nothing")
        yield ""


def _comparisons(result: Result) -> Iterator[str]:
    if result.baseline:
        row = "{:<20}{:>9}{:>10}{:>10}  {}"
        yield row.format("", "baseline", "now", "limit", "").rstrip()
        for one in result.baseline:
            cells = map(cell, (one.baseline, one.now, one.limit))
            name = f"{one.name.capitalize()}, {one.unit}"
            yield row.format(name, *cells, "regressed" if one.regressed else "ok")
        yield ""


def cell(value: float | None) -> str:
    return "none" if value is None else milliseconds(value)


def summary(result: Result) -> str:
    lines = []
    if result.shortfall:
        cure = " Only --min-rate makes that a failure." * (result.verdict == "passed")
        lines.append(f"The rate was not reached: {result.shortfall}.{cure}")
    if result.plan["dealers"]:
        lines.append(
            f"{counted(result.sent, 'report')} sent in {result.seconds:.1f} s, "
            f"{result.answered:,} answered: {result.reports_a_second:,.0f} a second."
        )
    elif result.plan.get("feed_only"):
        lines.append(
            f"{counted(result.sent, 'line')} published in {result.seconds:.1f} s, and received at "
            f"{figure(result.reports_a_second)} a second."
        )
    lines += [f"{counted(result.lines, 'feed line')}, delivered {result.deliveries:,} times.", ""]
    row = "{:<18}{:>11}" + "{:>8}" * len(COLUMNS)
    lines.append(row.format("Latency in ms", "samples", *COLUMNS))
    for name, (label, _) in MEASURES.items():
        if latency := result.latency_ms.get(name):
            lines.append(row.format(label, f"{latency.count:,}", *percentiles(latency)))
    lines += [
        "",
        *_machines(result),
        *_trials(result),
        *_comparisons(result),
        *result.notes,
        *[""] * bool(result.notes),
    ]
    for fault in result.faults:
        lines += [f"{fault.kind}: {example}" for example in fault.examples[:_EXAMPLES_SHOWN]]
    lines.append(f"{result.verdict.upper()}. {result.summary}")
    return "\n".join(lines)
