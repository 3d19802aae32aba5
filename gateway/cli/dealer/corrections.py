"""The commands that correct a trade by its X-REF: `cancel` and `amend`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from feedhandler.support.errors import restated
from feedhandler.support.options import date_option, format_option, together
from gateway.cli.dealer.common import link_options, run, seconds, tell
from gateway.dealer.desk import corrections
from gateway.dealer.desk.book import Book, open_book
from gateway.dealer.desk.corrections import BadSetting, Choice, Correction
from gateway.dealer.desk.standing import has_error
from gateway.dealer.entries import is_correction
from gateway.dealer.links import AnyLogin
from gateway.dealer.sending import QUIET_SECONDS, TIMEOUT_SECONDS, submitting
from gateway.dealer.spool_choice import spool_for
from gateway.dealer.spool_file import require_spool
from gateway.reporting import display
from gateway.reporting.outcomes import Outcome, Status

_options = together(
    click.option("--dealer", help="If several trades have the X-REF: that dealer's."),
    date_option("--trade-date", help="Likewise, the one of that date."),
    click.option("--control-number", help="Likewise, the one with that control number or TID."),
    seconds("--timeout", TIMEOUT_SECONDS, "Give up after this long without progress."),
    seconds("--quiet-seconds", QUIET_SECONDS, "RTTM's accept is final after this long."),
    format_option(["table", "json"], "JSON is a line for each report."),
)


@click.command()
@click.argument("xref")
@link_options
@click.option("--regulatory-only", is_flag=True, help="For a trade that RTTM no longer holds.")
@_options
def cancel(regulatory_only: bool, **options: Any) -> None:
    """Cancel the trade that has this X-REF in the spool. Running it again is safe.

    \b
    Example:
      rtrs-dealer cancel T1001 --host localhost --user 1563 --ca site/certs/ca.pem
    """
    _correct(
        lambda book, choice: corrections.cancel(book, choice, regulatory_only),
        "has already been cancelled or reversed",
        **options,
    )


@click.command()
@click.argument("xref")
@click.option(
    "--set",
    "settings",
    metavar="COLUMN=VALUE",
    multiple=True,
    required=True,
    help="A blotter's column and its new value. An empty value clears it.",
)
@link_options
@click.option("--again", is_flag=True, help="Send it even if nothing changes, to be judged afresh.")
@_options
def amend(settings: Sequence[str], again: bool, **options: Any) -> None:
    """Change some terms of the trade that has this X-REF in the spool. Running it again is safe.

    \b
    Example:
      rtrs-dealer amend T1001 --set price=99.75 --host localhost --user 1563 --ca site/certs/ca.pem
    """
    with restated(click.UsageError, BadSetting):
        _correct(
            lambda book, choice: corrections.amend(book, choice, settings, again),
            "already has those terms",
            **options,
        )


def _correct(
    build: Callable[[Book, Choice], Correction],
    already: str,
    *,
    xref: str,
    dealer: str | None,
    trade_date: datetime | None,
    control_number: str | None,
    login: AnyLogin,
    spool: Path | None,
    timeout: float,
    quiet_seconds: float,
    format_name: str,
) -> None:
    choice = Choice(
        xref, dealer and dealer.upper(), trade_date and trade_date.date(), control_number
    )

    def show(outcomes: Sequence[Outcome]) -> None:
        for line in (display.json_lines if format_name == "json" else display.table_lines)(
            outcomes
        ):
            click.echo(line)

    async def correct() -> Outcome | None:
        if spool:
            require_spool(spool)
        async with spool_for(login, spool, tell) as (_, folder):
            with open_book(folder) as book:
                made = build(book, choice)
        report, earlier = made.report, made.earlier
        reports = [report] if report else []
        if not report and earlier and not earlier.entry.state.is_finished:
            tell(f"The report that asks for this ({earlier.report.place}) is still on its way.")
            report = earlier.report
            # Alone, a row of a file would pass for a new edition of that file.
            reports = [report] if is_correction(report.source) else []
        if not report:
            tell(f"{xref} {already}, so nothing was sent.")
            outcome = earlier.outcome if earlier else None
            show([replace(outcome, note="Answered in an earlier run")] if outcome else [])
            return outcome
        sending = submitting(reports, login, folder, timeout, quiet_seconds, False, tell)
        async with sending as result:
            show(result.outcomes)
            tell(display.summary(result.outcomes))
            if result.fault:
                tell(result.fault)
        ours = [one for one in result.outcomes if one.report.place == report.place]
        return ours[-1] if ours else Outcome(report, Status.UNANSWERED)

    outcome = run(correct())
    if outcome and (has_error(outcome) or outcome.status in (Status.PENDED, Status.UNANSWERED)):
        raise SystemExit(1)
