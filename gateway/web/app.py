"""The web port's routes: health, readiness, metrics and the subscription API."""

import base64
from collections.abc import Callable

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from gateway.access.logins import LoginFailed, Logins, LoginThrottled
from gateway.core.reference import Role
from gateway.metrics import Metrics
from gateway.site.settings import Settings
from gateway.web.subscription import SubscriptionApi, not_found

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="rtrs-gateway", charset="UTF-8"'}


def make_app(
    api: SubscriptionApi,
    settings: Settings,
    logins: Logins,
    metrics: Metrics,
    why_not_ready: Callable[[], str | None],
) -> Starlette:
    async def healthz(request: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def readyz(request: Request) -> Response:
        why_not = why_not_ready()
        return PlainTextResponse(f"{why_not or 'ready'}\n", 503 if why_not else 200)

    async def prometheus(request: Request) -> Response:
        if not settings.web.open_metrics and (refusal := await _unless_operator(request, logins)):
            return refusal
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return Starlette(
        routes=[
            Route("/healthz", healthz),
            Route("/readyz", readyz),
            Route("/metrics", prometheus),
            *api.routes(),
        ],
        exception_handlers={404: not_found},
    )


async def _unless_operator(request: Request, logins: Logins) -> Response | None:
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    try:
        if scheme.lower() != "basic" or request.client is None:
            raise LoginFailed
        name, _, password = base64.b64decode(encoded).partition(b":")
        account = await logins.check(name.decode(), password, request.client.host)
    except (LoginFailed, ValueError):
        return PlainTextResponse("Log in as an operator.\n", 401, _CHALLENGE)
    except LoginThrottled:
        return PlainTextResponse("Too many failed logins from this address.\n", 429)
    if account.role is not Role.OPERATOR:
        return PlainTextResponse("Only an operator may read this.\n", 403)
    return None
