"""The plots of a run's HTML report."""

import math
from collections.abc import Iterable, Iterator, Sequence

from gateway.base.charts import Series, line_chart
from gateway.lab.load import pace
from gateway.lab.load.markup import section
from gateway.lab.load.result import MEASURES, Interval, Result

_NINES = ((0, "0"), (1, "90%"), (2, "99%"), (3, "99.9%"), (4, "99.99%"), (5, "99.999%"))
_SERIES_A_CHART = 5  # there are no more colours
_LAGS = ("client", "slow", "web", "generator_lag", "subscriber_lag")
_CURVES = ("feed", "client", "reply", "ack", "across", "web", "slow", "published", "spread")


def over_time(
    title: str,
    about: str,
    series: Sequence[Series],
    *,
    log: bool = False,
    limit: tuple[str, float] | None = None,
) -> str:
    chart = line_chart(title, series, "Seconds into the run", log=log, limit=limit)
    return section(title, about, chart)


def by_percentile(series: Sequence[Series], title: str = "Latency by percentile") -> str:
    nines = max((x for one in series for x, _ in one.points), default=1)
    ticks = _NINES[: math.ceil(nines - 0.01) + 1]
    chart = line_chart(title, series, "Share of samples", x_ticks=ticks, log=True)
    return section(title, "Milliseconds, with the tail stretched out.", chart)


def curve(result: Result, name: str, label: str) -> Series:
    points = result.latency_ms[name].curve if name in result.latency_ms else []
    return Series(
        label, [(-math.log10(1 - share / 100), ms) for share, ms in points if share < 100]
    )


def latency(result: Result, name: str, label: str, percentile: str = "p99") -> Series:
    spreads = ((one.second, one.latency_ms.get(name)) for one in result.timeline)
    return Series(label, [(at, getattr(spread, percentile, None)) for at, spread in spreads])


def rate(result: Result, field: str, label: str) -> Series:
    counts = ((one, getattr(one, field)) for one in _while_loaded(result))
    return Series(label, [(one.second, count and count / one.seconds) for one, count in counts])


def achieved(result: Result, label: str) -> Series:
    return rate(result, "answered" if pace.has_load(result.plan) else "lines", label)


def _while_loaded(result: Result) -> list[Interval]:
    """The last stragglers would read as a collapse. A real backlog is shown."""
    whole = list(result.timeline)
    while len(whole) > 1 and whole[-1].second > result.seconds + 0.1:
        if whole[-1].seconds >= 1 and whole[-1].answered > result.reports_a_second / 2:
            break
        whole.pop()
    return whole


def headline(result: Result) -> str:
    return result.headline if result.headline in result.latency_ms else "spread"


def hops(result: Result) -> list[str]:
    return [name for name in MEASURES if name.startswith("hop_") and name in result.latency_ms]


def _p99_of_each(result: Result, names: Iterable[str]) -> list[Series]:
    return [latency(result, one, MEASURES[one][0]) for one in names if one in result.latency_ms]


def plots(result: Result) -> Iterator[str]:
    plan, name = result.plan, headline(result)
    if pace.has_load(plan):
        series = [achieved(result, "achieved"), rate(result, "offered", "offered")]
        series.append(rate(result, "sent", "sent"))
        unit = pace.unit(plan).capitalize()
        yield over_time("Offered and achieved rate", f"{unit} a second.", series)

    most = plan["max_p99_ms"] if name == result.headline else None
    yield over_time(
        f"{MEASURES[name][0]} latency over time",
        f"Milliseconds from {MEASURES[name][1]}.",
        [latency(result, name, one, one) for one in ("p99", "p50", "max")],
        log=True,
        limit=None if most is None else ("limit on p99", most),
    )
    series = _p99_of_each(result, hops(result))
    for first in range(0, len(series), _SERIES_A_CHART):
        some = series[first : first + _SERIES_A_CHART]
        yield over_time("Each hop", "Milliseconds that it adds, at p99.", some, log=True)
    about = "Milliseconds behind, at p99: the readers, and the load's own processes."
    yield over_time("Lag", about, _p99_of_each(result, _LAGS), log=True)
    if any(one.behind for one in result.timeline):
        overdue = Series("overdue", [(one.second, one.behind) for one in result.timeline])
        yield over_time(
            "Backlog", f"{pace.unit(plan).capitalize()} behind the schedule.", [overdue]
        )

    measured = [one for one in _CURVES if one in result.latency_ms][:_SERIES_A_CHART]
    yield by_percentile([curve(result, one, MEASURES[one][0]) for one in measured])
    if plan["subscribers"]:
        series = [rate(result, "deliveries", "lines received"), rate(result, "lines", "feed lines")]
        yield over_time("Deliveries", "Each second, over all subscribers.", series)
