"""The client of Subscription.GetNext and Subscription.GetFile, under trio or asyncio.

A stock HTTP client will not do. It keeps a connection for as long as the server does, which is
the wrong data centre after a failover; it cannot be told which address to try next; and it takes
a proxy from the environment unasked.
"""

import math
import ssl
from collections.abc import Callable
from datetime import date
from typing import Protocol, Self, get_args

import anyio
import h11

from feedhandler.transport.connection import Credentials
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.http_connection import HttpConnection, LinkFailed
from feedhandler.transport.web_errors import (
    WebError,
    WebGone,
    WebRefused,
    WebUnavailable,
    WebUntrusted,
    refusal,
)
from feedhandler.transport.web_route import Route
from protocol.feed import MAX_SEQUENCE, FeedError
from protocol.feed.files import starts_like
from protocol.feed.web import (
    GET_FILE_PATH,
    GET_NEXT_PATHS,
    Declined,
    FileKind,
    Page,
    decode_page,
    decode_status,
)
from protocol.text import unmarked

__all__ = ["WebClient", "WebError", "WebGone", "WebRefused", "WebUnavailable", "WebUntrusted"]

# Our own limits. A page of 500 trades is about 130 KB, and a busy day's file about 20 MB.
MAX_PAGE_BYTES = 32 * 1024**2
MAX_PAGE_SECONDS = 120.0
MAX_FILE_BYTES = 4 * 1024**3
OPENING_BYTES = 4096  # of a file, held back until they are seen not to be an error page

Progress = Callable[[int, int | None], object]


class Sink(Protocol):
    """A binary file, or anything else whose `write` takes all that it is given."""

    def write(self, data: bytes, /) -> object: ...


class WebClient:
    """Makes one attempt a call, over every address. The caller decides on retries.

        async with WebClient(settings) as web:
            page = await web.get_next(0)
            await web.download("RTRSReplay", date(2026, 3, 2), file)

    A call first waits for its route's pace, so calling again at once is always polite. Calls may
    be cancelled. A page and a file may be fetched at the same time; two of a kind queue.
    Every failure is a `WebError`, whose subclasses say who must act.

    A password function is called again after a 401, and if the password has changed the failure
    is only a `WebUnavailable`. `silence_seconds` lowers the limits of 10 s to connect and of 30 s
    without a byte. Many clients may share one `context`, which is slow to make.
    """

    def __init__(self, settings: ConnectionSettings, context: ssl.SSLContext | None = None) -> None:
        if not 0 <= (pace := settings.pace_seconds) < math.inf:
            raise ValueError(f"pace_seconds must be finite and at least 0, not {pace}.")
        if not (silence := settings.silence_seconds) > 0:
            raise ValueError(f"silence_seconds must be more than 0, not {silence}.")
        context = context or settings.tls_context()
        self._pages = Route(settings.web_host, settings, context)
        self._files = Route(settings.file_host, settings, context)
        self._credentials = Credentials(settings.user, settings.password)
        self._paths = list(GET_NEXT_PATHS)

    @property
    def next_page_at(self) -> float:
        """When `get_next` would no longer wait, on the clock of `anyio.current_time`."""
        return self._pages.pace.next_at

    @property
    def next_file_at(self) -> float:
        """When `download` would no longer wait."""
        return self._files.pace.next_at

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close idle connections, within a second each. A later call opens new ones."""
        try:
            await self._pages.close()
        finally:
            await self._files.close()

    async def get_next(self, begin: int, end: int | None = None) -> Page:
        """Return today's messages from `begin`, where 0 is Open, up to `end` or the batch size."""
        if not 0 <= begin <= (MAX_SEQUENCE if end is None else end) <= MAX_SEQUENCE:
            raise ValueError(f"{begin} to {end} is not a range of sequence numbers.")
        query = f"?beginSequence={begin}" + ("" if end is None else f"&endSequence={end}")
        route = self._pages
        async with route.lock:
            spellings_left = len(self._paths)
            while True:
                sent = self._header()
                try:
                    # The MSRB's server is ASP.NET, which chooses JSON or XML by this header.
                    return await route.request(
                        self._paths[0] + query, sent, self._read_page, accept=b"application/json"
                    )
                except Declined as answer:
                    spellings_left -= 1
                    if answer.status == 404:
                        self._paths.reverse()  # kept, so that a cancelled call still gets on
                        if spellings_left:
                            continue
                    raise self._refusal(answer, route, sent, "today's messages") from None

    async def download(
        self, kind: FileKind, day: date, sink: Sink, progress: Progress | None = None
    ) -> int:
        """Write a whole file to `sink`, and return its size.

        After an error or a cancellation `sink` may hold the start of the file: discard it.
        `progress` is given the bytes so far, and the total if the server stated one. What
        `sink` raises, such as a full disk's `OSError`, comes through unchanged.
        """
        if kind not in get_args(FileKind):
            raise ValueError(f"A file's kind is one of {get_args(FileKind)}, not {kind!r}.")
        target = f"{GET_FILE_PATH}?filetype={kind}&dt={day.year:04}-{day:%m-%d}"
        transfer = _Transfer(kind, sink, progress)
        route = self._files
        async with route.lock:
            sent = self._header()
            try:
                return await route.request(
                    target, sent, transfer.read, may_repeat=lambda: not transfer.written_bytes
                )
            except Declined as answer:
                name = "replay" if kind == "RTRSReplay" else f"T+{kind[1:]}"
                raise self._refusal(answer, route, sent, f"the {name} file of {day}") from None

    async def _read_page(self, head: h11.Response, connection: HttpConnection) -> Page:
        body = bytearray()
        with anyio.move_on_after(MAX_PAGE_SECONDS) as timeout:
            while part := await connection.read():
                body += part
                if len(body) > MAX_PAGE_BYTES:
                    raise LinkFailed(f"the page is over {MAX_PAGE_BYTES:,} bytes")
        if timeout.cancelled_caught:
            raise LinkFailed("the page came too slowly")
        try:
            page = decode_page(bytes(body))
        except Declined:
            raise
        except FeedError:
            raise LinkFailed("its answer is not a page of messages") from None
        if page.interval_seconds or page.max_batch_size:
            self._pages.pace.stated_seconds = page.interval_seconds
        return page

    def _header(self) -> bytes:
        # h11 would refuse this too, but with the password in its message.
        if (header := self._credentials.header) != header.strip():
            raise WebRefused(
                "The web API cannot carry a user name that starts with a space, or a password "
                "that ends with one: remove it, or change the password."
            )
        return header

    def _refusal(self, answer: Declined, route: Route, sent: bytes, what: str) -> WebError:
        if answer.status == 401:
            self._credentials.refresh()
            if self._credentials.header != sent:
                return WebUnavailable(
                    f"{route.host} refused a password that has since been changed: try again.", 401
                )
        return refusal(answer.status, route.host, self._credentials.user, what)


class _Transfer:
    def __init__(self, kind: FileKind, sink: Sink, progress: Progress | None) -> None:
        self._kind = kind
        self._sink = sink
        self._progress = progress
        self.written_bytes = 0

    async def read(self, head: h11.Response, connection: HttpConnection) -> int:
        headers = dict(head.headers)
        if headers.get(b"content-encoding", b"identity").lower() != b"identity":
            raise LinkFailed("its answer is in an encoding that was not asked for")
        length = headers.get(b"content-length")
        total = int(length) if length and b"transfer-encoding" not in headers else None
        opening, ended = b"", False
        while len(opening) < OPENING_BYTES and not ended:
            part = await connection.read()
            opening, ended = opening + part, not part
        # No kind of file starts as JSON or HTML does.
        if unmarked(opening).lstrip().startswith((b"{", b"<")):
            status = decode_status(opening)
            if status in (None, 200):
                raise LinkFailed("its answer is a web page, not a file")
            raise Declined(status)
        if not starts_like(self._kind, opening):
            raise LinkFailed(f"its answer is {'not such a file' if opening else 'empty'}")
        self._write(opening, total)
        while not ended and (part := await connection.read()):
            self._write(part, total)
        return self.written_bytes

    def _write(self, part: bytes, total: int | None) -> None:
        if max(self.written_bytes + len(part), total or 0) > MAX_FILE_BYTES:
            raise LinkFailed(f"the file is over {MAX_FILE_BYTES:,} bytes")
        self.written_bytes += len(part)
        self._sink.write(part)
        if self._progress:
            self._progress(self.written_bytes, total)
