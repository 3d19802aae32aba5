"""When to connect again, and how to tell another subscriber from a gateway that is down."""

from collections.abc import Callable
from time import monotonic

from feedhandler.support.backoff import backoff
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.links import AnyLogin, Unanswered, reaches_gateway
from gateway.dealer.links import log as log

Warn = Callable[[str], None]

FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 4
_STEADY_SECONDS = 30
_CUTS_BY_ANOTHER_SUBSCRIBER = 3


class Retries:
    """MQTT 3.1.1 gives no reason for a cut. But a gateway that is down refuses the next try."""

    def __init__(self, login: AnyLogin, warn: Warn) -> None:
        self._login = login
        self._warn = warn
        self._retries = 0
        self._connected_at: float | None = None
        self._cuts = 0  # of short connections, with no failed attempt between them
        self._cause = ""
        self.takeover_message = (
            f"Another program keeps taking over the replies of {login}, and has those that it "
            "took: stop it, or give every rtrs-dealer of this account the same --spool."
        )

    @property
    def has_other_subscriber(self) -> bool:
        return reaches_gateway(self._login) and self._cuts >= _CUTS_BY_ANOTHER_SUBSCRIBER

    def connected(self) -> None:
        self._connected_at = monotonic()

    def lost(self, error: LinkLost) -> float:
        """Tell of a new cause, and return the seconds to wait."""
        since, self._connected_at = self._connected_at, None
        if since is not None and monotonic() - since >= _STEADY_SECONDS:
            self._retries, self._cuts, self._cause = 0, 0, ""
        self._cuts = 0 if since is None or isinstance(error, Unanswered) else self._cuts + 1
        if str(error) != self._cause:
            self._warn(f"No link to {self._login} ({error}): trying again.")
        self._cause = str(error)
        self._retries += 1
        return backoff(FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS, self._retries - 1)
