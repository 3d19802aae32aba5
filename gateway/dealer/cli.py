"""The `rtrs-dealer` command."""

import asyncio
import logging
import math
import os
from collections.abc import Callable, Sequence
from contextlib import aclosing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from feedhandler.console import read_password
from gateway import dealer
from gateway.cli.options import Group, parse_time, wrong_call
from gateway.dealer import GatewayError, Outcome, Report, Status, display
from gateway.dealer.sending import QUIET_SECONDS, TIMEOUT_SECONDS

Decorator = Callable[[Any], Any]

_PATH = click.Path(path_type=Path)
_EXISTING = click.Path(exists=True, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _seconds(name: str, default: float | None, meaning: str) -> Decorator:
    def finite(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
        if value is not None and not (math.isfinite(value) and value > 0):
            raise click.BadParameter("give a number of seconds above zero.")
        return value

    shown: dict[str, Any] = {"metavar": "S", "show_default": True, "help": meaning}
    return click.option(name, type=float, default=default, callback=finite, **shown)


_version = click.version_option(package_name="rtrs-gateway", prog_name="rtrs-dealer")
_files = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_EXISTING)
_format = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="A table, or a line of JSON for each report.",
)
_new_reference = click.option(
    "--new-reference", is_flag=True, help="Give each report a new SEME, to have it decided afresh."
)
_password_file = click.option(
    "--password-file", type=_FILE, help="Holds the password, in place of RTRS_PASSWORD."
)
_rehearsal = _together(
    click.option("--site", type=_PATH, help="Use this site's reference data, trades and settings."),
    click.option(
        "--at",
        metavar="TIME",
        callback=parse_time,
        help="The Eastern time of receipt.  [default: now, by the site's clock]",
    ),
    click.option("--user", help="The account that will send, if it is a service bureau."),
)
_connection = _together(
    click.option("--host", required=True, help="The gateway's name or address."),
    click.option(
        "--port", type=click.IntRange(1, 65535), default=8883, help="Its queue.  [default: 8883]"
    ),
    click.option("--user", required=True, help="A participant's or service bureau's account."),
    click.option("--ca", type=_FILE, help="The site's certs/ca.pem, or its own authority's."),
    _password_file,
    click.option(
        "--spool",
        type=_PATH,
        metavar="DIR",
        help="Where reports and replies are kept.  [default: under ~/.local/state/rtrs-dealer]",
    ),
)


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@_version
def main() -> None:
    """Check, build and send trade reports. A FILE holds MT515s, or is a CSV blotter.

    A report sent to an rtrs-gateway meets no reporting duty.

    \b
    Example:
      rtrs-dealer check blotter.csv
    """
    for name in ("mqtt", "asyncio"):  # each lost connection is told once, in our own words
        logging.getLogger(name).setLevel(logging.CRITICAL)


@main.command()
@_files
@_rehearsal
@_new_reference
@_format
@_version
def check(files: Sequence[Path], new_reference: bool, form: str, **rehearsal: Any) -> None:
    """Say what RTRS would answer. Nothing is sent or changed.

    \b
    Example:
      rtrs-dealer check blotter.csv --site site --at 2026-03-02T09:30:00
    """
    _conclude(_check(_read(files, new_reference), **rehearsal), form)


@main.command()
@_files
@click.option("--output", type=_PATH, required=True, metavar="DIR", help="A new or empty folder.")
@_rehearsal
@_password_file
@_new_reference
@_format
@_version
def build(
    files: Sequence[Path],
    output: Path,
    password_file: Path | None,
    new_reference: bool,
    form: str,
    **rehearsal: Any,
) -> None:
    """Check reports, and write them as files for your own link to NSCC.

    If any would be unsatisfactory or refused, none is written.

    \b
    Example:
      rtrs-dealer build blotter.csv --output outgoing
    """
    has_password = password_file or os.environ.get("RTRS_PASSWORD")
    password = read_password(password_file) if has_password else ""
    reports = _read(files, new_reference)
    outcomes = _check(reports, **rehearsal)
    _show(outcomes, form)
    statuses = {outcome.status for outcome in outcomes}
    if statuses - {Status.SATISFACTORY, Status.QUESTIONABLE}:
        raise GatewayError("Nothing was written: correct the reports above.")
    written = dealer.write_reports(reports, output, password)
    _tell(f"Wrote {len(written)} to {output}: send them in the order of their names.")
    if not password:
        _tell("Their headers have no password: set RTRS_PASSWORD, unless your link adds it.")
    if Status.QUESTIONABLE in statuses:
        raise SystemExit(1)


@main.command()
@click.argument("reports", type=_EXISTING)
@click.argument("replies", type=_EXISTING)
@_format
@_version
def reconcile(reports: Path, replies: Path, form: str) -> None:
    """Say which reports have no reply, or an unsatisfactory one. Each is a file or a folder.

    \b
    Example:
      rtrs-dealer reconcile outgoing incoming
    """
    result = dealer.reconcile(_read([reports]), dealer.read_replies(replies))
    if result.other_replies:
        _tell(f"Messages in {replies} that answer none of these: {len(result.other_replies)}.")
    _conclude(result.outcomes, form)


@main.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=_EXISTING)
@_connection
@_seconds("--timeout", TIMEOUT_SECONDS, "Give up after this long without progress.")
@_seconds("--quiet-seconds", QUIET_SECONDS, "RTTM's accept is final after this long without error.")
@_new_reference
@_format
@_version
def submit(
    files: Sequence[Path],
    spool: Path | None,
    timeout: float,
    quiet_seconds: float,
    new_reference: bool,
    form: str,
    **connection: Any,
) -> None:
    """Send reports until each has its reply. Running it again is safe, and finishes the job.

    \b
    Example:
      rtrs-dealer submit blotter.csv --host localhost --user 1563 --ca site/certs/ca.pem
    """
    login = _login(**connection)
    reports = _read(files, new_reference) if files else []
    sending = dealer.submit(
        reports,
        login,
        spool=spool,
        timeout_seconds=timeout,
        quiet_seconds=quiet_seconds,
        warn=_tell,
    )
    result = asyncio.run(sending)
    messages = (outcome.report.message for outcome in result.outcomes)
    if any(message and message.receiver == "NSCCTRRS" for message in messages):
        _tell(f"RTTM's accept counts as final after {quiet_seconds:g} s without an RTRS error.")
    if count := result.kept_replies:
        _tell(f"Other replies kept in {result.spool}: {count}. `rtrs-dealer replies` shows them.")
    _conclude(result.outcomes, form)


@main.command()
@_connection
@_seconds("--idle-seconds", None, "End once no reply has come for this long.")
@_version
def replies(spool: Path | None, idle_seconds: float | None, **connection: Any) -> None:
    """Print the replies that `submit` kept, and then each new one as it comes.

    \b
    Example:
      rtrs-dealer replies --host localhost --user 1563 --ca site/certs/ca.pem
    """
    login = _login(**connection)

    async def follow() -> None:
        stream = dealer.follow_replies(login, spool=spool, idle_seconds=idle_seconds, warn=_tell)
        async with aclosing(stream):
            async for payload in stream:
                click.echo(payload + b"\r\n", nl=False)

    with suppress(KeyboardInterrupt):
        asyncio.run(follow())


def _tell(text: str) -> None:
    click.echo(text, err=True)


def _login(
    host: str, port: int, user: str, ca: Path | None, password_file: Path | None
) -> dealer.Login:
    with wrong_call():
        return dealer.Login(host, port, user, read_password(password_file), ca)


def _read(files: Sequence[Path], new_reference: bool = False) -> list[Report]:
    reports = dealer.read_reports(*files)
    if not reports:
        raise GatewayError(f"There is no report in {', '.join(map(str, files))}: check the export.")
    return [report.with_new_reference() for report in reports] if new_reference else reports


def _check(
    reports: Sequence[Report], site: Path | None, at: datetime | None, user: str | None
) -> list[Outcome]:
    checked = dealer.check(reports, site=site, at=at, user=user)
    hint = "" if site else " without --site"
    _tell(f"As if received at {checked.at} Eastern. Could not check{hint}:")
    for what in checked.unchecked:
        _tell(f"  - {what}")
    return checked.outcomes


def _show(outcomes: Sequence[Outcome], form: str) -> None:
    for line in (display.json_lines if form == "json" else display.table_lines)(outcomes):
        click.echo(line)
    _tell(display.summary(outcomes))


def _conclude(outcomes: Sequence[Outcome], form: str) -> None:
    _show(outcomes, form)
    if any(outcome.status is not Status.SATISFACTORY for outcome in outcomes):
        raise SystemExit(1)
