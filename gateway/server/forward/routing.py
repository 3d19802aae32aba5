"""Reads the reply queue that all accounts share on a broker, and gives each reply to its account.

There is one reader, since several would take turns and so lose the replies' order. A reply's header
names a participant, which is not the account when a service bureau sent the report. And two
accounts may use one reference. So a reply goes to whoever sent that reference for that participant.
"""

import asyncio
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import structlog

from feedhandler.support import disk
from feedhandler.support.backoff import backoff
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.links import TICK_SECONDS, Broker, PasswordRefused, Reply, connect_broker
from gateway.dealer.retries import FIRST_RETRY_SECONDS
from gateway.dealer.sender import LONGEST_REFUSED_SECONDS
from gateway.dealer.spool_reader import Key, SpoolReader
from gateway.reporting.trace.matching import correlation_key_in, echo_correlation_key, read_reply
from gateway.server.forward.account import ForwardedAccount
from gateway.site.folder import Site
from protocol import ctci
from protocol.iso15022 import MessageError, split_password
from protocol.iso15022.envelope import unwrap

log = structlog.get_logger()

_LONGEST_RETRY_SECONDS = 4
_RELA = re.compile(rb"^:20C::RELA//([ -~]*[!-~])", re.MULTILINE)
_XREF = re.compile(rb"^:20C::MAST//([ -~]*[!-~])", re.MULTILINE)


def account_for(payload: bytes, spools: Mapping[str, SpoolReader]) -> str | None:
    """Return the account that a reply is for, unless none fits or several do.

    That is the sender of the report that it quotes. If it quotes none, it is the account named as
    its addressee, or else the one service bureau that has reported for that addressee.
    """
    if reply := read_reply(payload):
        addressee, sender = reply.mpid, None
        if isinstance(reply, ctci.Reject):
            keys: dict[Key, str | bytes | None] = {"echo": echo_correlation_key(reply.echo)}
        else:
            keys = {"clue": correlation_key_in(reply)}
        if isinstance(reply, ctci.Cancelled) and not reply.reference and addressee in spools:
            keys = {}  # the contra party's copy has the same control number
    else:
        try:
            addressee = sender = unwrap(payload).receiver
        except MessageError:
            return None
        found: dict[Key, re.Match[bytes] | None] = {
            "reference": _RELA.search(payload),
            "xref": _XREF.search(payload),
        }
        keys = {name: match[1].decode() for name, match in found.items() if match}
    fitting: list[str] = []
    for name, key in keys.items():  # a later key chooses between those that share an earlier one
        among = fitting or spools
        fitting = [one for one in among if spools[one].has_sent_with(name, key, sender)] or fitting
        if len(fitting) == 1:
            break
    if fitting:
        return _only(fitting)
    if addressee in spools:
        return addressee
    return _only([one for one in spools if spools[one].has_sent_for(addressee)])


def _only(accounts: list[str]) -> str | None:
    return accounts[0] if len(accounts) == 1 else None


class ReplyRouter:
    def __init__(
        self,
        broker: Broker,
        site: Site,
        accounts: Callable[[], Awaitable[dict[str, ForwardedAccount]]],
    ) -> None:
        self.fault: str | None = None
        self._broker = broker
        self._folder = site.unrouted
        self._accounts = accounts

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                async with connect_broker(self._broker, sends=False) as link:
                    self.fault = None
                    while True:
                        events = await link.events(TICK_SECONDS)
                        failures = 0
                        if replies := [one for one in events if isinstance(one, Reply)]:
                            self._keep([one.payload for one in replies], await self._accounts())
                        for one in replies:
                            link.acknowledge(one)
            except (LinkLost, GatewayError, OSError) as error:
                fault = f"Replies are not being read from the broker ({str(error).rstrip('.')})."
                if fault != self.fault:
                    log.warning(fault)
                self.fault = fault
                pause = backoff(FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS, failures)
                failures += 1
                is_refused = isinstance(error, PasswordRefused)
                await asyncio.sleep(LONGEST_REFUSED_SECONDS if is_refused else pause)

    def _keep(self, payloads: list[bytes], accounts: dict[str, ForwardedAccount]) -> None:
        spools = {name: one.reader for name, one in accounts.items()}
        routed: dict[str | None, list[bytes]] = defaultdict(list)
        for payload in payloads:
            if b"515/000/GSCC" in payload[:64]:  # a report, sent back with its password
                routed[None].append(split_password(payload)[1])
            else:
                routed[account_for(payload, spools)].append(payload)
        for name, replies in routed.items():
            if name:
                accounts[name].sender.keep(replies)
            else:
                for payload in replies:
                    log.warning("a reply fits no account", file=str(self._put_aside(payload)))

    def _put_aside(self, payload: bytes) -> Path:
        """It is named by its content, so one that comes again is kept once."""
        with suppress(FileExistsError):
            self._folder.mkdir(0o700)
            disk.sync_upwards(self._folder)
        path = self._folder / f"{sha256(payload).hexdigest()[:24]}.txt"
        with disk.replacing(path, 0o600) as file:
            file.write(payload)
        return path
