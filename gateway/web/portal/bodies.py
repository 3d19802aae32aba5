"""Reads a form, within bounds of size, time and number."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator
from urllib.parse import parse_qsl

from starlette.datastructures import FormData
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from gateway.base.metrics import Metrics
from gateway.site.settings import Limits
from gateway.web.portal.request import Problem

_TYPED_BYTES = 64 * 1024  # a form with no file is parsed on the event loop, even before a login
_MOST_FIELDS = 100
_UPLOADS_PER_USER = 2  # each holds up to 1 MiB in memory, and the rest in a temporary file


class Bodies:
    def __init__(self, limits: Limits, metrics: Metrics) -> None:
        self._limits = limits
        self._metrics = metrics
        self._uploads: Counter[str] = Counter()

    async def read(self, request: Request, uploader: str | None) -> FormData:
        """Only an `uploader`, which is an account that has logged in, may send a file."""
        try:
            if uploader and request.headers.get("content-type", "").startswith("multipart/"):
                return await self._upload(request, uploader)
            chunks = self._chunks(request, min(_TYPED_BYTES, self._limits.form_bytes))
            text = b"".join([chunk async for chunk in chunks]).decode()
            return FormData(dict(parse_qsl(text, True, max_num_fields=_MOST_FIELDS)))
        except (ValueError, MultiPartException):
            self._metrics.refuse("http_protocol", address=request.state.slot.address)
            raise Problem(400, "Unreadable form", "Go back, and send it again.") from None
        except TimeoutError:
            self._metrics.refuse("request_time", address=request.state.slot.address)
            raise Problem(408, "The form came too slowly", "Go back, and send it again.") from None

    async def _upload(self, request: Request, uploader: str) -> FormData:
        if self._uploads[uploader] >= _UPLOADS_PER_USER:
            self._metrics.refuse("uploads", user=uploader)
            raise Problem(429, "Too many uploads at once", "Wait for the others to finish.")
        self._uploads[uploader] += 1
        request.state.stop_request_timer()
        parser = MultiPartParser(
            request.headers,
            self._chunks(request, self._limits.form_bytes),
            max_files=2,  # a blotter and its map
            max_fields=_MOST_FIELDS,
            max_part_size=_TYPED_BYTES // _MOST_FIELDS,
        )
        try:
            async with asyncio.timeout(self._limits.upload_seconds):
                return await parser.parse()
        finally:
            self._uploads[uploader] -= 1

    async def _chunks(self, request: Request, most_bytes: int) -> AsyncGenerator[bytes, None]:
        declared, size, stream = int(request.headers.get("content-length", 0)), 0, request.stream()
        while max(declared, size) <= most_bytes:
            async with asyncio.timeout(self._limits.stalled_seconds):
                chunk = await anext(stream, None)
            if chunk is None:
                return
            size += len(chunk)
            yield chunk
        self._metrics.refuse("form_size", address=request.state.slot.address)
        raise Problem(413, "Too large", f"This form takes up to {most_bytes:,} bytes: send less.")
