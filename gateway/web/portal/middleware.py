"""Every request for a page comes through here: the session, the access table, CSRF, headers.

Every POST, the login too, needs a token that is bound to the cookie. Pages load nothing from
another host, and have no inline script or style.
"""

import asyncio
import hmac
from collections.abc import Awaitable, Callable
from functools import partial
from pkgutil import resolve_name
from urllib.parse import urlencode

import structlog
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from gateway.net.context import PortContext
from gateway.store.workers import Unanswered
from gateway.web.portal.access import LOGIN, LOGOUT, PAGES, PASSWORD, PUBLIC, Page
from gateway.web.portal.bodies import Bodies
from gateway.web.portal.request import Backend, PortalRequest, Problem, redirect
from gateway.web.portal.sessions import Sessions
from gateway.web.portal.unsent import UnsentForms

log = structlog.get_logger()

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_NOT_FOUND = Page("/portal/{rest:path}", "account:not_found", PUBLIC)
_KEPT = "kept"  # in a query, the key of an unsent form
_RESTORED = "Your last form was not taken, because your login had ended. Check it, and send it."
_NOT_KEPT = (
    "What was typed here cannot be shown: it has been shown already, is too old, or is another "
    "account's. See whether it was sent since, before you type it again."
)

Handler = Callable[[PortalRequest], Awaitable[Response]]


class Portal:
    def __init__(self, context: PortContext, backend: Backend) -> None:
        self._context = context
        self._backend = backend
        self.sessions = Sessions(context.settings.portal)
        self._bodies = Bodies(context.settings.limits, context.metrics)
        self._unsent = UnsentForms(context.settings.portal.session_seconds)
        self._handlers: dict[str, Handler] = {}

    def routes(self) -> list[Route]:
        return [
            Route(page.path, partial(self._answer, page), methods=page.methods, name=page.handler)
            for page in (*PAGES, _NOT_FOUND)
        ]

    async def _answer(self, page: Page, http: Request) -> Response:
        request = PortalRequest(http, page, self._context, self._backend, self.sessions)
        try:
            response = await self._admit(request)
        except Problem as problem:
            response = request.render("problem.html", problem.status, problem=problem)
        except Unanswered as error:
            busy = Problem(503, "No answer just now", str(error))
            response = request.render("problem.html", busy.status, problem=busy)
        except ClientDisconnect:
            response = Response(status_code=400)
        except Exception:
            log.exception("a portal page failed", path=page.path)
            fault = Problem(500, "Something went wrong", "The gateway's log has the cause.")
            response = request.render("problem.html", fault.status, problem=fault)
        finally:
            await request.form.close()
            # A template leaves the request in a cycle, which must not hold the connection too.
            request.http = Request(http.scope)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        request.set_cookie(response)
        return response

    async def _admit(self, request: PortalRequest) -> Response:
        page, http = request.page, request.http
        if request.session:
            http.state.slot.release()
        if page.roles != PUBLIC:
            if request.session is None:
                return await self._to_login(request)
            if not page.admits(request.account):
                self._context.metrics.refuse("not_entitled", user=request.account.name)
                raise Problem(403, "Not for this account", "Your account may not open this page.")
            if request.password_seconds <= 0 and page.path not in (PASSWORD, LOGOUT):
                return await self._to_password(request)
            if why_not := request.why_unavailable(page):
                raise why_not
        if request.is_post:
            if answer := await self._read_form(request):
                return answer
        elif page.keeps_typing and (key := request.query(_KEPT)):
            self._restore_form(request, key)
        # A page that nobody opens is never imported, and the feed waits on no import.
        if page.handler not in self._handlers:
            name = f"{__package__}.{page.handler}"
            self._handlers[page.handler] = await asyncio.to_thread(resolve_name, name)
        return await self._handlers[page.handler](request)

    async def _to_login(self, request: PortalRequest) -> Response:
        page, kept = request.page, await self._keep_form(request)
        query = {"next": kept or _address(request)} if "GET" in page.methods else {}
        if request.is_post and page.path != LOGOUT:
            query["unsent"] = "kept" if kept else "1"
        return redirect(f"{LOGIN}?{urlencode(query)}" if query else LOGIN)

    async def _to_password(self, request: PortalRequest) -> Response:
        kept = await self._keep_form(request) or (request.query(_KEPT) and _address(request))
        if kept or request.is_post:
            cure = "to return to it" if kept else "and redo it"
            request.tell(f"That form was not taken. Change your password, {cure}.", "bad")
        return redirect(f"{PASSWORD}?{urlencode({'next': kept})}" if kept else PASSWORD)

    async def _keep_form(self, request: PortalRequest) -> str | None:
        """Keep what was typed, if anything. Return the address that shows it again."""
        if not (request.is_post and request.page.keeps_typing and _is_own(request)):
            return None
        form = request.form or await self._bodies.read(request.http, None)
        if set(form) <= {"csrf"}:
            return None
        return request.link(**{_KEPT: self._unsent.keep(request.http.url.path, form)})

    def _restore_form(self, request: PortalRequest, key: str) -> None:
        form = self._unsent.take(key, request.http.url.path, request.account.name)
        request.tell(_NOT_KEPT if form is None else _RESTORED, "warn")
        if form is not None:
            request.form, request.is_post, request.is_restored = form, True, True

    async def _read_form(self, request: PortalRequest) -> Response | None:
        """Return an answer, if the handler is not to have the form."""
        # The token is the defence. A browser's own word spares reading a forged upload.
        if _is_own(request):
            uploader = request.account.name if request.page.upload else None
            request.form = await self._bodies.read(request.http, uploader)
            if hmac.compare_digest(request.field("csrf").encode(), request.csrf.encode()):
                return None
            # Our own page, with the token of an earlier login: another tab has logged in since.
            is_ours = request.http.headers.get("sec-fetch-site") == "same-origin"
            if is_ours and (kept := await self._keep_form(request)):
                return redirect(kept)
        self._context.metrics.refuse("csrf", address=request.address)
        raise Problem(
            403,
            "This form is out of date",
            "Nothing was changed. Go back, reload the page and send it again. Cookies must be on.",
        )


def _is_own(request: PortalRequest) -> bool:
    return request.http.headers.get("sec-fetch-site", "none") in ("same-origin", "none")


def _address(request: PortalRequest) -> str:
    url = request.http.url
    return url.path + (f"?{url.query}" if url.query else "")
