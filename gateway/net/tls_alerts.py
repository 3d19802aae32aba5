"""Tells a client why its handshake was refused.

OpenSSL writes an alert, such as "certificate required", but the event loop closes the socket
without sending it. The client would see only a cut connection, and try again for ever. So the
alert is taken from the TLS buffer, and sent on a second descriptor that outlives the loop's.
"""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import Any, cast

_LINGER_SECONDS = 1.0


class _Handshake(ssl.SSLObject):
    unsent: ssl.MemoryBIO

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except ssl.SSLError as error:
            vars(error)["alert"] = self.unsent.read()
            raise


class AlertingContext(ssl.SSLContext):
    """The error of a failed handshake carries its alert, for `send_alert`."""

    sslobject_class = _Handshake

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *more: Any, **named: Any
    ) -> ssl.SSLObject:
        handshake = cast(_Handshake, super().wrap_bio(incoming, outgoing, *more, **named))
        handshake.unsent = outgoing
        return handshake


async def send_alert(spare: socket.socket, error: ssl.SSLError) -> None:
    if not (alert := vars(error).get("alert")):
        return
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        spare.setblocking(False)
        async with asyncio.timeout(_LINGER_SECONDS):
            await loop.sock_sendall(spare, alert)
            # Closing with the client's login unread would reset the connection, alert and all.
            while await loop.sock_recv(spare, 4096):
                await asyncio.sleep(0)
