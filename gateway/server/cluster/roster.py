"""Which standbys could take over. It is only advice, heard outside the stream."""

import time

import structlog
from nats.aio.msg import Msg

log = structlog.get_logger()

_ANNOUNCEMENTS_A_LEASE = 6
_ECHOES = 2  # a site hears itself only if it reconnects while an announcement is on its way


class Roster:
    def __init__(self, own_name: str, lease_seconds: float) -> None:
        self._own_name = own_name
        self._heard_own_name = 0
        self._lease_seconds = lease_seconds
        self._heard_at: dict[str, float] = {}
        self._announce_at = 0.0

    async def heard(self, message: Msg) -> None:
        self._heard_at = {name: self._heard_at[name] for name in self.ready()}
        name = message.data.decode(errors="replace")
        if name == self._own_name:
            self._heard_own_name = self._heard_own_name + 1 if name in self._heard_at else 1
            if self._heard_own_name == _ECHOES + 1:
                log.warning("another site has this name", site=name, cure="change cluster.name")
        self._heard_at[name] = time.monotonic()

    def forget(self, name: str) -> None:
        self._heard_at.pop(name, None)

    def ready(self) -> list[str]:
        since = time.monotonic() - self._lease_seconds
        return sorted(name for name, heard_at in self._heard_at.items() if heard_at > since)

    def is_time_to_announce(self) -> bool:
        if time.monotonic() < self._announce_at:
            return False
        self._announce_at = time.monotonic() + self._lease_seconds / _ANNOUNCEMENTS_A_LEASE
        return True
