"""The metrics that are read from a status report at each scrape, and so cost nothing in between."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from gateway.ops.status import forwarding
from gateway.ops.status.report import StatusReport
from gateway.site.settings import Limits

_LAGGING_USERS = 20


@dataclass(frozen=True)
class StatusGauges(Collector):
    report: StatusReport
    limits: Limits

    def collect(self) -> Iterator[Metric]:
        site, limits = self.report, self.limits
        day, disk = site.day, site.disk
        backed_up_at = disk.backed_up_at.timestamp() if disk and disk.backed_up_at else 0
        info = GaugeMetricFamily("rtrs_info", "The release and mode", labels=["version", "mode"])
        info.add_metric([site.version, site.mode], 1)
        yield info
        for name, meaning, value in (
            ("active", "1 on the active site", site.role == "active"),
            ("ready", "1 while /readyz answers 200", site.ready),
            ("fault", "1 while the store, the schedule or the clock has failed", bool(site.fault)),
            ("day_open", "1 from Open to Close", bool(day and not day.closed)),
            ("last_sequence", "The day's last trade message", day.last_sequence if day else 0),
            ("queue_connections", "Connections to the queue port", site.queue_connections),
            ("reports_waiting", "Inputs that wait for the sequencer", site.reports_waiting),
            ("reports_waiting_limit", "limits.reports_waiting", limits.reports_waiting),
            ("replies_waiting_limit", "limits.replies_waiting", limits.replies_waiting),
            ("reports_pended", "Reports that wait for an Open", site.reports_pended),
            ("batch_busy_seconds", "How long the present batch has taken", site.busy_seconds),
            ("reload_failed", "1 if the last reload was refused", bool(site.reload_failure)),
            ("store_bytes", "The store and its log", disk.store_bytes if disk else None),
            ("disk_free_bytes", "Room on the store's disk", disk.free_bytes if disk else None),
            ("disk_size_bytes", "The size of the store's disk", disk.size_bytes if disk else None),
            ("last_backup_timestamp_seconds", "When `backup` last succeeded, or 0", backed_up_at),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"rtrs_{name}", meaning, value)
        if site.forward:
            yield from forwarding.gauges(site.forward)
        lags: dict[str, float] = {}
        for subscriber in site.subscribers:
            if len(lags) < _LAGGING_USERS:
                lags.setdefault(subscriber.user, subscriber.lag_lines)
        yield _by("user", "subscriber_lag_lines", "Lines behind, for the furthest behind", lags)
        unread = {one.account: one.seconds for one in site.replies_unread}
        yield _by("account", "replies_unread_seconds", "Since a waiting reply was taken", unread)
        yield _by(
            "certificate",
            "certificate_expiry_timestamp_seconds",
            "When a certificate in use expires",
            {one.purpose: one.expires_at.timestamp() for one in site.certificates},
        )
        yield _by(
            "user",
            "password_expiry_timestamp_seconds",
            "When a password expires, for the first to do so",
            {one.user: one.expires_at.timestamp() for one in site.passwords},
        )


def _by(label: str, name: str, meaning: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"rtrs_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
