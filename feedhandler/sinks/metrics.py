"""A publisher's lag, for Prometheus. It is worked out on request, so it grows during a stall."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Gauge, start_http_server

from feedhandler.sinks.publisher import Publisher
from feedhandler.store.database import StoreError
from feedhandler.support.errors import FeedHandlerError


@contextmanager
def serving_lag(publisher: Publisher, host: str, port: int) -> Iterator[int]:
    """Serve plain HTTP from a thread, and give the port."""

    def lag_changes() -> float:
        try:
            return publisher.lag_changes()
        except StoreError:
            return math.nan

    registry = CollectorRegistry()
    for name, meaning, read in (
        ("lag_changes", "Changes in the store that are not known to be published.", lag_changes),
        ("lag_seconds", "The time since all was last published.", publisher.lag_seconds),
        ("connected", "1 if the sink answers.", lambda: publisher.connected),
    ):
        Gauge(f"rtrs_publish_{name}", meaning, registry=registry).set_function(read)
    try:
        server, _ = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise FeedHandlerError(
            f"Cannot serve the lag on {host}:{port} ({getattr(error, 'strerror', error)}): "
            "choose another --metrics-port or --metrics-host."
        ) from None
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
