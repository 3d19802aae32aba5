"""The commands that connect to a gateway: `submit` and `replies`."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any

import click

from feedhandler.support.console import read_password
from gateway import dealer
from gateway.cli.dealer.common import (
    EXISTING,
    FILE,
    PATH,
    Decorator,
    exit_by,
    format_option,
    new_reference_option,
    password_file_option,
    read_files,
    seconds,
    sequence_option,
    show,
    tell,
    together,
    version_option,
)
from gateway.cli.options import wrong_call
from gateway.dealer import Outcome
from gateway.dealer.outbox import goes_through_rttm
from gateway.dealer.sending import QUIET_SECONDS, TIMEOUT_SECONDS, submitting


def connection_options(required: bool = True) -> Decorator:
    return together(
        click.option("--host", required=required, help="The gateway's name or address."),
        click.option(
            "--port",
            type=click.IntRange(1, 65535),
            default=8883,
            help="Its queue.  [default: 8883]",
        ),
        click.option(
            "--user", required=required, help="A participant's, service bureau's or firm's account."
        ),
        click.option("--ca", type=FILE, help="The site's certs/ca.pem, or its own authority's."),
        click.option("--certificate", type=FILE, help="A client certificate, if the gateway asks."),
        click.option("--key", type=FILE, help="Its private key, if that is in another file."),
        password_file_option,
        click.option(
            "--spool",
            type=PATH,
            metavar="DIR",
            help="Where reports and replies are kept.  [default: under ~/.local/state/rtrs-dealer]",
        ),
    )


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=EXISTING)
@connection_options()
@seconds("--timeout", TIMEOUT_SECONDS, "Give up after this long without progress.")
@seconds("--quiet-seconds", QUIET_SECONDS, "RTTM's accept is final after this long without error.")
@new_reference_option
@click.option(
    "--replace-unsent",
    is_flag=True,
    help="Drop reports that an earlier run left unsent, and these files have changed or left out.",
)
@sequence_option
@format_option
@version_option
def submit(
    files: Sequence[Path],
    spool: Path | None,
    timeout: float,
    quiet_seconds: float,
    new_reference: bool,
    replace_unsent: bool,
    sequence: int | None,
    form: str,
    **connection: Any,
) -> None:
    """Send reports until each has its reply. Running it again is safe, and finishes the job.

    \b
    Example:
      rtrs-dealer submit blotter.csv --host localhost --user 1563 --ca site/certs/ca.pem
    """
    login = login_of(**connection)
    reports = read_files(files, new_reference) if files else []

    async def send() -> list[Outcome]:
        run = submitting(
            reports, login, spool, timeout, quiet_seconds, replace_unsent, tell, sequence=sequence
        )
        async with run as result:
            _show_run(result, quiet_seconds, form)
        return result.outcomes

    exit_by(asyncio.run(send()))


def _show_run(result: dealer.Submitted, quiet_seconds: float, form: str) -> None:
    if any(goes_through_rttm(outcome.report) for outcome in result.outcomes):
        tell(f"RTTM's accept counts as final after {quiet_seconds:g} s without an RTRS error.")
    if count := result.kept_replies:
        tell(f"Other replies kept in {result.spool}: {count}. `rtrs-dealer replies` shows them.")
    show(result.outcomes, form)


@click.command()
@connection_options()
@seconds("--idle-seconds", None, "End once no reply has come for this long.")
@version_option
def replies(spool: Path | None, idle_seconds: float | None, **connection: Any) -> None:
    """Print the replies that `submit` kept, and then each new one as it comes.

    \b
    Example:
      rtrs-dealer replies --host localhost --user 1563 --ca site/certs/ca.pem
    """
    login = login_of(**connection)

    async def follow() -> None:
        stream = dealer.follow_replies(login, spool=spool, idle_seconds=idle_seconds, warn=tell)
        async with aclosing(stream):
            async for payload in stream:
                click.echo(payload + b"\r\n", nl=False)

    with suppress(KeyboardInterrupt):
        asyncio.run(follow())


def login_of(
    host: str, port: int, user: str, password_file: Path | None, **tls: Path | None
) -> dealer.Login:
    with wrong_call():
        return dealer.Login(host, port, user, read_password(password_file), **tls)
