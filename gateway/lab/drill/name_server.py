"""A DNS server that knows one name (subscription specification, "Business Continuity")."""

import asyncio
from typing import Any, cast

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdatatype
import dns.rrset

from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.record import TTL_SECONDS

HOST = "feed.drill.test"  # RFC 6761 keeps .test from ever being a real name


class NameServer(asyncio.DatagramProtocol):
    def __init__(self, state: FaultState) -> None:
        self._state = state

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
        elif (question := query.question[0]).name != dns.name.from_text(HOST):
            response.set_rcode(dns.rcode.REFUSED)  # so that a resolver asks its next server
        else:
            response.flags |= dns.flags.AA | dns.flags.RA
            if question.rdtype == dns.rdatatype.A:
                state = self._state
                state.lookups += 1
                ttl, address = int(state.timing.real(TTL_SECONDS)), state.named_address
                response.answer.append(dns.rrset.from_text(question.name, ttl, "IN", "A", address))
        self._transport.sendto(response.to_wire(), addr)
