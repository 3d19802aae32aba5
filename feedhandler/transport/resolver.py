"""Names to addresses through one chosen DNS server.

The MSRB fails over by changing records with a very low TTL ("Real-Time Feed Business
Continuity"), so an answer is kept no longer than the shortest TTL that led to it, and a failure
is not kept at all.
"""

import socket
from collections.abc import Callable

import anyio
import dns.asyncbackend
import dns.asyncquery
import dns.exception
import dns.message
import dns.name
import dns.rcode
from anyio.lowlevel import checkpoint
from dns.rdatatype import RdataType

from feedhandler.transport.addresses import is_address
from feedhandler.transport.connection import endpoint

# Our own choices. All the tries fit inside a caller's ten seconds for a lookup.
TRY_SECONDS = 2.0
TRIES = 3
SECOND_FAMILY_SECONDS = 1.0  # for IPv6, once IPv4 has answered: some servers ignore AAAA
MAX_REFERRED_ALIASES = 8
MAX_KEPT_SECONDS = 3600


class Nameserver:
    """A `resolver` that asks the DNS server at "IP", "IP:PORT" or "[IPv6]:PORT".

    Names are taken as complete: there is no search list and no hosts file. IPv4 addresses come
    first. A failure is a `socket.gaierror`, as from the system's resolver.
    """

    def __init__(self, server: str, *, clock: Callable[[], float] = anyio.current_time) -> None:
        self._address, self._port = _parse(server)
        self._clock = clock
        self._kept: dict[str, tuple[float, list[str]]] = {}

    def __str__(self) -> str:
        return endpoint(self._address, self._port)

    async def __call__(self, host: str, port: int) -> list[str]:
        await checkpoint()
        if is_address(host):
            return [host]
        asked_at = self._clock()
        self._kept = {name: kept for name, kept in self._kept.items() if asked_at < kept[0]}
        if host in self._kept:
            return list(self._kept[host][1])
        addresses, ttl_seconds = await self._look_up(host)
        self._kept[host] = (asked_at + ttl_seconds, addresses)
        return list(addresses)

    async def _look_up(self, host: str) -> tuple[list[str], int]:
        addresses: list[str] = []
        ttl_seconds = MAX_KEPT_SECONDS
        failure = None
        for family in (RdataType.A, RdataType.AAAA):
            # A silent server has had its tries, and is not given as many again.
            brief = bool(addresses) or failure is not None
            try:
                with anyio.fail_after(SECOND_FAMILY_SECONDS if brief else None):
                    found, seconds = await self._follow(dns.name.from_text(host), family)
            except (OSError, EOFError, dns.exception.DNSException) as error:
                failure = failure or self._explain(error)
                ttl_seconds = 0  # half an answer is used, but not kept
            else:
                addresses += found
                ttl_seconds = min(ttl_seconds, seconds) if found else ttl_seconds
        if not addresses:
            raise failure or self._failure("has no address for the name", socket.EAI_NONAME)
        return list(dict.fromkeys(addresses)), ttl_seconds

    async def _follow(self, name: dns.name.Name, family: RdataType) -> tuple[list[str], int]:
        ttl_seconds = MAX_KEPT_SECONDS
        for _ in range(MAX_REFERRED_ALIASES):
            response = await self._ask(dns.message.make_query(name, family))
            code = response.rcode()
            if code == dns.rcode.NXDOMAIN:
                raise self._failure("does not know the name", socket.EAI_NONAME)
            if code != dns.rcode.NOERROR or not isinstance(response, dns.message.QueryMessage):
                raise self._failure(f"answered {dns.rcode.to_text(code)}")
            chain = response.resolve_chaining()
            ttl_seconds = min([ttl_seconds, *(alias.ttl for alias in chain.cnames)])
            if chain.answer is not None:
                addresses = [record.to_text() for record in chain.answer]
                return addresses, min(ttl_seconds, chain.answer.ttl)
            if chain.canonical_name == name:
                return [], ttl_seconds
            name = chain.canonical_name  # a server that does not recurse leaves this to us
        raise dns.message.ChainTooLong

    async def _ask(self, query: dns.message.Message) -> dns.message.Message:
        # dnspython's default backend is the first that the process used, not the running one.
        backend = dns.asyncbackend.get_backend(dns.asyncbackend.sniff())
        try:
            for _ in range(TRIES):
                with anyio.move_on_after(TRY_SECONDS):
                    return await dns.asyncquery.udp(
                        query,
                        self._address,
                        port=self._port,
                        backend=backend,
                        ignore_unexpected=True,
                        ignore_errors=True,
                        raise_on_truncation=True,
                    )
        except dns.message.Truncated:
            with anyio.fail_after(TRY_SECONDS):
                return await dns.asyncquery.tcp(
                    query, self._address, port=self._port, backend=backend
                )
        raise TimeoutError

    def _explain(self, error: Exception) -> socket.gaierror:
        match error:
            case socket.gaierror():
                return error
            case TimeoutError():
                return self._failure("did not answer in time")
            case OSError() | EOFError():
                return self._failure("cannot be reached")
            case dns.message.ChainTooLong():
                return self._failure("gave a chain of aliases without an end")
        return self._failure("gave an answer that cannot be read")

    def _failure(self, what: str, number: int = socket.EAI_AGAIN) -> socket.gaierror:
        return socket.gaierror(number, f"the nameserver {self} {what}")


def _parse(server: str) -> tuple[str, int]:
    if is_address(server):
        return server, 53
    address, _, port = server.rpartition(":")
    address = address.removeprefix("[").removesuffix("]")
    if is_address(address) and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536:
        return address, int(port)
    raise ValueError(f"A nameserver is an IP address and a port, like 10.0.0.2:53, not {server!r}.")
