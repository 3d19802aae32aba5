"""The web port's routes: health, readiness, metrics, the subscription API and the portal."""

import base64

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from gateway.base.metrics import Metrics
from gateway.core.reference import Role
from gateway.net.context import PortContext
from gateway.net.logins import LoginFailed, Logins, LoginThrottled
from gateway.ops.status.collect import StatusCollector
from gateway.ops.status.gauges import StatusGauges
from gateway.web.subscription import not_found

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="rtrs-gateway", charset="UTF-8"'}
_HEALTH_CHECKS = ("/healthz", "/readyz")


def make_app(routes: list[Route], context: PortContext, status: StatusCollector) -> Starlette:
    settings, logins, metrics = context.settings, context.logins, context.metrics

    async def healthz(request: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def readyz(request: Request) -> Response:
        why_not = status.why_not_ready()
        return PlainTextResponse(f"{why_not or 'ready'}\n", 503 if why_not else 200)

    async def prometheus(request: Request) -> Response:
        if not settings.web.open_metrics and (refusal := await _unless_operator(request, logins)):
            return refusal
        gauges = StatusGauges(await status.collect(), settings.limits)
        text = generate_latest(metrics.registry) + generate_latest(gauges)
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    return Starlette(
        routes=[
            Route("/healthz", healthz),
            Route("/readyz", readyz),
            Route("/metrics", prometheus),
            *routes,
        ],
        middleware=[Middleware(_requiring_certificates, metrics)],
        exception_handlers={404: not_found},
    )


def _requiring_certificates(app: ASGIApp, metrics: Metrics) -> ASGIApp:
    """Where tls.client_ca is set, only the health checks are open to a client that shows none."""

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        slot, answer = scope["state"]["slot"], app
        if slot.lacks_certificate and scope["path"] not in _HEALTH_CHECKS:
            metrics.refuse("client_certificate", port="web", address=slot.address)
            answer = PlainTextResponse("This site requires a client certificate.\n", 496)
        await answer(scope, receive, send)

    return guarded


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
