"""The metrics that only a cluster's site has."""

from prometheus_client import Gauge, Histogram

from gateway.base.metrics import Metrics
from gateway.server.cluster.roster import Roster


class Gauges:
    def __init__(self, metrics: Metrics, roster: Roster) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"rtrs_cluster_{name}", meaning, labels, registry=metrics.registry)

        self.holder: str | None = None
        self.in_touch = gauge("in_touch", "1 while the site leads or follows the journal")
        self.lag = gauge("lag_records", "Records that the site has seen and not applied")
        self._holder = gauge("active_site", "The site that holds the lease", "name")
        gauge("standbys", "Other sites that are ready to take over").set_function(
            lambda: len(roster.ready())
        )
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
