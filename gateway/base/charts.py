"""Line charts as inline SVG, with no script and nothing to fetch.

The plot is stretched to its box. The labels lie outside it, placed by percentage, so they keep
their size on a phone. No `style` attribute is used, which the portal's policy would refuse.
A page includes `CHART_CSS` once, and may set the colours `--series-N`.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from html import escape

CHART_CSS = """
.chart{margin:0;font-size:.8rem;font-variant-numeric:tabular-nums}
.chart .legend{display:flex;flex-wrap:wrap;gap:.2rem 1rem;margin:0 0 .9rem}
.chart .legend i{display:inline-block;width:1.1em;margin-right:.4em;vertical-align:middle;
border-top:3px solid}
.chart .plot{height:13rem;margin:0 1.4rem 1.6rem 3.2rem}
.chart svg{overflow:visible}.chart .plot>svg{display:block;width:100%;height:100%}
.chart path{fill:none;stroke:currentColor;stroke-width:2;stroke-linejoin:round;
stroke-linecap:round;vector-effect:non-scaling-stroke}
.chart .grid{stroke-width:1;opacity:.14}.chart .dot{stroke-width:6}
.chart .limit{stroke-width:1.5;stroke-dasharray:5 5}
.chart .legend .dot{width:.55em;height:.55em;border:0;border-radius:50%;background:currentColor}
.chart text{fill:currentColor;opacity:.72}
.chart .y{text-anchor:end}.chart .x{text-anchor:middle}
.chart figcaption{text-align:center;opacity:.72}
.chart .s0{color:var(--series-0,#1f6fd0)}.chart .s1{color:var(--series-1,#d9730d)}
.chart .s2{color:var(--series-2,#12917a)}.chart .s3{color:var(--series-3,#a04fc4)}
.chart .s4{color:var(--series-4,#8a8f98)}.chart .limit{color:var(--limit,#c62f3e)}
"""
_COLOURS = 5
_DAY = 86_400
_TIME_STEPS = tuple(60 * minutes for minutes in (1, 5, 15, 30, 60, 120, 180, 360, 720))

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True, slots=True)
class Series:
    name: str
    points: Sequence[tuple[float, float | None]]  # None breaks the line
    joined: bool = True  # if not, each point is a dot


def _label(value: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 1e4):
            return f"{value / size:g}{suffix}"
    return f"{value:,g}"


def round_ticks(low: float, high: float) -> Ticks:
    """Return up to seven round values that cover the range."""
    rough = ((high - low) or 1) / 5
    power = 10 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough)
    first = math.floor(low / step)
    values = (n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1))
    return [(value, _label(value)) for value in values]


def time_ticks(first: datetime, last: datetime) -> Ticks:
    """Return a few round times that cover the range. Their values are `seconds_of` them."""
    low, high = seconds_of(first), seconds_of(last)
    step = next((size for size in _TIME_STEPS if size * 3 >= high - low), None)
    step = step or math.ceil((high - low) / 3 / _DAY) * _DAY
    start = math.floor(low / step)
    values = [n * step for n in range(start, max(math.ceil(high / step), start + 1) + 1)]
    layout = "%b %d" if step >= _DAY else "%H:%M" if first.date() == last.date() else "%a %H:%M"
    layout = "%b %Y" if step > 60 * _DAY else layout
    return [(value, f"{datetime.min + timedelta(seconds=value):{layout}}") for value in values]


def seconds_of(moment: datetime) -> float:
    return (moment - datetime.min).total_seconds()


def _log_ticks(low: float, high: float) -> Ticks:
    first = math.floor(math.log10(low))
    last = max(math.ceil(math.log10(high)), first + 1)
    steps = (1, 2, 5) if high / low < 50 else (1,)
    values = [step * 10.0**power for power in range(first, last + 1) for step in steps]
    start = max(bisect_right(values, low) - 1, 0)
    stop = max(bisect_left(values, high), start + 1)
    return [(value, _label(value)) for value in values[start : stop + 1]]


def _scale(low: float, high: float, *, log: bool = False) -> Callable[[float], float]:
    """Return a function from a value to its percentage of the axis."""
    if log:
        return lambda value: 100 * math.log(max(value, low) / low) / math.log(high / low)
    return lambda value: 100 * (value - low) / ((high - low) or 1)


def line_chart(
    title: str,
    series: Sequence[Series],
    x_label: str,
    *,
    x_ticks: Ticks | None = None,
    log: bool = False,
    from_zero: bool = True,
    limit: tuple[str, float] | None = None,
) -> str:
    """Return a `<figure>`, or nothing if there is no point. `title` is for screen readers."""
    points = [(x, y) for one in series for x, y in one.points if y is not None]
    if not points:
        return ""
    xs, ys = [x for x, _ in points], [y for _, y in points] + ([limit[1]] if limit else [])
    left, right = (x_ticks[0][0], x_ticks[-1][0]) if x_ticks else (min(0, *xs), max(xs))
    x_ticks = x_ticks or [tick for tick in round_ticks(left, right) if left <= tick[0] <= right]
    positive = [y for y in ys if y > 0] or [1]
    y_ticks = round_ticks(min(0, *ys) if from_zero else min(ys), max(ys))
    if log:
        y_ticks = _log_ticks(min(positive), max(positive))
    across, up = _scale(left, right), _scale(y_ticks[0][0], y_ticks[-1][0], log=log)

    grid = "".join(f"M0 {100 - up(value):.2f}H100" for value, _ in y_ticks)
    shapes, legend = [f'<path class="grid" d="{grid}"/>'], []
    for index, one in enumerate(series):
        runs: list[list[str]] = [[]]
        for x, y in one.points:
            if y is None or not one.joined:
                runs.append([])
            if y is not None:
                runs[-1].append(f"{across(x):.2f} {100 - up(y):.2f}")
        colour = f"s{index % _COLOURS}"
        if lines := "".join("M" + "L".join(run) for run in runs if len(run) > 1):
            shapes.insert(1, f'<path class="{colour}" d="{lines}"/>')  # the first lies on top
        if dots := "".join(f"M{run[0]}h0" for run in runs if len(run) == 1):
            shapes.insert(1, f'<path class="{colour} dot" d="{dots}"/>')
        if lines or dots:
            mark = colour if one.joined else f"{colour} dot"
            legend.append(f'<span><i class="{mark}"></i>{escape(one.name)}</span>')
    if limit:
        shapes.append(f'<path class="limit" d="M0 {100 - up(limit[1]):.2f}H100"/>')
        legend.append(f'<span><i class="limit"></i>{escape(limit[0])}</span>')
    labels = [
        f'<text class="y" x="-8" y="{100 - up(y):.2f}%" dy=".35em">{text}</text>'
        for y, text in y_ticks
    ]
    labels += [
        f'<text class="x" x="{across(x):.2f}%" y="100%" dy="1.5em">{escape(text)}</text>'
        for x, text in x_ticks
    ]
    return (
        f'<figure class="chart"><div class="legend">{"".join(legend)}</div><div class="plot">'
        f'<svg role="img" aria-label="{escape(title)}">'
        f'<svg viewBox="0 0 100 100" preserveAspectRatio="none">{"".join(shapes)}</svg>'
        f"{''.join(labels)}</svg></div>"
        f"<figcaption>{escape(x_label)}</figcaption></figure>"
    )
