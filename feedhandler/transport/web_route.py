"""One route of the web API: where its next request goes, and when it may."""

import math
import ssl
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from typing import TypeVar

import anyio
import h11

from feedhandler.transport.addresses import parse_addresses
from feedhandler.transport.connection import (
    CONNECT_SECONDS,
    LINK_ERRORS,
    endpoint,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.http_connection import HttpConnection, LinkFailed, Unanswered
from feedhandler.transport.targets import (
    Failures,
    Target,
    find_targets,
    reasons,
    refused_by_proxy,
    untrusted,
)
from feedhandler.transport.web_errors import WebRefused, WebUnavailable, WebUntrusted
from protocol.feed.web import Declined

T = TypeVar("T")

# Our own choices.
IDLE_SECONDS = 30.0
MIN_PENALTY_SECONDS = 1.0
MAX_PENALTY_SECONDS = 60.0
MAX_STATED_SECONDS = 3600.0  # a wait that a server asks for is honoured up to this
MAX_REMEMBERED_ADDRESSES = 64

# These speak for one machine, and another address may do better.
_LOCAL_STATUSES = frozenset({430, 500, 502, 503, 504})


class Pace:
    """Counts from the end of an exchange, so that no delay in transit can bunch two requests."""

    def __init__(self, least_seconds: float) -> None:
        self._least_seconds = least_seconds
        self._penalty_seconds = 0.0
        self.stated_seconds = 0.0
        self.next_at = -math.inf

    def ended(self, now: float, status: int | None, retry_after_seconds: float = 0) -> None:
        interval = max(self._least_seconds, min(self.stated_seconds, MAX_STATED_SECONDS))
        if status == 429:
            doubled = 2 * max(self._penalty_seconds, interval)
            self._penalty_seconds = min(max(doubled, MIN_PENALTY_SECONDS), MAX_PENALTY_SECONDS)
        elif status is not None:
            self._penalty_seconds = 0.0
        asked = min(retry_after_seconds, MAX_STATED_SECONDS)
        self.next_at = now + max(interval, self._penalty_seconds, asked)


class Route:
    """Holds at most one connection. One task at a time may use it: see `lock`."""

    def __init__(self, host: str, settings: ConnectionSettings, context: ssl.SSLContext) -> None:
        self._sites = parse_addresses(host, settings.web_port)
        self.host = host
        self.pace = Pace(settings.pace_seconds)
        self.lock = anyio.Lock()
        self._settings = settings
        self._context = context
        self._connect_seconds = min(CONNECT_SECONDS, settings.silence_seconds)
        self._idle_seconds = min(IDLE_SECONDS, settings.silence_seconds)
        self._kept: HttpConnection | None = None
        self._kept_at: Target | None = None
        self._failed: list[Target] = []  # the least recent first
        self._ever_answered = False

    async def request(
        self,
        path: str,
        credentials: bytes,
        read: Callable[[h11.Response, HttpConnection], Awaitable[T]],
        *,
        accept: bytes = b"*/*",
        may_repeat: Callable[[], bool] = lambda: True,
    ) -> T:
        """Try each address once, and return what `read` makes of the first 200.

        Raises `Declined` or a `WebError`. `may_repeat` says whether `read` could start again.
        """
        headers = [
            (b"credentials", credentials),
            (b"Accept", accept),
            (b"Accept-Encoding", b"identity"),
            (b"User-Agent", b"rtrs-feed"),
        ]
        exchange = partial(self._exchange, path, headers, read)
        await anyio.sleep_until(self.pace.next_at)
        failures: dict[Target, BaseException] = {}
        declined = None
        targets, unresolved = await self._targets()
        for target in targets:
            await anyio.sleep_until(self.pace.next_at)
            # Marked first, so that an address that outlasts the caller's patience hides no other.
            others = [failed for failed in self._failed if failed != target]
            self._failed = [*others, target][-MAX_REMEMBERED_ADDRESSES:]
            try:
                result = await self._request_at(target, partial(exchange, target))
            except Declined as answer:
                if answer.status not in _LOCAL_STATUSES:
                    raise
                declined = answer
            except LinkFailed as error:
                failures[target] = error.__cause__ or error
                if not may_repeat():
                    break
            else:
                self._failed = others
                return result
        raise declined or self._unreachable(failures, unresolved)

    async def close(self) -> None:
        kept, self._kept = self._kept, None
        if kept:
            await kept.close()

    async def _targets(self) -> tuple[list[Target], dict[str, str]]:
        """Resolve afresh. The address in use comes first, and those that have failed last."""
        found, unresolved = await find_targets(self._sites, self._settings)
        in_use = [self._kept_at] if self._kept and self._kept_at else []
        # An outage of DNS is no reason to leave a site that answers.
        found += [target for target in in_use if target.host in unresolved]
        if unresolved and not found:
            names = ", ".join(f"{host} ({why})" for host, why in unresolved.items())
            raise WebUnavailable(f"Cannot resolve {names}: check the name, and DNS.")
        fresh = [target for target in found if target not in self._failed]
        ranked = dict.fromkeys([*in_use, *fresh, *self._failed])
        return [target for target in ranked if target in found], unresolved

    async def _request_at(
        self, target: Target, exchange: Callable[[HttpConnection], Awaitable[T]]
    ) -> T:
        kept, self._kept = self._kept, None
        if kept and self._kept_at == target:
            try:
                return await exchange(kept)
            except Unanswered:
                pass  # it was closed while idle, so that request was not heard
        elif kept:
            await kept.abort()
        try:
            stream = await target.open_tls(self._context, self._connect_seconds, strict_ending=True)
        except LINK_ERRORS as error:
            raise LinkFailed from error
        return await exchange(HttpConnection(stream, self._idle_seconds))

    async def _exchange(
        self,
        path: str,
        headers: Sequence[tuple[bytes, bytes]],
        read: Callable[[h11.Response, HttpConnection], Awaitable[T]],
        target: Target,
        connection: HttpConnection,
    ) -> T:
        authority = endpoint(target.host.encode("idna").decode(), target.port).removesuffix(":443")
        status, retry_after_seconds = None, 0.0
        try:
            head = await connection.get(path, [(b"Host", authority.encode()), *headers])
            self._ever_answered = True
            if head.status_code != 200:
                retry_after_seconds = _retry_after_seconds(dict(head.headers))
                raise Declined(head.status_code)
            result = await read(head, connection)
            status = 200
            # Only a new tunnel makes a proxy resolve the name again, and so follow a failover.
            if not target.resolved_by_proxy and connection.recycle():
                self._kept, self._kept_at = connection, target
            return result
        except Declined as answer:
            status = answer.status
            raise
        finally:
            # A cancelled request counts too: the server may well have heard it.
            self.pace.ended(anyio.current_time(), status, retry_after_seconds)
            if self._kept is not connection:
                await connection.abort()

    def _unreachable(self, failures: Failures, unresolved: dict[str, str]) -> Exception:
        # Once the service has answered, a bad certificate is its fault, and a renewal may cure it.
        if not self._ever_answered and (fault := untrusted(failures)):
            return WebUntrusted(fault)
        if not self._ever_answered and (fault := refused_by_proxy(failures)):
            return WebRefused(fault)
        causes = reasons(failures, unresolved) or "it has no address"
        return WebUnavailable(
            f"No usable answer came from {self.host} ({causes}): "
            "check the host, the web port and the firewall, or try again later."
        )


def _retry_after_seconds(headers: dict[bytes, bytes]) -> float:
    """RFC 9110, 10.2.3: seconds or a date. A date is read by the server's clock, if it gave one."""
    value = headers.get(b"retry-after", b"")
    if value.isdigit():
        return float(value)
    if (until := _http_date(value)) is None:
        return 0
    now = _http_date(headers.get(b"date", b"")) or datetime.now(UTC)
    return max((until - now).total_seconds(), 0)


def _http_date(value: bytes) -> datetime | None:
    try:
        moment = parsedate_to_datetime(value.decode("ascii"))
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
