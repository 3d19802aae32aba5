"""`generate`."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click

from feedhandler.cli.output import destination, progress_bar
from feedhandler.support.console import interruptible, read_password
from feedhandler.support.options import FILE, date_option, file_option, number_option
from gateway.cli.options import wrong_call
from gateway.lab.market import INTER_DEALER, Market
from gateway.lab.rehearsal import feed_lines
from gateway.lab.reports import Report
from gateway.lab.universe import MAX_PARTICIPANTS
from gateway.reference.writer import reference_lines
from protocol import BusinessCalendar, ProtocolError
from protocol.business_days import EASTERN
from protocol.iso15022.envelope import PASSWORD_WIDTH


@click.command()
@click.argument("kind", type=click.Choice(["reports", "securities", "dealers", "replay"]))
@click.option(
    "--output",
    "-o",
    metavar="FILE",
    type=FILE,
    help="Write here, rather than to standard output.",
)
@number_option("--seed", click.IntRange(0, 2**32), 1)
@date_option("--date", "given", help="The business day.  [default: today, or the next one]")
@number_option("--trades", click.IntRange(0, 5_000_000), 1000)
@number_option("--securities", click.IntRange(1, 1_000_000), 2000)
@number_option(
    "--participants", click.IntRange(1, MAX_PARTICIPANTS), 4, "Each clears for three dealers."
)
@click.option(
    "--inter-dealer",
    metavar="SHARE",
    type=click.FloatRange(0, 1),
    default=INTER_DEALER,
    help="The share of trades that are between dealers.  [default: a third]",
)
@click.option("--sender", metavar="NUMBER", help="Write only this participant's reports.")
@file_option(
    "--password-file", help="Put its first line in each report's header.  [default: blanks]"
)
def generate(
    kind: str,
    output: Path | None,
    given: datetime | None,
    trades: int,
    sender: str | None,
    password_file: Path | None,
    **terms: Any,
) -> None:
    """Write an invented market: a day's MT515s, its reference files, or its replay file.

    The same options give the same bytes, and the four kinds then fit together.

    \b
    Example:
      rtrs-gateway generate replay --date 2026-03-02 --trades 70000 -o replay.2026-03-02.log
    """
    day = _business_day(given)
    if kind != "reports" and (sender or password_file):
        raise click.UsageError("--sender and --password-file are for `generate reports` only.")
    with wrong_call():
        market = Market.invented(day=day, **terms)
    if sender and sender not in market.participants:
        first, last = market.participants[0], market.participants[-1]
        raise click.UsageError(
            f"There is no participant {sender}: they run from {first} to {last}."
        )
    password = read_password(password_file) if password_file else ""
    bar = progress_bar(shown=bool(output) or not sys.stdout.isatty())
    with interruptible(), bar, destination(output) as file:
        if kind == "securities":
            file.writelines(reference_lines("securities", market.securities))
        elif kind == "dealers":
            file.writelines(reference_lines("dealers", market.dealers))
        else:
            about = trades * (1.03 + terms["inter_dealer"])
            reports = bar.track(market.day(day, trades), about, description="Trading")
            if kind == "reports":
                file.writelines(_payloads(reports, sender, password))
            else:
                with closing(feed_lines(market, day, reports)) as lines:
                    file.writelines(lines)


def _business_day(given: datetime | None) -> date:
    day = (given or datetime.now(EASTERN)).date()
    if not 2010 <= day.year <= 2060:
        raise click.UsageError("Give a --date from 2010 to 2060.")
    following = BusinessCalendar().on_or_after(day)
    if given and following != day:
        raise click.UsageError(f"{day} is not a business day: the next one is {following}.")
    return following


def _payloads(reports: Iterable[Report], sender: str | None, password: str) -> Iterator[bytes]:
    try:
        for report in reports:
            if sender in (None, report.participant):
                yield report.payload(password).rstrip(b"\r\n") + b"\r\n"
    except ProtocolError:
        raise click.UsageError(
            f"The password must fit the header: use up to {PASSWORD_WIDTH} ASCII characters."
        ) from None
