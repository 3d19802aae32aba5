"""What the spool's commands know of a link, whichever protocol it speaks."""

import logging
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost

log = logging.getLogger("gateway.dealer")

SITE_SECONDS = 5  # for one site of several to let us in
WINDOW = 200  # reports that are sent and not yet acknowledged
TICK_SECONDS = 0.1  # how long to wait for events before looking at anything else


class Unanswered(LinkLost):
    """The connection stands, but a report was not acknowledged in time."""


class WrongAccount(GatewayError):
    """The account has no queue of the kind that is wanted."""


class PasswordRefused(GatewayError):
    """Trying the same login again could lock its account."""


class Stored(NamedTuple):
    report_id: int


class NotTaken(NamedTuple):
    """The broker certainly does not have this put. The link then ends, and says why."""

    report_id: int


class Reply(NamedTuple):
    payload: bytes
    handle: Any  # by which its link acknowledges it
    is_redelivered: bool = False  # an AMQP broker may have given this very message before


class Rejoined:
    """The gateway has connected to the broker anew. Either may have lost what was on its way."""


Event = Stored | NotTaken | Reply | Rejoined


class Link(Protocol):
    """One connection, on which no reply is acknowledged until we say so."""

    is_brokered: bool  # by an MQTT broker, which may lose what it has acknowledged
    site_time: datetime | None  # as TRACE last gave it, unless that may be stale

    def send(self, report_id: int, payload: bytes) -> None:
        """`Stored` follows once the other end has it on disk."""

    def ask_time(self) -> None:
        """Have `site_time` set, if the other end can tell it."""

    def expect_no_receipt(self, report_id: int) -> None:
        """Its answer has come, so the want of `Stored` is no fault of the link."""

    def acknowledge(self, reply: Reply) -> None:
        """Let the other end forget a reply."""

    def wake(self) -> None:
        """End the wait of `events`, since there is more to send."""

    async def events(self, wait_seconds: float) -> list[Event]:
        """Return all that has happened, waiting a while if nothing has. Raises `LinkLost`."""
