"""A running sync's figures, for Prometheus, and its /readyz."""

import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIEnvironment

import attrs
from prometheus_client import CollectorRegistry, Metric, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import ThreadingWSGIServer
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


class _Unlogged(WSGIRequestHandler):
    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def serving_metrics(figures: Figures, host: str, port: int) -> Iterator[int]:
    """Serve plain HTTP from a thread, and give the port."""
    registry = CollectorRegistry()
    registry.register(_Collector(figures))
    metrics = make_wsgi_app(registry)

    def answer(request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"].rstrip("/") != "/readyz":
            return list(metrics(request, start))
        why = figures.unready(hours.client_now())
        start("503 Service Unavailable" if why else "200 OK", [("Content-Type", "text/plain")])
        return [f"{why or 'ready'}\n".encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, answer, Server, _Unlogged)
    except (OSError, UnicodeError) as error:
        raise FeedHandlerError(
            f"Cannot serve metrics on {host}:{port} ({getattr(error, 'strerror', error)}): "
            "choose another --metrics-port or --metrics-host."
        ) from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
