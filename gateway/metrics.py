"""The gateway's Prometheus metrics, and the one place where a refusal is counted and logged."""

import time

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

log = structlog.get_logger()

_LOGGED_EACH_SECOND = 20  # for each reason, so that a flood of refusals cannot fill the disk


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.reports = Counter(
            "rtrs_reports", "Reports journaled, by outcome", ["outcome"], registry=registry
        )
        self.feed_lines = Counter("rtrs_feed_lines", "Lines published", registry=registry)
        self.subscribers = Gauge("rtrs_subscribers", "Subscribers logged in", registry=registry)
        self.replies_waiting = Gauge(
            "rtrs_replies_waiting", "Depth of each reply queue", ["account"], registry=registry
        )
        self.batch_seconds = Histogram(
            "rtrs_batch_seconds", "Time to decide and commit a batch", registry=registry
        )
        self.refusals = Counter(
            "rtrs_refusals", "Refusals and limits reached, by reason", ["reason"], registry=registry
        )
        self._logged: dict[str, tuple[int, int]] = {}

    def refuse(self, reason: str, **details: object) -> None:
        self.refusals.labels(reason).inc()
        second = int(time.monotonic())
        logged_in, count = self._logged.get(reason, (second, 0))
        count = count + 1 if logged_in == second else 1
        self._logged[reason] = (second, count)
        if count <= _LOGGED_EACH_SECOND:
            log.warning("refused", reason=reason, **details)
