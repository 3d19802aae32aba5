"""An MQTT connection to an account's queues.

The other end is the gateway or its broker. A broker's PUBACK promises nothing, so unless the
gateway has said that it is the one answering, a report is stored only when its receipt comes.
"""

import asyncio
import os
import secrets
import sys
from collections import deque
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, partial
from time import monotonic

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.transport.connection import certificate_wanted, client_context
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import (
    ANSWER_SECONDS,
    CertificateRefused,
    Delivery,
    LinkLost,
    LoginRefused,
    MqttConnection,
    Untrusted,
)
from gateway.base.topics import (
    ASK_TIME,
    CONNECTED,
    DIRECT,
    FORWARDING,
    STORED,
    Topics,
    read_time_line,
    topics_of,
)
from gateway.dealer.addresses import Address, check_user, parse_addresses
from gateway.dealer.links.base import (
    SITE_SECONDS,
    Event,
    PasswordRefused,
    Rejoined,
    Reply,
    Stored,
    Unanswered,
    WrongAccount,
    log,
)
from gateway.reporting.reports import check_password
from protocol.iso15022 import find_reference

_KEEPALIVE_SECONDS = 20
_MAX_GATHERED = 500
_QUESTION_ID = -1  # among the reports' ids


@dataclass(frozen=True)
class Login:
    host: str  # or a cluster's sites, such as "east,west:8884,[::1]:8885"
    port: int  # for each that has none
    user: str
    password: str = field(repr=False)
    ca: str | os.PathLike[str] | None = None  # or else the system's authorities
    certificate: str | os.PathLike[str] | None = None  # for a gateway that requires one
    key: str | os.PathLike[str] | None = None  # if it is not in the certificate's file

    def __post_init__(self) -> None:
        if self.user.isdigit():  # a participant's is also in each header, unlike a firm's
            check_password(self.password)
        check_user(self.user)
        parse_addresses(self.host, self.port)
        with restated(GatewayError, FeedHandlerError):
            client_context(self.ca, self.certificate, self.key)

    def __str__(self) -> str:
        return f"{self.user}@{','.join(map(str, self._addresses))}"

    @property
    def _addresses(self) -> list[Address]:
        return parse_addresses(self.host, self.port)

    @cached_property
    def _turns(self) -> deque[Address]:
        """The order in which to try them. One that fails goes last, as it may hang again."""
        return deque(self._addresses)


class MqttLink:
    def __init__(self, login: Login, address: Address) -> None:
        self.is_brokered = True
        self.is_forwarded = False  # the other end decides nothing, and sends the reports on
        self.site_time: datetime | None = None  # as TRACE last gave it, unless that may be stale
        self._token: bytes | None = None  # of our latest question
        self._was_asked = False
        self._asking: asyncio.Task[None] | None = None
        self._user = login.user
        self._topics: list[Topics] = []  # those subscribed to. We send on the first
        # A broker that remembers our session delivers before we subscribe.
        self._known = [topics_of(login.user, trace=trace) for trace in (False, True)]
        # Bounded by the window, and by the replies that the other end lets go unacknowledged.
        self._events: list[Event] = []
        self._has_events = asyncio.Event()
        self._sent_at: dict[int, float] = {}  # of those not yet stored, oldest first
        self._ids: dict[bytes, int] = {}  # by the receipt that each awaits
        self.connection = MqttConnection(
            address.host,
            address.port,
            self._take,
            username=login.user,
            password=login.password,
            tls_context=client_context(login.ca, login.certificate, login.key),
            keepalive=_KEEPALIVE_SECONDS,
            # So that a broker keeps replies between runs, and gives them to the newest run alone.
            identifier=f"rtrs-dealer-{login.user}",
            clean_session=False,
        )

    async def subscribe(self, to_trace: bool | None) -> bool:
        """None takes whichever queue the account has. A broker will not say, so it gets both."""
        is_likely = self._user.isalpha()
        for trace in (is_likely, not is_likely) if to_trace is None else (to_trace,):
            self._topics.append(topics := topics_of(self._user, trace=trace))
            granted = await self.connection.subscribe([(topics.receipts, 1), (topics.replies, 1)])
            if granted[1] != 1 or (granted[0] != 1 and self.is_brokered):
                self._topics.pop()
            elif not self.is_brokered:
                break
        return bool(self._topics)

    def send(self, report_id: int, payload: bytes) -> None:
        self._sent_at.setdefault(report_id, monotonic())
        answer = self.connection.publish(self._topics[0].reports, payload)
        if self.is_brokered:
            if reference := find_reference(payload):  # TRACE answers at once, which is enough
                self._ids[STORED + reference.encode()] = report_id
        else:
            answer.add_done_callback(partial(self._acknowledged, report_id))

    def ask_time(self) -> None:
        """The gateway's own endpoint says it at each subscription, so the first time it has."""
        if self.is_brokered:
            self.site_time, self._token = None, secrets.token_hex(8).encode()
            self._sent_at[_QUESTION_ID] = monotonic()
            self.connection.publish(self._topics[0].reports, ASK_TIME + self._token)
        elif self._was_asked:
            self.site_time, self._sent_at[_QUESTION_ID] = None, monotonic()
            self._asking = asyncio.create_task(self._subscribe_again())
        self._was_asked = True

    async def _subscribe_again(self) -> None:
        with suppress(LinkLost):  # which `events` raises
            await self.connection.subscribe([(self._topics[0].receipts, 1)])

    def expect_no_receipt(self, report_id: int) -> None:
        self._sent_at.pop(report_id, None)

    def acknowledge(self, reply: Reply) -> None:
        self.connection.acknowledge(reply.handle)

    def wake(self) -> None:
        self._has_events.set()

    async def events(self, wait_seconds: float) -> list[Event]:
        """Return all that has happened, waiting a while if nothing has. Raises `LinkLost`."""
        if not self._events and not self.connection.lost.is_set():
            self._has_events.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_seconds):
                    await self._has_events.wait()
        # Packets are read a few to each turn of the loop. Wait for those that have arrived, or each
        # would cost an fsync of its own.
        count = 0
        while count < len(self._events) < _MAX_GATHERED:
            count = len(self._events)
            for _ in range(3):
                await asyncio.sleep(0)
        events, self._events = self._events, []
        if not events:
            if self.connection.lost.is_set():
                raise LinkLost("the connection was lost")
            now = monotonic()
            if now - next(iter(self._sent_at.values()), now) >= ANSWER_SECONDS:
                brokered = "the broker answers, but the gateway behind it does not"
                raise Unanswered(brokered if self.is_brokered else "the gateway does not answer")
        return events

    def _emit(self, event: Event) -> None:
        self._events.append(event)
        self._has_events.set()

    def _acknowledged(self, report_id: int, answer: asyncio.Future[int | None]) -> None:
        if answer.result() is not None:
            self._stored(report_id)

    def _stored(self, report_id: int) -> None:
        self._sent_at.pop(report_id, None)
        self._emit(Stored(report_id))

    def _take(self, delivery: Delivery) -> None:
        if any(delivery.topic == one.replies for one in self._known) and not delivery.retained:
            self._emit(Reply(delivery.payload, delivery))
            return
        self.connection.acknowledge(delivery)
        if any(delivery.topic == one.receipts for one in self._known) and not delivery.retained:
            for line in delivery.payload.split(b"\n"):
                if line == DIRECT:
                    self.is_brokered = False
                elif line == FORWARDING:
                    self.is_forwarded = True
                elif line == CONNECTED:
                    self._sent_at.clear()
                    self.site_time = self._token = None
                    self._emit(Rejoined())
                elif line in self._ids:
                    self._stored(self._ids.pop(line))
                elif told := read_time_line(line):
                    self._take_time(*told)

    def _take_time(self, time: datetime, token: bytes | None) -> None:
        """A broker may have kept a line for days, unless it is our answer or comes behind that."""
        if not self.is_brokered or self.site_time or (token and token == self._token):
            self.site_time = time
            self._sent_at.pop(_QUESTION_ID, None)
            self._has_events.set()


@asynccontextmanager
async def connect(login: Login, to_trace: bool | None = None) -> AsyncIterator[MqttLink]:
    """Log in at whichever site is active, and take the reply queue."""
    if sys.platform == "win32" and isinstance(
        asyncio.get_running_loop(), asyncio.ProactorEventLoop
    ):
        raise GatewayError(
            "The MQTT client cannot use Windows's default event loop: run this with "
            "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)."
        )
    async with AsyncExitStack() as stack:
        link = await _log_in(login, stack)
        try:
            if not await link.subscribe(to_trace):
                system, role = ("TRACE", "firm") if to_trace else ("RTRS", "participant")
                raise WrongAccount(
                    f"{login} may not take {system}'s replies: use a {role}'s account."
                )
            yield link
        except LinkLost:
            login._turns.rotate(-1)
            raise


async def _log_in(login: Login, stack: AsyncExitStack) -> MqttLink:
    """Try each site once. A standby refuses, so only the active one lets us in."""
    turns = login._turns
    causes: dict[Address, str] = {}
    certificate_faults = []  # each site has its own certificate, so the others may still serve
    for address in list(turns):
        link = MqttLink(login, address)
        try:
            async with asyncio.timeout(SITE_SECONDS if len(turns) > 1 else None):
                await stack.enter_async_context(link.connection.opened())
        except LoginRefused:
            raise PasswordRefused(
                f"The login of {login.user}@{address} was refused: check the name and the "
                "password, and whether the account must go through a broker."
            ) from None
        except (LinkLost, TimeoutError) as error:
            causes[address] = str(error) or "no answer in time"
            if isinstance(error, CertificateRefused):
                certificate_faults.append(certificate_wanted(address.host, str(error)))
            elif isinstance(error, Untrusted):
                certificate_faults.append(
                    f"The certificate of {address.host} is not trusted for that name: check "
                    "--host, and give the site's certs/ca.pem with --ca."
                )
            turns.rotate(-1)
        else:
            for fault in certificate_faults:
                log.warning(fault)
            return link
    if len(certificate_faults) == len(turns):
        raise GatewayError(certificate_faults[0])
    if len(turns) == 1:
        raise LinkLost(*causes.values())
    raise LinkLost("; ".join(f"{address}: {cause}" for address, cause in sorted(causes.items())))
