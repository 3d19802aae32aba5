"""Where an AMQP 1.0 link goes, and as whom. This module does not need the extra `amqp`."""

import os
from dataclasses import dataclass, field
from importlib.util import find_spec
from urllib.parse import quote, unquote, urlsplit

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.transport.connection import check_address, client_context
from gateway.base.errors import GatewayError
from gateway.dealer.addresses import Address, check_user
from gateway.reporting.reports import check_password

_PORT = 5671


def parse_url(url: str) -> tuple[str, Address]:
    """Return the login's name, which may be empty, and the broker's address."""
    try:
        parts = urlsplit(url)
        if parts.password is not None:
            raise GatewayError(
                "The AMQP address holds a password, which others could read: take it out, and "
                "give it with --amqp-password-file."
            )
        address = Address((parts.hostname or "").removesuffix("."), parts.port or _PORT)
        check_address(*address)
        if parts.scheme == "amqps" and not (parts.path.strip("/") or parts.query or parts.fragment):
            return unquote(parts.username or ""), address
    except ValueError:
        pass
    # It is not shown, since a mistyped one may hold a password.
    raise GatewayError(
        "The AMQP address is not valid: give it as amqps://NAME@HOST:PORT, which always uses TLS."
    )


def destination(url: str, send_to: str) -> str:
    """Return what a spool belongs to. One broker may have a test queue beside the real one."""
    return f"{parse_url(url)[1]}/{quote(send_to.removeprefix('/'))}"


@dataclass(frozen=True)
class Broker:
    url: str = field(repr=False)  # amqps://NAME@HOST:PORT. With no NAME, the certificate logs in
    send_to: str
    replies_from: str
    password: str = field(default="", repr=False)  # NAME's
    ca: str | os.PathLike[str] | None = None  # or else the system's authorities
    certificate: str | os.PathLike[str] | None = None
    key: str | os.PathLike[str] | None = None  # if it is not in the certificate's file

    def __post_init__(self) -> None:
        require_proton()
        if not (self.name or self.certificate):
            raise GatewayError(
                "The AMQP address names no login: give amqps://NAME@HOST:PORT, or --certificate."
            )
        if not (self.send_to and self.replies_from) or self.send_to == self.replies_from:
            raise GatewayError(
                "Reports and replies need a queue each: name one with --send-to, and another "
                "with --replies-from."
            )
        with restated(GatewayError, FeedHandlerError):
            client_context(self.ca, self.certificate, self.key)

    def __str__(self) -> str:
        return destination(self.url, self.send_to)

    @property
    def name(self) -> str:
        return parse_url(self.url)[0]

    @property
    def address(self) -> Address:
        return parse_url(self.url)[1]


@dataclass(frozen=True)
class AmqpLogin:
    broker: Broker
    user: str
    password: str = field(repr=False)  # the account's, for the header of each MT515

    def __post_init__(self) -> None:
        if self.user.isdigit():
            check_password(self.password)
        check_user(self.user)

    def __str__(self) -> str:
        return f"{self.user}@{self.broker}"

    @property
    def ca(self) -> str | os.PathLike[str] | None:
        return self.broker.ca

    @property
    def _addresses(self) -> list[Address]:
        return [self.broker.address]


def require_proton() -> None:
    if find_spec("proton") is None:
        raise GatewayError(
            "An AMQP link needs python-qpid-proton: install rtrs-gateway with its extra `amqp`, "
            "as in pip install '.[amqp]'."
        )
