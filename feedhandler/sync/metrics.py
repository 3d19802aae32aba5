"""A running sync's figures, for Prometheus."""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs
from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from feedhandler.recovery.events import State
from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.log_stream import dropped_lines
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
        in_hours = hours.in_feed_hours(hours.client_now(), figures.calendar)
        unreachable = int(figures.unreachable and in_hours)
        for name, meaning, value in (
            ("lag_days", "Calendar days that the store is behind the source.", figures.lag.days),
            ("lag_messages", "Known messages not yet stored.", figures.lag.messages),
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


@contextmanager
def serving_metrics(figures: Figures, host: str, port: int) -> Iterator[int]:
    """Serve plain HTTP from a thread, and give the port."""
    registry = CollectorRegistry()
    registry.register(_Collector(figures))
    try:
        server, _ = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise FeedHandlerError(
            f"Cannot serve metrics on {host}:{port} ({getattr(error, 'strerror', error)}): "
            "choose another --metrics-port or --metrics-host."
        ) from None
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
