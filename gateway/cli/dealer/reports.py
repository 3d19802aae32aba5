"""The commands that take reports: `check`, `build`, `submit` and `reconcile`."""

import os
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import click

from feedhandler.support.console import read_password
from feedhandler.support.options import PATH, number_option, together
from gateway import dealer
from gateway.cli.dealer.common import (
    EXISTING,
    link_options,
    password_file_option,
    run,
    seconds,
    tell,
)
from gateway.cli.dealer.inputs import input_options, read_input
from gateway.cli.options import time_option
from gateway.dealer import GatewayError, Outcome, Status
from gateway.dealer.links import AnyLogin
from gateway.dealer.sending import QUIET_SECONDS, TIMEOUT_SECONDS, submitting
from gateway.dealer.systems.rtrs import goes_through_rttm
from gateway.reporting import display
from gateway.reporting.trace_reports import AnyReport
from protocol.ctci import MAX_SEQUENCE

_files_argument = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=EXISTING)
_format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="A table, or a line of JSON for each report.",
)
_sequence_option = number_option(
    "--sequence", click.IntRange(1, MAX_SEQUENCE), None, "TRACE: number a blotter's rows from N."
)
_check_options = together(
    click.option("--site", type=PATH, help="Use this site's reference data, trades and settings."),
    time_option("--at", help="The Eastern time of receipt.  [default: now, by the site's clock]"),
    click.option("--user", help="The account that will send, if it is a service bureau."),
    _sequence_option,
)


@click.command()
@_files_argument
@_check_options
@input_options
@_format_option
def check(files: Sequence[Path], form: str, **options: Any) -> None:
    """Say what RTRS or TRACE would answer. Nothing is sent or changed.

    \b
    Example:
      rtrs-dealer check blotter.csv --site site --at 2026-03-02T09:30:00
    """
    with read_input(files, options) as given:
        outcomes = _check(given.reports, **options).outcomes
        _show(outcomes, form)
    _exit_by(outcomes)


@click.command()
@_files_argument
@click.option("--output", type=PATH, required=True, metavar="DIR", help="A new or empty folder.")
@_check_options
@password_file_option
@input_options
@_format_option
def build(
    files: Sequence[Path],
    output: Path,
    password_file: Path | None,
    form: str,
    **options: Any,
) -> None:
    """Check reports, and write them as files for your own link to NSCC or TRACE.

    If any would be unsatisfactory or refused, none is written.

    \b
    Example:
      rtrs-dealer build blotter.csv --output outgoing
    """
    has_password = password_file or os.environ.get("RTRS_PASSWORD")
    password = read_password(password_file) if has_password else ""
    with read_input(files, options) as given:
        checked = _check(given.reports, **options)
        _write(checked, output, password, form)
        given.sent(checked.outcomes)
    if any(outcome.status is Status.QUESTIONABLE for outcome in checked.outcomes):
        raise SystemExit(1)


def _write(checked: dealer.Checked, output: Path, password: str, form: str) -> None:
    outcomes = checked.outcomes
    _show(outcomes, form)
    statuses = {outcome.status for outcome in outcomes}
    if statuses - {Status.SATISFACTORY, Status.QUESTIONABLE}:
        raise GatewayError("Nothing was written: correct the reports above.")
    written = dealer.write_reports(list(_as_checked(checked)), output, password)
    tell(f"Wrote {len(written)} to {output}: send them in the order of their names.")
    if isinstance(outcomes[0].report, dealer.TraceReport):
        tell(
            f"They are for {checked.at.date()} alone: an entry with no date is taken as that day's."
        )
    elif not password:
        tell("Their headers have no password: set RTRS_PASSWORD, unless your link adds it.")


def _as_checked(checked: dealer.Checked) -> Iterator[AnyReport]:
    """Yield the messages that were checked, each once, under the numbers that were shown."""
    seen = set()
    for outcome in checked.outcomes:
        report = outcome.report
        if report.reference in seen:
            continue
        seen.add(report.reference)
        if not isinstance(report, dealer.TraceReport):
            yield report
        elif outcome.sequence is None:
            # Written, it could be doubled. Left out, it is lost if the site was only for testing.
            raise GatewayError(
                f"Nothing was written: the site has accepted {report.place}, and would take it "
                "again as a new report. Leave it out, or omit --site if your link goes elsewhere."
            )
        else:
            yield from dealer.as_messages([report], checked.at.date(), outcome.sequence)


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=EXISTING)
@link_options
@seconds("--timeout", TIMEOUT_SECONDS, "Give up after this long without progress.")
@seconds("--quiet-seconds", QUIET_SECONDS, "RTTM's accept is final after this long without error.")
@input_options
@click.option(
    "--replace-unsent",
    is_flag=True,
    help="Drop reports that an earlier run left unsent, and these files have changed or left out.",
)
@_sequence_option
@_format_option
def submit(
    files: Sequence[Path],
    login: AnyLogin,
    spool: Path | None,
    timeout: float,
    quiet_seconds: float,
    replace_unsent: bool,
    sequence: int | None,
    form: str,
    **options: Any,
) -> None:
    """Send reports until each has its reply. Running it again is safe, and finishes the job.

    \b
    Example:
      rtrs-dealer submit blotter.csv --host localhost --user 1563 --ca site/certs/ca.pem
    """

    async def send(reports: list[AnyReport]) -> list[Outcome]:
        sending = submitting(
            reports, login, spool, timeout, quiet_seconds, replace_unsent, tell, sequence=sequence
        )
        async with sending as result:
            _show_run(result, quiet_seconds, form)
        return result.outcomes

    with read_input(files, options) as given:
        outcomes = run(send(given.reports))
        given.sent(outcomes)
    _exit_by(outcomes)


def _show_run(result: dealer.Submitted, quiet_seconds: float, form: str) -> None:
    if any(goes_through_rttm(outcome.report) for outcome in result.outcomes):
        tell(f"RTTM's accept counts as final after {quiet_seconds:g} s without an RTRS error.")
    if count := result.kept_replies:
        tell(f"Other replies kept in {result.spool}: {count}. `rtrs-dealer replies` shows them.")
    _show(result.outcomes, form)
    if result.fault:
        tell(result.fault)


@click.command()
@click.argument("reports", type=EXISTING)
@click.argument("replies", type=EXISTING)
@_format_option
def reconcile(reports: Path, replies: Path, form: str) -> None:
    """Say which reports have no reply, or an unsatisfactory one. Each is a file or a folder.

    \b
    Example:
      rtrs-dealer reconcile outgoing incoming
    """
    with read_input([reports], {}) as given:
        result = dealer.reconcile(given.reports, dealer.read_replies(replies))
    if result.other_replies:
        tell(f"Messages in {replies} that answer none of these: {len(result.other_replies)}.")
    _show(result.outcomes, form)
    _exit_by(result.outcomes)


def _check(reports: Sequence[AnyReport], **options: Any) -> dealer.Checked:
    checked = dealer.check(reports, **options)
    hint = "" if options["site"] else " without --site"
    tell(f"As if received at {checked.at} Eastern. Could not check{hint}:")
    for what in checked.unchecked:
        tell(f"  - {what}")
    return checked


def _show(outcomes: Sequence[Outcome], form: str) -> None:
    lines = (display.json_lines if form == "json" else display.table_lines)(outcomes)
    while some := list(islice(lines, 1000)):  # since each echo is flushed
        click.echo("\n".join(some))
    tell(display.summary(outcomes))


def _exit_by(outcomes: Sequence[Outcome]) -> None:
    if any(outcome.status is not Status.SATISFACTORY for outcome in outcomes):
        raise SystemExit(1)
