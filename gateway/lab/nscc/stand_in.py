"""Stands in for NSCC: it joins a broker's two queues to a gateway.

A gateway knows a resend by its bytes, and NSCC does not know one at all. So each further copy of a
report gains a blank at its end, which changes nothing that it says, and has it decided afresh. A
message that the broker delivers again is no further copy: its bytes stay as they were.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from hashlib import blake2b
from itertools import count

from feedhandler.support.backoff import backoff
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.links import (
    TICK_SECONDS,
    Broker,
    Link,
    Login,
    Reply,
    Stored,
    connect,
    connect_broker,
)
from protocol.ctci.envelope import find_header
from protocol.iso15022 import MessageError, split_password
from protocol.iso15022.envelope import unwrap

REMEMBERED = 200_000  # reports. A second copy of an older one passes as a resend

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 2


class StandIn:
    """Neither end may forget a message until the other has it on disk, so it needs no store."""

    def __init__(self, broker: Broker, logins: Sequence[Login], tell: Callable[[str], None]):
        """`broker.replies_from` is where it takes reports, and `send_to` where it puts replies."""
        self._broker, self._logins, self._tell = broker, logins, tell
        self._copies: OrderedDict[bytes, int] = OrderedDict()
        self._numbers = count()
        self._on_the_way: dict[int, tuple[Link, Reply]] = {}  # with the link that each came by

    async def run(self) -> None:
        """Go on until cancelled, or until a login is refused."""
        cause, failures = "", 0
        while True:
            try:
                async with AsyncExitStack() as stack:
                    enter = stack.enter_async_context
                    accounts = {one.user: await enter(connect(one)) for one in self._logins}
                    queues = await enter(connect_broker(self._broker))
                    self._tell(f"Standing in for NSCC, for {', '.join(accounts)}.")
                    cause, failures = "", 0
                    await self._join(queues, accounts)
            except LinkLost as lost:
                if cause != (cause := str(lost)):
                    self._tell(f"No link to the broker or the gateway ({cause}): trying again.")
            await asyncio.sleep(backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS, failures))
            failures += 1

    async def _join(self, queues: Link, accounts: dict[str, Link]) -> None:
        def inwards(taken: Reply) -> tuple[Link, bytes]:
            return accounts[self._account_of(taken.payload)], self._as_this_copy(taken)

        def outwards(taken: Reply) -> tuple[Link, bytes]:
            return queues, taken.payload

        if any(link.is_brokered for link in accounts.values()):
            raise GatewayError("That is an MQTT broker: give the gateway's own queue.")
        self._on_the_way.clear()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._carry(queues, inwards))
                for link in accounts.values():
                    tasks.create_task(self._carry(link, outwards))
        except ExceptionGroup as group:
            raise group.exceptions[0] from None

    async def _carry(self, link: Link, route: Callable[[Reply], tuple[Link, bytes]]) -> None:
        while True:
            for event in await link.events(TICK_SECONDS):
                if isinstance(event, Reply):
                    other, payload = route(event)
                    self._on_the_way[number := next(self._numbers)] = link, event
                    other.send(number, payload)
                    other.wake()
                elif isinstance(event, Stored):
                    other, taken = self._on_the_way.pop(event.report_id)
                    other.acknowledge(taken)
                    other.wake()

    def _account_of(self, payload: bytes) -> str:
        """A bureau is known by its password. If none fits, the gateway gives the refusal."""
        try:
            sender, password = unwrap(payload).sender, split_password(payload)[0]
        except MessageError:
            sender, password = find_header(payload)[0], b""

        def fit(login: Login) -> tuple[bool, bool]:
            return login.password.encode() == password, login.user == sender

        return max(self._logins, key=fit).user

    def _as_this_copy(self, taken: Reply) -> bytes:
        name = blake2b(taken.payload, digest_size=16).digest()
        earlier = self._copies.pop(name, 0)
        self._copies[name] = copies = max(earlier + (not taken.is_redelivered), 1)
        if len(self._copies) > REMEMBERED:
            self._copies.popitem(last=False)
        return taken.payload + b" " * (copies - 1)
