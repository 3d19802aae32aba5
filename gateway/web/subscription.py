"""Subscription.GetNext and Subscription.GetFile (subscription specification, "Secure Web API")."""

import re
from collections.abc import Awaitable, Callable
from datetime import date
from pathlib import Path

import structlog
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Route

from gateway.core.records import FileKind
from gateway.core.reference import Account, Role
from gateway.feed.log import FeedLog
from gateway.files.publisher import NotBuilt
from gateway.net.context import PortContext
from gateway.net.logins import LoginFailed, LoginThrottled
from gateway.net.rate_limit import RateLimit
from gateway.store.reader import StoreReader
from protocol.feed.web import (
    GET_FILE_PATH,
    GET_NEXT_PATHS,
    Page,
    encode_failure,
    encode_page,
    requested_day,
    requested_sequences,
)

log = structlog.get_logger()

_NO_CACHE = {"Cache-Control": "no-cache", "Pragma": "no-cache", "Expires": "-1"}
_JSON = "application/json; charset=utf-8"
_FILE_KINDS = {kind.value.lower(): kind for kind in FileKind}
_EARLY_SHARE = 0.05  # of the interval: a client that keeps it exactly can still arrive a bit early

_FindFile = Callable[[FileKind, date], Awaitable[Path | int]]
_Handler = Callable[[Account, dict[str, str]], Awaitable[Response]]


def _failure(status: int) -> Response:
    return Response(encode_failure(status), status, _NO_CACHE, _JSON)


def not_found(request: Request, error: Exception) -> Response:
    text = "Not Found - StatusCode: 404, ReasonPhrase: 'Not Found'"
    return JSONResponse({"Error": text}, 404, _NO_CACHE, _JSON)


class SubscriptionApi:
    def __init__(
        self, context: PortContext, feed_log: FeedLog, reader: StoreReader, find_file: _FindFile
    ) -> None:
        self._log = feed_log
        self._reader = reader
        self._find_file = find_file
        self._context = context
        self._settings = settings = context.settings
        self._metrics = context.metrics
        self._rate = RateLimit(1, settings.web.request_interval_seconds * (1 - _EARLY_SHARE))

    def routes(self) -> list[Route]:
        routes = [self._route(path, self._get_next) for path in GET_NEXT_PATHS]
        return [*routes, self._route(GET_FILE_PATH, self._get_file)]

    def _route(self, path: str, handler: _Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            try:
                return await self._admit(request, handler)
            except NotBuilt:
                return _failure(500)
            except Exception:
                log.exception("a web request failed", path=path)
                return _failure(500)

        route = Route(path, endpoint)
        route.path_regex = re.compile(re.escape(path) + r"/?\Z", re.IGNORECASE)  # as IIS has it
        return route

    async def _admit(self, request: Request, handler: _Handler) -> Response:
        address = request.client.host if request.client else ""
        if not self._context.site_status.active:
            self._metrics.refuse("not_active", address=address)
            return _failure(430)
        credentials = request.headers.get("credentials", "").encode("latin-1")
        name, comma, password = credentials.removeprefix(b"credentials=").partition(b",")
        if not comma:
            self._metrics.refuse("not_authenticated", address=address)
            return _failure(401)
        try:
            account = await self._context.logins.check(
                name.decode(errors="replace"), password, address
            )
        except LoginFailed:
            return _failure(401)
        except LoginThrottled:
            return _failure(429)
        request.state.slot.release()
        if not self._rate.take((account.name, handler.__name__)):
            self._metrics.refuse("request_frequency", address=address, user=account.name)
            return _failure(429)
        query = {key.lower(): value.strip() for key, value in request.query_params.items()}
        return await handler(account, query)

    def _is_entitled(self, account: Account, *, real_time: bool) -> bool:
        entitled = account.real_time if real_time else account.comprehensive
        if entitled and account.role is Role.SUBSCRIBER:
            return True
        self._metrics.refuse("not_entitled", user=account.name)
        return False

    async def _get_next(self, account: Account, query: dict[str, str]) -> Response:
        if not self._is_entitled(account, real_time=True):
            return _failure(401)  # this route has no 403
        if (asked := requested_sequences(query)) is None:
            return _failure(400)
        batch_size, lines, wanted = self._settings.feed.batch_size, [], range(0)
        if day := self._log.day:
            wanted = range(self._log.end - day.open_position)[asked]
            start = day.open_position + wanted.start
            lines = await self._reader.lines(start, start + min(len(wanted), batch_size))
        self._log.web_pages_served += bool(lines)
        page = Page(
            records=[(sequence, line[:-2]) for sequence, line in zip(wanted, lines, strict=False)],
            more=len(wanted) > batch_size,
            max_batch_size=batch_size,
            interval_seconds=self._settings.web.request_interval_seconds,
        )
        return Response(encode_page(page), 200, _NO_CACHE, _JSON)

    async def _get_file(self, account: Account, query: dict[str, str]) -> Response:
        if (day := requested_day(query)) is None:
            return JSONResponse({"Message": "The request is invalid."}, 400, _NO_CACHE, _JSON)
        kind = _FILE_KINDS.get(query["filetype"].lower())
        if kind is None:
            return _failure(404)
        if not self._is_entitled(account, real_time=kind is FileKind.REPLAY):
            return _failure(403)
        path = await self._find_file(kind, day)
        if isinstance(path, int):
            return _failure(path)
        headers = {**_NO_CACHE, "Content-Disposition": f"attachment; filename={path.name}"}
        return FileResponse(path, headers=headers, media_type="application/octet-stream")
