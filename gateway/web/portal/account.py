"""The pages that every role has: logging in and out, and changing the password."""

import asyncio
import re
import time

from starlette.responses import Response

from gateway.base.errors import GatewayError
from gateway.core.inputs import Refused, SetPassword
from gateway.core.reference import Account
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.net.accounts import hash_password
from gateway.net.logins import LoginFailed, LoginThrottled, PasswordExpired
from gateway.web.portal import assets
from gateway.web.portal.access import HOME, LOGIN
from gateway.web.portal.request import PortalRequest, Problem, redirect

_OWN_PAGE = re.compile(r"/portal/(?>([\w-]+/?)*)(\.\w+)?(\?[\w%&=+.:,*~-]*)?", re.ASCII)
_THROTTLED = "Too many failed logins from your address. Wait a minute, then try again."
_UNSENT = "Your last form was not taken, because your session had ended. It must be sent again."
_KEPT = "Your last form was not taken, because your login had ended. Log in to return to it."
_SHORTEST_PASSWORD = 8


async def to_home(request: PortalRequest) -> Response:
    return redirect(HOME)


async def not_found(request: PortalRequest) -> Response:
    raise Problem(404, "No such page", "Check the address, or start again from the top.")


async def static_file(request: PortalRequest) -> Response:
    if response := assets.response(request.http.path_params["name"], request.query("v")):
        return response
    raise Problem(404, "No such file", "Check the address.")


async def home(request: PortalRequest) -> Response:
    pages = request.navigation()
    return redirect(pages[0].path) if pages else request.render("home.html")


async def _check(request: PortalRequest, name: str, password: str) -> Account:
    """An expired password is let in, but opens only the page that changes it."""
    try:
        return await request.context.logins.check(name, password.encode(), request.address)
    except PasswordExpired as expired:
        return expired.account


def _wanted(request: PortalRequest) -> str:
    return request.query("next") if _OWN_PAGE.fullmatch(request.query("next")) else HOME


async def log_in(request: PortalRequest) -> Response:
    name, error, status = request.field("name").strip(), None, 200
    unsent = {"1": _UNSENT, "kept": _KEPT}.get(request.query("unsent"))
    if request.is_post:
        try:
            request.log_in(await _check(request, name, request.field("password")))
            if unsent == _UNSENT:
                request.tell(unsent, "bad")
        except LoginFailed:
            error, status = "The name or the password is wrong, or the account is disabled.", 403
        except LoginThrottled:
            error, status = _THROTTLED, 429
    if request.session and not error:
        return redirect(_wanted(request))
    return request.render("login.html", status, name=name, error=error or unsent)


async def log_out(request: PortalRequest) -> Response:
    request.log_out()
    return redirect(LOGIN)


async def change_password(request: PortalRequest) -> Response:
    errors = await _change_password(request) if request.is_post else {}
    if request.is_post and not errors:
        request.tell("Your password is changed, and your other sessions have ended.")
        return redirect(_wanted(request))
    return request.render(
        "password.html", 422 if errors else 200, errors=errors, shortest=_SHORTEST_PASSWORD
    )


async def _change_password(request: PortalRequest) -> dict[str, str]:
    """Return what is wrong, by field."""
    current, new = request.field("current"), request.field("new")
    try:
        account = await _check(request, request.account.name, current)
    except LoginFailed:
        return {"current": "This is not your present password."}
    except LoginThrottled:
        return {"current": _THROTTLED}
    if len(new) < _SHORTEST_PASSWORD:
        return {"new": f"Use at least {_SHORTEST_PASSWORD} characters."}
    if new == current:
        return {"new": "Choose one that differs from the present one."}
    if new != request.field("again"):
        return {"again": "This differs from the new password."}
    try:
        hashed = await asyncio.to_thread(hash_password, new, account.role)
    except GatewayError as error:
        return {"new": str(error)}
    if not request.is_live:  # an operator has disabled the account meanwhile, or reset its password
        raise Problem(403, "Your session has ended", "Log in again.")
    change = SetPassword(account.name, hashed, int(time.time()))
    try:
        await request.backend.sequencer.execute(change)
    except InDoubt as error:
        cure = f"The change may or may not be stored, because {error}. Try both passwords."
        raise Problem(503, "The change is in doubt", cure) from None
    except (NotStored, Refused) as error:
        cure = f"It could not be stored ({error}). Try again on the active site."
        raise Problem(503, "Your password is unchanged", cure) from None
    changed = next(one for one in request.context.logins.accounts() if one.name == account.name)
    if changed.password_hash != hashed or changed.disabled:
        raise Problem(403, "Your session has ended", "Log in again.")
    request.log_in(changed)
    return {}
