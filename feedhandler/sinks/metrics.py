"""A publisher's lag, for Prometheus. It is worked out on request, so it grows during a stall."""

import math
from contextlib import AbstractContextManager

from prometheus_client import CollectorRegistry, Gauge

from feedhandler.sinks.publisher import Publisher
from feedhandler.store.database import StoreError
from feedhandler.support.metrics_port import serving


def serving_lag(publisher: Publisher, host: str, port: int) -> AbstractContextManager[int]:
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
    return serving(registry, "the lag", host, port, publisher.unready)
