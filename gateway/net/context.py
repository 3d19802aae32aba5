"""What every port is given."""

from dataclasses import dataclass
from datetime import datetime

from gateway.base.clock import Clock
from gateway.base.instants import wall_time
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.net.logins import Logins
from gateway.site.settings import Settings


@dataclass(frozen=True, slots=True)
class PortContext:
    settings: Settings
    metrics: Metrics
    logins: Logins
    site_status: SiteStatus
    clock: Clock

    def now(self) -> datetime:
        return wall_time(self.clock.now())
