"""A running sync's figures, for Prometheus, and its /readyz."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import attrs
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from feedhandler.recovery.events import State
from feedhandler.support.log_stream import dropped_lines
from feedhandler.support.metrics_port import serving
from feedhandler.sync.progress import Figures
from feedhandler.transport import hours

_COUNTERS = {
    "trades": "Trade messages stored from the stream.",
    "commits": "Commits of the stream.",
    "disconnections": "Connections lost, and attempts that failed.",
    "divergences": "Times that the source contradicted what was stored.",
    "gaps": "Accepted gaps that the stream has passed.",
    "undecodable": "Lines that could not be read.",
    "days_checked": "Days compared with their replay file.",
    "days_corrected": "Days that differed from their replay file.",
}


@attrs.define(eq=False)
class _Collector(Collector):
    _figures: Figures

    def collect(self) -> Iterator[Metric]:
        figures = self._figures
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"rtrs_feed_{name}", meaning, figures.counts[name])
        meaning = "Log lines dropped because the log was not read."
        yield CounterMetricFamily("rtrs_feed_log_lines_dropped", meaning, dropped_lines())
        states = GaugeMetricFamily("rtrs_feed_state", "1 for the present state.", labels=["state"])
        current = figures.state.state
        for state in State:
            states.add_metric([state.value], state is current)
        yield states
        position, published = figures.checkpoint, figures.published_at
        owed = figures.days_owed + figures.days_awaited
        now, freshness = hours.client_now(), figures.freshness
        in_hours = hours.in_feed_hours(now, figures.calendar)
        unreachable = int(figures.unreachable and in_hours)
        for name, meaning, value in (
            ("lag_days", "Calendar days that the store is behind the source.", figures.lag.days),
            ("lag_messages", "Known messages not yet stored.", figures.lag.messages),
            ("lag_seconds", "Since the store was last known current.", freshness.lag_seconds(now)),
            ("seconds_since_last_message", "Heartbeats count.", freshness.silent_seconds(now)),
            ("ready", "1 if /readyz finds the store current.", int(not figures.unready(now))),
            ("days_owed", "Finished days that lack trades.", owed),
            ("unreachable", "1 if the source should be open, and cannot be reached.", unreachable),
            ("days_unchecked", "Finished days awaiting their replay file.", figures.days_unchecked),
            ("next_sequence", "The checkpoint's number.", position.sequence if position else None),
            (
                "last_publish_timestamp_seconds",
                "When the last trade stored was published, by the source's clock.",
                published.timestamp() if published else None,
            ),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"rtrs_feed_{name}", meaning, value)


def serving_metrics(figures: Figures, host: str, port: int) -> AbstractContextManager[int]:
    registry = CollectorRegistry()
    registry.register(_Collector(figures))
    return serving(registry, "metrics", host, port, lambda: figures.unready(hours.client_now()))
