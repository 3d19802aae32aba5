"""Checks each layer between a subscriber and its source, and names the one at fault.

The MSRB suspends those who hammer it. A healthy source sees one login and one request on each
web route; a refused password is not tried again; and the start of a file is enough.

Only a warning is given for what leaves the feed usable: one address of several that is down or on
standby, a certificate near its expiry, a host in NO_PROXY, or no file for the last business day.
"""

import ssl
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from enum import StrEnum
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar, cast

import anyio
from anyio.streams.tls import TLSAttribute, TLSStream

from feedhandler.transport.addresses import Address, parse_addresses
from feedhandler.transport.connection import (
    CONNECT_SECONDS,
    LINK_ERRORS,
    Connection,
    certificate_refusal,
    certificate_wanted,
    describe,
    open_tcp,
    start_tls,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.proxy import Proxy, ProxyFailed, ProxyLoginRefused
from feedhandler.transport.targets import Target, find_targets
from feedhandler.transport.web_client import WebClient, WebError
from protocol.business_days import EASTERN
from protocol.feed import (
    ErrorKind,
    ErrorMessage,
    FeedError,
    LoginAccepted,
    LoginRequest,
    Trade,
    decode,
    encode,
)
from protocol.feed.reader import decode_numbered

T = TypeVar("T")

EXPIRY_WARNING = timedelta(days=14)

# By OpenSSL's verification code.
_WRONG_NAME = "give the host name that is on the certificate"
_CERTIFICATE_CURES = {
    9: "check this machine's clock",
    10: "check this machine's clock, and ask the server's operator to renew it",
    62: _WRONG_NAME,
    64: _WRONG_NAME,
}

_LOGIN_CURES = {
    ErrorKind.AUTHENTICATION_FAILED: (
        "check the user name, the password, which may have expired, and that the subscription "
        "covers real-time data"
    ),
    ErrorKind.INVALID_REQUEST: "check the user name and the password for stray characters",
    ErrorKind.FREQUENCY_VIOLATION: "stop other programs that use this account, and wait a minute",
    ErrorKind.NOT_ACTIVE: "connect by the name that DNS moves on a failover, or try again later",
}


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"  # it works today
    FAILED = "FAILED"
    SKIPPED = "skipped"


class Check(NamedTuple):
    layer: str
    verdict: Verdict
    sentence: str


class _FileBegan(Exception):
    """Stops a download that has shown that it works."""


class _FirstBytes:
    def write(self, data: bytes) -> None:
        raise _FileBegan


class Doctor:
    """Runs the checks once, and gives each to `report` as soon as its verdict is known."""

    def __init__(self, settings: ConnectionSettings, report: Callable[[Check], object]) -> None:
        self._settings = settings
        self._report = report
        self._context = settings.tls_context()
        self._limit_seconds = min(CONNECT_SECONDS, settings.silence_seconds)
        self._said: set[Check] = set()
        self._proxy_failed = False
        self._password_refused = False
        self._source_day: date | None = None

    async def examine(self) -> None:
        settings = self._settings
        feed = parse_addresses(settings.host, settings.port)
        services = {
            hosts: parse_addresses(hosts, settings.web_port)
            for hosts in (settings.web_host, settings.file_host)
        }
        if settings.proxy:
            await self._check_proxy(settings.proxy, dict.fromkeys(chain(feed, *services.values())))
        feed_targets = await self._resolve(feed)
        web_targets = {hosts: await self._resolve(sites) for hosts, sites in services.items()}
        if not await self._check_service(feed_targets, "--port", log_in=True):
            self._say("login", Verdict.SKIPPED, "It needs a verified connection to the feed.")
        reached: dict[str, bool] = {}
        async with WebClient(settings) as web:
            for layer, host, check in (
                ("web API", settings.web_host, self._check_pages),
                ("files", settings.file_host, self._check_files),
            ):
                if host not in reached:
                    reached[host] = await self._check_service(web_targets[host], "--web-port")
                if not reached[host]:
                    self._say(layer, Verdict.SKIPPED, f"It needs a verified connection to {host}.")
                elif self._password_refused:
                    self._say(layer, Verdict.SKIPPED, "A refused password is not tried again.")
                else:
                    try:
                        self._say(layer, *await check(web))
                    except WebError as error:
                        self._password_refused = error.status == 401
                        self._say(layer, Verdict.FAILED, str(error))

    def _say(self, layer: str, verdict: Verdict, sentence: str) -> None:
        """Services may share a name, and what is found of it is said once."""
        if (check := Check(layer, verdict, sentence)) not in self._said:
            self._said.add(check)
            self._report(check)

    async def _check_proxy(self, proxy: Proxy, sites: Collection[Address]) -> None:
        direct = [site for site in sites if not proxy.serves(site)]
        for site in direct:
            self._say(
                "proxy", Verdict.WARNING, f"NO_PROXY names {site}, so it is reached directly."
            )
        if len(direct) == len(sites):
            return
        try:
            with anyio.fail_after(self._limit_seconds):
                await (await open_tcp(*proxy.address)).aclose()
        except LINK_ERRORS as error:
            self._proxy_failed = True
            cure = "check --proxy, and that the proxy is running"
            self._say("proxy", Verdict.FAILED, f"Cannot reach {proxy} ({describe(error)}): {cure}.")
        else:
            self._say("proxy", Verdict.OK, f"{proxy} takes connections.")

    async def _resolve(self, sites: list[Address]) -> list[Target]:
        targets, unresolved = await find_targets(sites, self._settings)
        for host, _ in sites:
            found = [target for target in targets if target.host == host]
            if not found:
                cause = unresolved.get(host, "it has no address")
                cure = "check its spelling, and this machine's DNS or --nameserver"
                self._say("DNS", Verdict.FAILED, f"Cannot resolve {host} ({cause}): {cure}.")
            elif found[0].resolved_by_proxy:
                sentence = f"The proxy resolves {host}, so a failover waits on the proxy's DNS."
                self._say("DNS", Verdict.SKIPPED, sentence)
            else:
                addresses = dict.fromkeys(target.address for target in found)
                self._say("DNS", Verdict.OK, f"{host} is {', '.join(addresses)}.")
        return targets

    async def _check_service(
        self, targets: list[Target], option: str, *, log_in: bool = False
    ) -> bool:
        """Check every address, and return whether any could be verified.

        One that is down or on standby is only a warning if another serves, as the client goes on.
        """
        down: list[Check] = []
        standby: list[Check] = []
        verified = False
        for target in targets:
            if target.proxy and self._proxy_failed:
                continue
            if log_in and standby:
                await anyio.sleep(self._settings.retry_seconds)
            connection = await self._connect(target, option, down)
            if connection is None:
                continue
            verified = True
            try:
                if log_in:
                    check, final = await self._log_in(connection, target)
                    if final:
                        log_in = False
                        self._report(check)
                    else:
                        standby.append(check)
            finally:
                await connection.close()
        for check in down:
            self._report(check._replace(verdict=Verdict.WARNING) if verified else check)
        for check in standby:
            self._report(check if log_in else check._replace(verdict=Verdict.WARNING))
        return verified

    async def _connect(self, peer: Target, option: str, down: list[Check]) -> Connection | None:
        host = peer.host
        try:
            with anyio.fail_after(self._limit_seconds):
                tcp = await peer.open_tcp()
        except ProxyFailed as error:
            sentence = f"Cannot connect to {peer} ({error}): {error.cure}."
            down.append(Check("proxy", Verdict.FAILED, sentence))
            self._proxy_failed = isinstance(error, ProxyLoginRefused)  # retries may lock it out
            return None
        except LINK_ERRORS as error:
            cure = f"check {option}, that the service is running, and the firewalls at both ends"
            if peer.proxy:  # an HTTP proxy says nothing to a SOCKS greeting
                cure = f"check the scheme in --proxy, {option}, and the firewalls beyond the proxy"
            sentence = f"Cannot connect to {peer} ({describe(error)}): {cure}."
            down.append(Check("proxy" if peer.proxy else "TCP", Verdict.FAILED, sentence))
            return None
        self._say("TCP", Verdict.OK, f"{peer} takes connections.")
        try:
            with anyio.fail_after(self._limit_seconds):
                stream = await start_tls(tcp, host, self._context)
        except ssl.SSLCertVerificationError as error:
            cure = _CERTIFICATE_CURES.get(error.verify_code, "give --ca the CA file that signed it")
            cause = error.verify_message.rstrip(".")
            self._say("TLS", Verdict.FAILED, f"{peer} is not trusted as {host} ({cause}): {cure}.")
            return None
        except LINK_ERRORS as error:
            cure = f"check {option}, and that the server speaks TLS 1.2 or later to this address"
            sentence = f"{peer} did not complete TLS ({describe(error)}): {cure}."
            down.append(Check("TLS", Verdict.FAILED, sentence))
            return None
        self._say("TLS", *self._judge_certificate(stream, host, peer))
        return Connection(stream)

    def _judge_certificate(self, stream: TLSStream, host: str, peer: Target) -> tuple[Verdict, str]:
        certificate = cast(dict[str, str], stream.extra(TLSAttribute.peer_certificate))
        expiry = datetime.fromtimestamp(ssl.cert_time_to_seconds(certificate["notAfter"]), UTC)
        version = stream.extra(TLSAttribute.tls_version)
        fact = f"{peer} is trusted as {host}, over {version}, until {expiry:%Y-%m-%d}"
        if expiry - datetime.now(UTC) < EXPIRY_WARNING:
            return Verdict.WARNING, f"{fact}: ask its operator to renew the certificate."
        return Verdict.OK, f"{fact}."

    async def _log_in(self, connection: Connection, target: Target) -> tuple[Check, bool]:
        """Return the outcome, and whether it is final or another address might do better."""
        settings = self._settings
        peer = str(target)
        password = settings.password() if callable(settings.password) else settings.password
        answer = None
        cause = "its answer is not the feed's"
        try:
            await connection.send(encode(LoginRequest(settings.user, password)))
            with anyio.fail_after(self._limit_seconds):
                while not (lines := [line for line in await connection.receive() if line]):
                    pass
            with suppress(FeedError):
                answer = decode(lines[0]) if isinstance(lines[0], bytes) else None
        except LINK_ERRORS as error:
            if refusal := certificate_refusal(error):
                return Check("login", Verdict.FAILED, certificate_wanted(peer, refusal)), True
            cause = describe(error)
        if isinstance(answer, LoginAccepted):
            return Check("login", Verdict.OK, f"{peer} accepts {settings.user}."), True
        if not isinstance(answer, ErrorMessage):
            cure = "check that --port is the feed's, and that this machine's address is allowed"
            sentence = f"{peer} did not answer the login ({cause}): {cure}."
            return Check("login", Verdict.FAILED, sentence), False
        self._password_refused = answer.kind is ErrorKind.AUTHENTICATION_FAILED
        cure = _LOGIN_CURES.get(answer.kind, "try again later, and tell its operator if it lasts")
        said = answer.text.replace(password, "...") if answer.unknown_text else answer.text
        sentence = f"{peer} answers {settings.user} with {said!r}: {cure}."
        final = answer.kind not in (ErrorKind.NOT_ACTIVE, ErrorKind.SYSTEM_ERROR)
        return Check("login", Verdict.FAILED, sentence), final

    async def _check_pages(self, web: WebClient) -> tuple[Verdict, str]:
        page = await _once_more_if_early(partial(web.get_next, 1, 1))
        for _, line in page.records:
            if isinstance(trade := decode_numbered(line), Trade):
                self._source_day = trade.publish_date
        day = f"is on {self._source_day}" if self._source_day else "has no trade yet today"
        return Verdict.OK, (
            f"{self._settings.web_host} {day}, and gives up to {page.max_batch_size} messages "
            f"every {page.interval_seconds:g} s."
        )

    async def _check_files(self, web: WebClient) -> tuple[Verdict, str]:
        host = self._settings.file_host
        today = self._source_day or datetime.now(EASTERN).date()
        day = self._settings.calendar.add(today, -1)
        try:
            await _once_more_if_early(partial(web.download, "RTRSReplay", day, _FirstBytes()))
        except _FileBegan:
            pass
        except WebError as error:
            if error.status in (402, 550):
                return Verdict.WARNING, (
                    f"{host} accepts the login, but has no replay file of {day} ({error.status}): "
                    "unless the site is newer than that or was closed, tell its operator."
                )
            if error.status == 404 and self._source_day is None:
                return Verdict.WARNING, (
                    f"{host} does not offer the replay file of {day} (404), a date taken from this "
                    "machine's clock: check --file-host, or run this again once there is a trade."
                )
            raise
        return Verdict.OK, f"{host} serves the replay file of {day}."


async def _once_more_if_early(request: Callable[[], Awaitable[T]]) -> T:
    """Another program may have just used the account. The client backs off before it asks again."""
    try:
        return await request()
    except WebError as error:
        if error.status != 429:
            raise
    return await request()
