"""Opens a TLS connection for a worker, or says what is wrong with its address."""

import asyncio
import errno
import socket
import ssl
from functools import cache

from feedhandler.transport.connection import client_context, describe, endpoint
from gateway.base.errors import GatewayError
from gateway.lab.load.messages import Address

CONNECT_SECONDS = 15

context_for = cache(client_context)


async def connect(
    protocol: asyncio.Protocol, to: Address, what: str, *, receive_bytes: int | None = None
) -> None:
    loop = asyncio.get_running_loop()
    failure: OSError = TimeoutError()
    for address in to.addresses:
        link = None
        try:
            link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
            link.setblocking(False)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if receive_bytes:
                link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
            async with asyncio.timeout(CONNECT_SECONDS):
                await loop.sock_connect(link, (address, to.port))
                await loop.create_connection(
                    lambda: protocol,
                    sock=link,
                    ssl=context_for(to.ca, to.certificate, to.key),
                    server_hostname=to.host.rstrip("."),
                )
            return
        except OSError as error:
            failure = error
            if link:
                link.close()
    words = describe(failure)
    cause = words if isinstance(failure, ssl.SSLError) else f"the connection failed ({words})"
    cure = "check --host and --port, and that it is running"
    if isinstance(failure, ssl.SSLCertVerificationError):
        cure = "give its authority's certificate with --ca, and a --host that it names"
    elif failure.errno == errno.EMFILE:
        cure = "raise `ulimit -n`, or give more --processes"
    raise GatewayError(
        f"Cannot use the {what} at {endpoint(to.host, to.port)}, since {cause}: {cure}."
    )
