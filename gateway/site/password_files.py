"""The passwords and certificates with which a site logs in to NATS, a broker and a mail server."""

import ssl
from pathlib import Path

from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.passwords import password_in
from feedhandler.transport.connection import client_context
from gateway.base.errors import GatewayError


def tls_of(folder: Path, where: str, *files: str) -> ssl.SSLContext:
    """`files` are the settings `ca`, and perhaps `certificate` and `key`, that `where` names."""
    try:
        return client_context(*(folder / name if name else None for name in files))
    except FeedHandlerError as error:
        raise GatewayError(f"In {where}: {error}") from None


def password_of(folder: Path, section: str, file: str | None) -> str | None:
    """`file` is the `password_file` in that section of the site's settings."""
    try:
        return password_in(folder / file) if file else None
    except FeedHandlerError as error:
        raise GatewayError(f"{error}; check {section}.password_file.") from None
