"""From a service's hosts to the places to try, directly or through a proxy.

Behind a proxy, the name is the proxy's to resolve: its rules go by name, and a machine that needs
a proxy seldom has outside DNS. A resolver that the caller chose is still asked, and the proxy is
then given each address.
"""

import ssl
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import anyio
from anyio.abc import SocketStream
from anyio.streams.tls import TLSStream

from feedhandler.transport.addresses import Address, is_address
from feedhandler.transport.connection import (
    CONNECT_SECONDS,
    certificate_fault,
    describe,
    endpoint,
    open_tcp,
    resolve_with_system,
    start_tls,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.proxy import Proxy, ProxyRefused


class Target(NamedTuple):
    host: str  # which its certificate must name
    address: str
    port: int
    proxy: Proxy | None = None
    resolved_by_proxy: bool = False

    def __str__(self) -> str:
        return endpoint(self.address, self.port) + (f" through {self.proxy}" if self.proxy else "")

    async def open_tcp(self) -> SocketStream:
        return await (self.proxy.connect if self.proxy else open_tcp)(self.address, self.port)

    async def open_tls(
        self, context: ssl.SSLContext, limit_seconds: float, *, strict_ending: bool = False
    ) -> TLSStream:
        with anyio.fail_after(limit_seconds):
            tcp = await self.open_tcp()
            return await start_tls(tcp, self.host, context, strict_ending=strict_ending)


Failures = Mapping[Target, BaseException]


async def find_targets(
    sites: Sequence[Address], settings: ConnectionSettings
) -> tuple[list[Target], dict[str, str]]:
    """Resolve afresh. Return the targets in order, and why each name that failed did so."""
    targets, unresolved = [], {}
    for site in sites:
        host, port = site
        proxy = settings.proxy if settings.proxy and settings.proxy.serves(site) else None
        if proxy and settings.resolver is resolve_with_system and not is_address(host):
            targets.append(Target(host, host, port, proxy, resolved_by_proxy=True))
            continue
        try:
            with anyio.fail_after(CONNECT_SECONDS):
                addresses = await settings.resolver(host, port)
        except OSError as error:
            unresolved[host] = describe(error)
        else:
            targets += [Target(host, address, port, proxy) for address in addresses]
    return list(dict.fromkeys(targets)), unresolved


def reasons(failures: Failures, unresolved: Mapping[str, str]) -> str:
    lookups = [f"cannot resolve {host}: {why}" for host, why in unresolved.items()]
    return "; ".join(lookups + [f"{target}: {describe(why)}" for target, why in failures.items()])


def untrusted(failures: Failures) -> str | None:
    """If a target failed over a certificate, give the cause and cure."""
    faults = (certificate_fault(target.host, [why]) for target, why in failures.items())
    return next(filter(None, faults), None)


def refused_by_proxy(failures: Failures) -> str | None:
    """If the proxy refused every target, give the cause and cure."""
    sentence = None
    for target, why in failures.items():
        if not isinstance(why, ProxyRefused):
            return None
        sentence = sentence or f"Cannot connect to {target} ({why}): {why.cure}."
    return sentence
