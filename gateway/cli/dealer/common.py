"""What the commands share: paths, times, and the options by which they log in."""

import asyncio
import math
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, TypeVar

import click

from feedhandler.support.console import read_password
from feedhandler.support.options import (
    PATH,
    Decorator,
    RealRange,
    file_option,
    number_option,
    together,
)
from gateway import dealer
from gateway.cli.options import wrong_call

T = TypeVar("T")

EXISTING = click.Path(exists=True, path_type=Path)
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


def spool_options(required: bool = True) -> Decorator:
    return together(
        click.option(
            "--host", required=required, help="The gateway, or a cluster's sites: NAME[:PORT],..."
        ),
        click.option(
            "--port",
            type=click.IntRange(1, 65535),
            default=8883,
            help="Its queue.  [default: 8883]",
        ),
        click.option(
            "--user", required=required, help="A participant's, service bureau's or firm's account."
        ),
        file_option("--ca", help="The site's certs/ca.pem, or its own authority's."),
        click.option(
            "--spool",
            type=PATH,
            metavar="DIR",
            help="Where reports and replies are kept.  [default: the account's own]",
        ),
    )


def connection_options(required: bool = True) -> Decorator:
    return together(
        spool_options(required),
        file_option("--certificate", help="A client certificate, if the gateway asks."),
        file_option("--key", help="Its private key, if that is in another file."),
        password_file_option,
    )


def login_of(
    host: str, port: int, user: str, password_file: Path | None, **tls: Path | None
) -> dealer.Login:
    with wrong_call():
        return dealer.Login(host, port, user, read_password(password_file), **tls)
