"""A running `watch`'s figures, for Prometheus."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from prometheus_client import CollectorRegistry, Counter, Gauge

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.support.metrics_port import serving
from gateway.base.errors import GatewayError
from gateway.dealer.sender import Sender
from gateway.dealer.watch.watcher import Watcher
from gateway.reporting.outcomes import Outcome, Status

_GAUGES = {
    "connected": "1 while the link is up",
    "scanned_timestamp_seconds": "When the folder was last looked through",
    "files_unreadable": "Files that cannot be opened",
    "files_aside": "Whole files that are set aside",
    "rows_aside": "Rows that are set aside, with those that wait for them",
    "reports_waiting": "Reports in the spool that are not acknowledged",
    "reports_unanswered": "Reports acknowledged over five minutes ago, and not answered",
    "reports_in_doubt": "Reports that may have been received, and cannot safely be sent again",
}


class Metrics:
    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        self._gauges = {
            name: Gauge(f"rtrs_watch_{name}", meaning, registry=registry)
            for name, meaning in _GAUGES.items()
        }
        meaning = "Time to the first deadline: negative once it has passed, infinite if none"
        self._seconds = Gauge("rtrs_watch_deadline_seconds", meaning, ["of"], registry=registry)
        for of in ("spool", "aside"):
            self._seconds.labels(of).set(math.inf)
        meaning = "Outcomes printed"
        self._outcomes = Counter("rtrs_watch_outcomes", meaning, ["outcome"], registry=registry)
        for status in Status:  # Prometheus sees no increase in a series' first sample
            self._outcomes.labels(status)

    def count(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            self._outcomes.labels(outcome.status).inc()

    def update(self, watcher: Watcher, sender: Sender) -> None:
        backlog, queue = sender.backlog(), watcher.aside.queue
        rows = sum(bool(item.number) for item in queue.values())
        values = {
            "connected": sender.is_connected,
            "scanned_timestamp_seconds": watcher.scanned_at,
            "files_unreadable": sum(bool(one.fault) for one in watcher.folder.files.values()),
            "files_aside": len(queue) - rows,
            "rows_aside": rows,
            "reports_waiting": backlog.waiting,
            "reports_unanswered": backlog.unanswered_too_long,
            "reports_in_doubt": backlog.in_doubt,
        }
        for name, gauge in self._gauges.items():
            gauge.set(values[name])
        due = watcher.aside.next_deadline()
        aside = (due - watcher.clock()).total_seconds() if due else None
        for of, seconds in (("spool", backlog.seconds_to_deadline), ("aside", aside)):
            self._seconds.labels(of).set(math.inf if seconds is None else seconds)

    @contextmanager
    def served(self, host: str, port: int) -> Iterator[int]:
        """Serve plain HTTP from a thread, and give the port."""
        with ExitStack() as stack:
            with restated(GatewayError, FeedHandlerError):
                port = stack.enter_context(serving(self._registry, "metrics", host, port))
            yield port
