"""Which standbys could take over. It is only advice, heard outside the stream."""

import time

from nats.aio.msg import Msg

_ANNOUNCEMENTS_A_LEASE = 6


class Roster:
    def __init__(self, lease_seconds: float) -> None:
        self._lease_seconds = lease_seconds
        self._heard_at: dict[str, float] = {}
        self._announce_at = 0.0

    async def heard(self, message: Msg) -> None:
        self._heard_at = {name: self._heard_at[name] for name in self.ready()}
        self._heard_at[message.data.decode(errors="replace")] = time.monotonic()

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
