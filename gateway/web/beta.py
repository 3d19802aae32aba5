"""`/beta`: what a load on another machine must know. Only a beta site has this route."""

import time
from collections.abc import Callable

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from gateway.base.beta_status import PATH, BetaStatus


def beta_route(status_at: Callable[[int], BetaStatus]) -> Route:
    async def beta(request: Request) -> Response:
        body = msgspec.json.encode(status_at(time.time_ns() // 1000))
        return Response(body, headers={"Cache-Control": "no-store"}, media_type="application/json")

    return Route(PATH, beta)
