"""Sends a worker's stream as a file. One that is cut short never passes for whole."""

import asyncio
from collections.abc import AsyncGenerator

import structlog
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from gateway.base.errors import GatewayError
from gateway.web.portal.request import PortalRequest

log = structlog.get_logger()

Pieces = AsyncGenerator[bytes, None]


async def download(request: PortalRequest, name: str, pieces: Pieces) -> Response:
    """The first piece is awaited here, so that a refusal can still be answered with a page."""
    return _Download(request, name, await anext(pieces, b""), pieces)


class _Download(Response):
    def __init__(self, request: PortalRequest, name: str, first: bytes, rest: Pieces) -> None:
        super().__init__(
            headers={"Content-Disposition": f'attachment; filename="{name}"'},
            media_type="text/csv" if name.endswith(".csv") else "application/octet-stream",
        )
        del self.headers["Content-Length"]
        self._request, self._name, self._first, self._rest = request, name, first, rest

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        sending = asyncio.create_task(self._send(send, head_only=scope["method"] == "HEAD"))
        try:
            # The server also says this once the answer is complete.
            while (await receive())["type"] != "http.disconnect":
                pass
        finally:
            sending.cancel()
            await asyncio.wait([sending])
            await self._rest.aclose()

    async def _send(self, send: Send, *, head_only: bool) -> None:
        request, is_whole = self._request, False
        try:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            piece = None if head_only else self._first
            while piece is not None:
                if not request.is_live:
                    raise GatewayError("Its session has ended.")
                await send({"type": "http.response.body", "body": piece, "more_body": True})
                assert request.session is not None
                request.sessions.resume(request.session.token)  # a long download is not idleness
                piece = await anext(self._rest, None)
            await send({"type": "http.response.body"})
            is_whole = True
            if not head_only:
                log.info("exported", name=self._name, user=request.account.name)
        except GatewayError as error:
            log.warning("an export was cut short", name=self._name, error=str(error))
        except Exception:
            log.exception("an export failed", name=self._name)
        finally:
            if not is_whole:
                request.http.state.slot.evict()  # with no last chunk, the client reports it
