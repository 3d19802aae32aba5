"""The gateway's Prometheus metrics, and the one place where a refusal is counted and logged."""

import time
from collections.abc import Iterable, Iterator

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from feedhandler.support.log_stream import dropped_lines

log = structlog.get_logger()

_LOGGED_EACH_SECOND = 20  # for each reason, so that a flood of refusals cannot fill the disk
_BATCH_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
# Those that the shipped alerts watch.
_WATCHED_REFUSALS = (
    "address_not_allowed", "cannot_accept", "client_certificate", "failed_logins", "login_failed",
    "password_expired", "tls",
)  # fmt: skip


class _DroppedLogLines(Collector):
    def collect(self) -> Iterator[CounterMetricFamily]:
        meaning = "Log lines dropped because the log was not read"
        yield CounterMetricFamily("rtrs_log_lines_dropped", meaning, dropped_lines())


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_DroppedLogLines())
        self.reports = self.counter("rtrs_reports", "Reports journaled, by outcome", "outcome")
        self.feed_lines = self.counter("rtrs_feed_lines", "Lines published")
        self.subscribers = self.gauge("rtrs_subscribers", "Subscribers logged in")
        self.replies_waiting = self.gauge(
            "rtrs_replies_waiting", "Depth of each reply queue", "account"
        )
        self.batch_seconds = Histogram(
            "rtrs_batch_seconds",
            "Time to decide and commit a batch",
            buckets=_BATCH_BUCKETS,
            registry=registry,
        )
        self.refusals = self.counter(
            "rtrs_refusals", "Refusals and limits reached, by reason", "reason", _WATCHED_REFUSALS
        )
        self._gaps = self.counter("rtrs_trace_sequence_gaps", "Gaps in firms' trailer numbers")
        self._logged: dict[str, tuple[int, int]] = {}

    def gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, registry=self.registry)

    def counter(
        self, name: str, meaning: str, label: str = "", values: Iterable[str] = ()
    ) -> Counter:
        """Prometheus sees no increase in a series' first sample, so `values` start at 0."""
        counter = Counter(name, meaning, [label] if label else [], registry=self.registry)
        for value in values:
            counter.labels(value)
        return counter

    def refuse(self, reason: str, **details: object) -> None:
        self.refusals.labels(reason).inc()
        if self._may_log(reason):
            log.warning("refused", reason=reason, **details)

    def sequence_gap(self, station: str, sequence: int, skipped: int) -> None:
        self._gaps.inc()
        if self._may_log("sequence_gap"):
            log.warning("sequence gap", user=station, sequence=sequence, skipped=skipped)

    def _may_log(self, reason: str) -> bool:
        second = int(time.monotonic())
        logged_in, count = self._logged.get(reason, (second, 0))
        count = count + 1 if logged_in == second else 1
        self._logged[reason] = (second, count)
        return count <= _LOGGED_EACH_SECOND
