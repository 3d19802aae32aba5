"""Fills templates. Every value is escaped, and a name that is missing is an error."""

from datetime import date, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from gateway.base.instants import wall_time
from gateway.web.portal import assets
from gateway.web.portal.figures import figure


def _when(value: int | date | None) -> str:
    """Show a date, an Eastern time or an instant."""
    if isinstance(value, int):
        value = wall_time(value)
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    return value.isoformat() if value else ""


TEMPLATES = Environment(
    loader=PackageLoader("gateway.web.portal"),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=lambda value: "" if value is None else value,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
TEMPLATES.filters.update(figure=figure, when=_when)
TEMPLATES.globals.update(static=assets.address)
