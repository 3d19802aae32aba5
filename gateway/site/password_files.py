"""The passwords with which a site logs in to NATS, a broker and a mail server."""

from pathlib import Path

from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.passwords import password_in
from gateway.base.errors import GatewayError


def password_of(folder: Path, section: str, file: str | None) -> str | None:
    """`file` is the `password_file` in that section of the site's settings."""
    try:
        return password_in(folder / file) if file else None
    except FeedHandlerError as error:
        raise GatewayError(f"{error}; check {section}.password_file.") from None
