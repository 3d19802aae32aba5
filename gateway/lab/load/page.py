"""The HTML report: one file, with no script and nothing to fetch."""

import math
from collections.abc import Iterable, Iterator
from html import escape

from gateway.base.charts import CHART_CSS, Series, line_chart
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import MEASURES, Result
from gateway.lab.load.text import COLUMNS, describe_plan, milliseconds, percentiles

_CSS = """
:root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2330;--soft:#596373;
--rule:#dfe3e9;--passed:#13795b;--failed:#c62f3e;--interrupted:#9a6200}
@media(prefers-color-scheme:dark){:root{--page:#12161c;--card:#1b212a;--ink:#e6eaf0;--soft:#9aa5b5;
--rule:#2e3744;--passed:#4cc79a;--failed:#ff7b86;--interrupted:#e8b34b;--series-0:#62a5f5}}
*{box-sizing:border-box}
body{margin:0 auto;max-width:68rem;padding:1.5rem 1rem 3rem;background:var(--page);
color:var(--ink);font:15px/1.5 system-ui,sans-serif}
h1{margin:0;font-size:1.6rem}h2{margin:0;font-size:1.05rem}p{margin:.2rem 0 .8rem}
header p,li,.verdict{overflow-wrap:anywhere}
.soft,small{color:var(--soft)}small{display:block;font-weight:400}
section,.tile,.verdict{min-width:0;padding:1rem;background:var(--card);border:1px solid var(--rule);
border-radius:8px;break-inside:avoid}
main,.tiles,.plots{display:grid;gap:1rem}main>*{min-width:0}
.tiles{grid-template-columns:repeat(auto-fit,minmax(9.5rem,1fr))}
.plots{grid-template-columns:repeat(auto-fit,minmax(min(26rem,100%),1fr))}
.tile b{display:block;font-size:1.6rem;line-height:1.2}
.verdict{border-left:6px solid var(--tone)}.verdict b{color:var(--tone);margin-right:.4rem}
.scroll{overflow-x:auto}table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.45rem .6rem;text-align:right;border-top:1px solid var(--rule)}
thead th{border:0;color:var(--soft);font-weight:500}
th:first-child{padding-left:0;text-align:left;font-weight:500}
.headline>*,.headline>th:first-child{font-weight:700}ul{margin:.4rem 0;padding-left:1.2rem}
@media(max-width:40rem){table{font-size:.85rem}th,td{padding:.4rem .3rem}td small,th small,
.latency tr>:is(:nth-child(2),:nth-child(4),:nth-child(7)){display:none}}
"""
_NINES = ((0, "0"), (1, "90%"), (2, "99%"), (3, "99.9%"), (4, "99.99%"), (5, "99.999%"))
_TIME = "Seconds into the run"


def _section(title: str, about: str, body: str) -> str:
    about = about and f'<p class="soft">{escape(about)}</p>'
    return f"<section><h2>{escape(title)}</h2>{about}{body}</section>" if body else ""


def _list(items: Iterable[str]) -> str:
    rows = "".join(f"<li>{escape(item)}</li>" for item in items)
    return rows and f"<ul>{rows}</ul>"


def _table(kind: str, headings: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    return (
        f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )


def _tiles(plan: Plan, result: Result) -> Iterator[tuple[str, str]]:
    if latency := result.latency_ms.get(result.headline):
        yield f"{milliseconds(latency.p99)} ms", f"{MEASURES[result.headline][0]}, p99"
    if plan.dealers:
        yield f"{result.reports_a_second:,.0f}", f"reports a second, {result.sent:,} in all"
    else:
        yield f"{result.lines:,}", "feed lines"
    yield f"{result.deliveries:,}", "deliveries checked"
    faults = sum(fault.count for fault in result.faults)
    yield f"{faults:,}", "fault" if faults == 1 else "faults"


def _latencies(result: Result) -> Iterator[str]:
    for name, (label, meaning) in MEASURES.items():
        if one := result.latency_ms.get(name):
            cells = "".join(f"<td>{cell}</td>" for cell in (f"{one.count:,}", *percentiles(one)))
            mark = ' class="headline"' if name == result.headline else ""
            yield f"<tr{mark}><th>{escape(label)}<small>{escape(meaning)}</small></th>{cells}</tr>"


def _plots(plan: Plan, result: Result) -> Iterator[str]:
    timeline, measured = result.timeline, result.latency_ms
    name = result.headline if result.headline in measured else "spread"
    limit = None
    if plan.max_p99_ms is not None and name == result.headline:
        limit = ("limit on p99", plan.max_p99_ms)
    spreads = [(one.second, one.latency_ms.get(name)) for one in timeline]
    series = [
        Series(field, [(at, getattr(spread, field, None)) for at, spread in spreads])
        for field in ("p99", "p50", "max")
    ]
    title = f"{MEASURES[name][0]} latency over time"
    about = f"Milliseconds from {MEASURES[name][1]}."
    yield _section(title, about, line_chart(title, series, _TIME, log=True, limit=limit))

    series = [
        Series(MEASURES[one][0], [(-math.log10(1 - p / 100), ms) for p, ms in measured[one].curve])
        for one in ("feed", "reply", "ack", "web", "slow", "published", "spread")
        if one in measured
    ]
    nines = max((x for one in series for x, _ in one.points), default=1)
    title, ticks = "Latency by percentile", _NINES[: math.ceil(nines - 0.01) + 1]
    chart = line_chart(title, series, "Share of samples", x_ticks=ticks, log=True)
    yield _section(title, "Milliseconds, with the tail stretched out.", chart)

    # The last stragglers would read as a collapse. A real backlog is shown.
    whole = list(timeline)
    while len(whole) > 1 and whole[-1].second > result.seconds + 0.1:
        if whole[-1].seconds >= 1 and whole[-1].answered > result.reports_a_second / 2:
            break
        whole.pop()

    def rate(label: str, field: str) -> Series:
        return Series(label, [(one.second, getattr(one, field) / one.seconds) for one in whole])

    series = [rate("reports answered", "answered"), rate("reports sent", "sent")]
    series = [*(series if plan.dealers else []), rate("feed lines", "lines")]
    about = "Each second." + " A trade between dealers is two reports." * bool(plan.dealers)
    yield _section("Throughput", about, line_chart("Throughput", series, _TIME))
    if plan.subscribers:
        chart = line_chart("Deliveries", [rate("lines received", "deliveries")], _TIME)
        yield _section("Deliveries", "Each second, over all subscribers.", chart)


def html_report(plan: Plan, result: Result) -> str:
    faults = "".join(
        f"<p><b>{escape(fault.kind.capitalize())}: {fault.count:,}</b></p>{_list(fault.examples)}"
        for fault in result.faults
    )
    tiles = "".join(
        f'<div class="tile"><b>{figure}</b><small>{escape(label)}</small></div>'
        for figure, label in _tiles(plan, result)
    )
    processes = (
        f"<tr><th>{one.name.capitalize()}</th><td>{one.cpu_share:.0%}</td>"
        f"<td>{one.peak_resident_mb:,.0f} MB</td></tr>"
        for one in result.processes
    )
    method = "Milliseconds."
    if plan.dealers and plan.rate:
        method = "Milliseconds from when each report was due, not sent, so a stall cannot hide."
    body = [
        f'<div class="verdict" style="--tone:var(--{result.verdict})">'
        f"<b>{result.verdict.capitalize()}</b> {escape(result.summary)}</div>",
        f'<div class="tiles">{tiles}</div>',
        _section("Faults", "The first of each kind.", faults),
        _section("Before you rely on these figures", "", _list(result.notes)),
        f'<div class="plots">{"".join(_plots(plan, result))}</div>',
        _section(
            "Latency", method, _table("latency", ("", "samples", *COLUMNS), _latencies(result))
        ),
        _section(
            "The load's own processes",
            f"On {result.machine}.",
            _table("", ("", "share of a core", "peak memory"), processes),
        ),
    ]
    started = result.started.replace("T", " ").replace("+00:00", " UTC")
    seed = f", seed {plan.seed}" if plan.dealers else ""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>Load test {result.verdict}, {started}</title>'
        f"<style>{_CSS}{CHART_CSS}</style></head><body><header><h1>RTRS load test</h1>"
        f'<p class="soft">{escape(describe_plan(plan))}, against {escape(result.target)}.<br>'
        f"{started}{seed}</p></header><main>{''.join(body)}</main></body></html>\n"
    )
