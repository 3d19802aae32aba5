"""A DNS server that knows one name (subscription specification, "Business Continuity")."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdatatype
import dns.rrset


class NameServer(asyncio.DatagramProtocol):
    def __init__(self, host: str, ttl_seconds: int, look_up: Callable[[], str]) -> None:
        self._name = dns.name.from_text(host)
        self._ttl_seconds = ttl_seconds
        self._look_up = look_up

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        try:
            query = dns.message.from_wire(data)
            response = dns.message.make_response(query)
        except dns.exception.DNSException:
            return
        if query.opcode() != dns.opcode.QUERY or len(query.question) != 1:
            response.set_rcode(dns.rcode.FORMERR)
        elif (question := query.question[0]).name != self._name:
            response.set_rcode(dns.rcode.REFUSED)  # so that a resolver asks its next server
        else:
            response.flags |= dns.flags.AA | dns.flags.RA
            if question.rdtype == dns.rdatatype.A and ":" not in (address := self._look_up()):
                record = dns.rrset.from_text(question.name, self._ttl_seconds, "IN", "A", address)
                response.answer.append(record)
        self._transport.sendto(response.to_wire(), addr)
