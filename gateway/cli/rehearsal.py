"""`rehearse` and `stand-in`."""

import signal
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.support.options import PATH, RealRange, file_option, number_option
from feedhandler.support.passwords import password_in
from gateway.base.errors import GatewayError
from gateway.cli.dealer.common import amqp_options, broker_of, run, tell
from gateway.cli.options import wrong_call
from gateway.dealer.links import Login
from gateway.dealer.links.amqp_login import require_proton
from gateway.lab.nscc.rabbitmq import SCRIPT
from gateway.lab.nscc.stand_in import StandIn

_WATCHED_SECONDS = 900


def _end_on_signals() -> None:
    """As on Ctrl-C, so that what was started is ended."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


@click.command()
@click.option(
    "--rabbitmq",
    type=PATH,
    metavar="DIR",
    help="A conda environment that has RabbitMQ 4.  [default: rabbitmq, in Python's environment]",
)
@number_option(
    "--seconds",
    RealRange(0, 36_000),
    None,
    f"How long to stay up afterwards.  [default: {_WATCHED_SECONDS} on a terminal, or else 0]",
    "N",
)
def rehearse(rabbitmq: Path | None, seconds: float | None) -> None:
    """Rehearse the whole way to NSCC on this machine, from a folder of exports to the feed.

    It needs the extra `amqp`, and RabbitMQ from conda-forge. It reports nothing to anyone.

    \b
    Example:
      micromamba create --prefix ./rabbitmq --channel conda-forge 'rabbitmq-server>=4.2,<5'
      rtrs-gateway rehearse --rabbitmq rabbitmq
    """
    from gateway.lab.nscc import rehearsal

    require_proton()
    installed = (rabbitmq or Path(sys.prefix, "rabbitmq")).resolve()
    if not (installed / SCRIPT).exists():
        raise GatewayError(
            f"{installed} has no RabbitMQ: name another folder with --rabbitmq, or run `micromamba "
            f"create --prefix {installed} --channel conda-forge 'rabbitmq-server>=4.2,<5'`."
        )
    if seconds is None:
        seconds = _WATCHED_SECONDS * (sys.stdin.isatty() and sys.stdout.isatty())
    _end_on_signals()
    rehearsal.rehearse(installed, seconds, click.echo)


@click.command("stand-in")
@amqp_options
@file_option("--ca", help="The authority of the broker's certificate.")
@file_option("--certificate", help="A client certificate, if the broker asks.")
@file_option("--key", help="Its private key, if that is in another file.")
@click.option("--gateway", required=True, metavar="HOST", help="The gateway that is to decide.")
@click.option(
    "--port", type=click.IntRange(1, 65535), default=8883, show_default=True, help="Its queue."
)
@file_option("--gateway-ca", help="Its certs/ca.pem.")
@click.option(
    "--password-dir",
    required=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="Has the password of each account at the gateway, in a file of the account's name.",
)
def stand_in(
    gateway: str, port: int, gateway_ca: Path | None, password_dir: Path, **link: Any
) -> None:
    """Play NSCC's part on a test broker: have a gateway answer the reports that are put there.

    Name the queues as the sender does. Never give it the queues that lead to NSCC: it would take
    the reports away. As at NSCC, a second copy of a report is decided as a new one.

    \b
    Example:
      rtrs-gateway stand-in --amqp amqps://nscc@localhost --send-to TEST.TO.NSCC \\
          --replies-from TEST.FROM.NSCC --ca broker-ca.pem --gateway localhost \\
          --gateway-ca site/certs/ca.pem --password-dir passwords
    """
    if not (broker := broker_of(**link)):
        raise click.UsageError("Give the broker with --amqp.")
    files = sorted(one for one in password_dir.iterdir() if not one.name.startswith("."))
    if not files:
        raise click.UsageError(f"{password_dir} is empty: give it a file for each account.")
    with wrong_call(), restated(click.UsageError, FeedHandlerError):
        logins = [Login(gateway, port, one.name, password_in(one), gateway_ca) for one in files]
    far_end = replace(broker, send_to=broker.replies_from, replies_from=broker.send_to)
    _end_on_signals()
    with suppress(KeyboardInterrupt):
        run(StandIn(far_end, logins, tell).run())
