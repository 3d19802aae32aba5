"""What the commands share: paths, times, and the options by which they log in."""

import asyncio
import math
import os
from collections.abc import Callable, Coroutine
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from feedhandler.support.console import read_password
from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.support.options import (
    PATH,
    Decorator,
    RealRange,
    file_option,
    number_option,
    together,
)
from feedhandler.support.passwords import password_in
from gateway import dealer
from gateway.cli.options import wrong_call
from gateway.dealer.links import AmqpLogin, AnyLogin, Broker
from gateway.dealer.links.amqp_login import parse_url

T = TypeVar("T")

EXISTING = click.Path(exists=True, path_type=Path)
_LOGIN_OPTIONS = (
    *("host", "port", "user", "password_file", "ca", "certificate", "key"),
    *("amqp", "send_to", "replies_from", "amqp_password_file"),
)
_SECONDS = RealRange(0, math.inf, min_open=True, max_open=True)


def seconds(name: str, default: float | None, meaning: str) -> Decorator:
    return number_option(name, _SECONDS, default, meaning, "S")


password_file_option = file_option(
    "--password-file", help="Holds the password, in place of RTRS_PASSWORD."
)


def tell(text: str) -> None:
    click.echo(text, err=True)


def run(work: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, whose loop on Windows cannot watch the MQTT client's socket."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


def spool_options(user_required: bool = True) -> Decorator:
    return together(
        click.option("--host", help="The gateway, or a cluster's sites: NAME[:PORT],..."),
        click.option(
            "--port",
            type=click.IntRange(1, 65535),
            default=8883,
            help="Its queue.  [default: 8883]",
        ),
        click.option(
            "--user",
            required=user_required,
            help="A participant's, service bureau's or firm's account.",
        ),
        file_option("--ca", help="The site's certs/ca.pem, or another authority's."),
        click.option(
            "--spool",
            type=PATH,
            metavar="DIR",
            help="Where reports and replies are kept.  [default: the account's own]",
        ),
    )


destination_options = together(
    click.option(
        "--amqp", metavar="URL", help="Use an AMQP 1.0 broker instead: amqps://NAME@HOST:PORT."
    ),
    click.option("--send-to", metavar="ADDRESS", help="The broker's queue for reports."),
)
amqp_options = together(
    destination_options,
    click.option("--replies-from", metavar="ADDRESS", help="The broker's queue of replies."),
    file_option(
        "--amqp-password-file", help="Holds NAME's password, in place of RTRS_AMQP_PASSWORD."
    ),
)


def connection_options(user_required: bool = True) -> Decorator:
    return together(
        spool_options(user_required),
        file_option("--certificate", help="A client certificate, if the other end asks."),
        file_option("--key", help="Its private key, if that is in another file."),
        password_file_option,
        amqp_options,
    )


def link_options(command: Callable[..., None]) -> Any:
    """Give a command the options of either kind of link, which it gets as `login` and `spool`."""

    @wraps(command)
    def with_login(**options: Any) -> None:
        login = login_of(**{name: options.pop(name) for name in _LOGIN_OPTIONS})
        command(login=login, **options)

    return connection_options()(with_login)


def require_one_destination(host: str | None, amqp: str | None, option: str = "--host") -> None:
    if (host is None) == (amqp is None):
        raise click.UsageError(f"Give either {option}, for a gateway, or --amqp, for a broker.")
    source = click.get_current_context().get_parameter_source("port")
    if amqp is not None and source is click.core.ParameterSource.COMMANDLINE:
        raise click.UsageError("--port is a gateway's: put the broker's in the --amqp address.")


def broker_of(
    amqp: str | None,
    send_to: str | None,
    replies_from: str | None,
    amqp_password_file: Path | None,
    **tls: Path | None,
) -> Broker | None:
    """Return what `amqp_options` name, if anything."""
    if amqp is None:
        if send_to or replies_from or amqp_password_file:
            raise click.UsageError("A broker's queues and password need --amqp too.")
        return None
    password = os.environ.get("RTRS_AMQP_PASSWORD", "")
    with wrong_call(), restated(click.UsageError, FeedHandlerError):
        if amqp_password_file:
            password = password_in(amqp_password_file)
        if (name := parse_url(amqp)[0]) and not password:
            raise click.UsageError(
                f"The broker's login {name} has no password: set RTRS_AMQP_PASSWORD or use "
                "--amqp-password-file."
            )
        return Broker(amqp, send_to or "", replies_from or "", password, **tls)


def login_of(
    host: str | None, port: int, user: str, password_file: Path | None, **options: Any
) -> AnyLogin:
    require_one_destination(host, options["amqp"])
    broker = broker_of(**options)
    with wrong_call():
        if broker:
            return AmqpLogin(broker, user, read_password(password_file))
        tls = (options[name] for name in ("ca", "certificate", "key"))
        return dealer.Login(host or "", port, user, read_password(password_file), *tls)
