"""The metrics that only a cluster's site has."""

from prometheus_client import Histogram

from gateway.base.metrics import Metrics
from gateway.server.cluster.roster import Roster


class Gauges:
    def __init__(self, metrics: Metrics, roster: Roster) -> None:
        self.holder: str | None = None
        self.in_touch = metrics.gauge(
            "rtrs_cluster_in_touch", "1 while the site leads or follows the journal"
        )
        self.lag = metrics.gauge(
            "rtrs_cluster_lag_records", "Records that the site has seen and not applied"
        )
        self._holder = metrics.gauge(
            "rtrs_cluster_active_site", "The site that holds the lease", "name"
        )
        metrics.gauge(
            "rtrs_cluster_standbys", "Other sites that are ready to take over"
        ).set_function(lambda: len(roster.ready()))
        self.append_seconds = Histogram(
            "rtrs_cluster_append_seconds",
            "Time for a quorum to store a batch",
            registry=metrics.registry,
        )

    def show_holder(self, name: str | None) -> bool:
        """Return whether another site than before holds the lease."""
        if name == self.holder:
            return False
        self.holder = name
        self._holder.clear()
        if name:
            self._holder.labels(name).set(1)
        return name is not None
