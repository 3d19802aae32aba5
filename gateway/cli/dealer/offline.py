"""The commands that need no gateway: `check`, `build` and `reconcile`."""

import os
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from feedhandler.support.console import read_password
from gateway import dealer
from gateway.cli.dealer.common import (
    EXISTING,
    PATH,
    conclude,
    files_argument,
    format_option,
    new_reference_option,
    password_file_option,
    read_files,
    sequence_option,
    show,
    tell,
    together,
    version_option,
)
from gateway.cli.options import parse_time
from gateway.dealer import GatewayError, Status
from gateway.reporting.trace_reports import AnyReport, of_one_system

_check_options = together(
    click.option("--site", type=PATH, help="Use this site's reference data, trades and settings."),
    click.option(
        "--at",
        metavar="TIME",
        callback=parse_time,
        help="The Eastern time of receipt.  [default: now, by the site's clock]",
    ),
    click.option("--user", help="The account that will send, if it is a service bureau."),
    sequence_option,
)


@click.command()
@files_argument
@_check_options
@new_reference_option
@format_option
@version_option
def check(files: Sequence[Path], new_reference: bool, form: str, **options: Any) -> None:
    """Say what RTRS or TRACE would answer. Nothing is sent or changed.

    \b
    Example:
      rtrs-dealer check blotter.csv --site site --at 2026-03-02T09:30:00
    """
    conclude(_check(read_files(files, new_reference), **options).outcomes, form)


@click.command()
@files_argument
@click.option("--output", type=PATH, required=True, metavar="DIR", help="A new or empty folder.")
@_check_options
@password_file_option
@new_reference_option
@format_option
@version_option
def build(
    files: Sequence[Path],
    output: Path,
    password_file: Path | None,
    new_reference: bool,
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
    reports = read_files(files, new_reference)
    checked = _check(reports, **options)
    outcomes = checked.outcomes
    show(outcomes, form)
    statuses = {outcome.status for outcome in outcomes}
    if statuses - {Status.SATISFACTORY, Status.QUESTIONABLE}:
        raise GatewayError("Nothing was written: correct the reports above.")
    _, to_trace = of_one_system(reports)
    written = dealer.write_reports(list(_as_checked(checked)), output, password)
    tell(f"Wrote {len(written)} to {output}: send them in the order of their names.")
    if to_trace:
        tell(
            f"They are for {checked.at.date()} alone: an entry with no date is taken as that day's."
        )
        return
    # Reporting specification v3.0, the MT515's LINK block. A gateway is more lenient.
    if odd := [x for one in reports for x in sorted(one.xrefs) if not re.fullmatch("[A-Z0-9]+", x)]:
        tell(f"NSCC may refuse an X-REF such as {odd[0]}: it asks for capitals and digits alone.")
    if not password:
        tell("Their headers have no password: set RTRS_PASSWORD, unless your link adds it.")
    if Status.QUESTIONABLE in statuses:
        raise SystemExit(1)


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
@click.argument("reports", type=EXISTING)
@click.argument("replies", type=EXISTING)
@format_option
@version_option
def reconcile(reports: Path, replies: Path, form: str) -> None:
    """Say which reports have no reply, or an unsatisfactory one. Each is a file or a folder.

    \b
    Example:
      rtrs-dealer reconcile outgoing incoming
    """
    result = dealer.reconcile(read_files([reports]), dealer.read_replies(replies))
    if result.other_replies:
        tell(f"Messages in {replies} that answer none of these: {len(result.other_replies)}.")
    conclude(result.outcomes, form)


def _check(
    reports: Sequence[AnyReport],
    site: Path | None,
    at: datetime | None,
    user: str | None,
    sequence: int | None,
) -> dealer.Checked:
    checked = dealer.check(reports, site=site, at=at, user=user, sequence=sequence)
    hint = "" if site else " without --site"
    tell(f"As if received at {checked.at} Eastern. Could not check{hint}:")
    for what in checked.unchecked:
        tell(f"  - {what}")
    return checked
