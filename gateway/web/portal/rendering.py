"""Fills templates. Every value is escaped, and a name that is missing is an error."""

from collections.abc import Callable
from datetime import date, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from gateway.base.instants import wall_time
from gateway.web.portal import assets
from gateway.web.portal.figures import figure
from gateway.web.portal.request import PortalRequest


def _when(value: int | date | None) -> str:
    """Show a date, an Eastern time or an instant."""
    if isinstance(value, int):
        value = wall_time(value)
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    return value.isoformat() if value else ""


_TEMPLATES = Environment(
    loader=PackageLoader("gateway.web.portal"),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=lambda value: "" if value is None else value,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(figure=figure, when=_when)
_TEMPLATES.globals.update(static=assets.address)


def macro(template: str, name: str) -> Callable[..., str]:
    """Return a macro that needs no context, for a part of a page that is sent alone."""
    found: Callable[..., str] = getattr(_TEMPLATES.get_template(template).module, name)
    return found


def render(request: PortalRequest, template: str, values: dict[str, object]) -> str:
    notice = None
    if request.session:
        notice, request.session.notice = request.session.notice, None
    navigation = request.navigation()
    within = [page.path for page in navigation if request.http.url.path.startswith(page.path)]
    frame = {"navigation": navigation, "here": max(within, key=len, default=None)}
    return _TEMPLATES.get_template(template).render(
        {**frame, **values}, request=request, notice=notice
    )
