"""`generate`."""

import sys
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click
from rich.progress import Progress

from feedhandler.support.console import interruptible, read_password
from feedhandler.support.options import date_option, file_option, number_option
from feedhandler.support.output import destination, fail_to_write, progress_bar
from gateway.cli.options import wrong_call
from gateway.lab.market import INTER_DEALER, Market
from gateway.lab.market_files import Files, comprehensive_files, replay_files, report_files
from gateway.lab.reports import Report
from gateway.lab.universe import MAX_PARTICIPANTS
from gateway.reference.writer import reference_lines
from protocol import BusinessCalendar, ProtocolError
from protocol.business_days import EASTERN
from protocol.iso15022.envelope import PASSWORD_WIDTH

_KINDS = ["reports", "securities", "dealers", "replay", "comprehensive"]
_MOST_DAYS = 750  # no invented bond is redeemed within them


@click.command()
@click.argument("kind", type=click.Choice(_KINDS))
@click.option(
    "--output",
    "-o",
    metavar="PATH",
    type=click.Path(path_type=Path),
    help="Write to this file, or into this folder, rather than to standard output.",
)
@number_option("--seed", click.IntRange(0, 2**32), 1)
@date_option("--date", "given", help="The first business day.  [default: today, or the next one]")
@number_option(
    "--days",
    click.IntRange(1, _MOST_DAYS),
    None,
    "Write this many business days, into the folder that -o names.",
)
@number_option("--trades", click.IntRange(0, 5_000_000), 1000, "On each day.")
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
    days: int | None,
    trades: int,
    sender: str | None,
    password_file: Path | None,
    **terms: Any,
) -> None:
    """Write an invented market: its MT515s, or its reference, replay or comprehensive files.

    The same options give the same bytes, and the kinds then fit together.

    \b
    Examples:
      rtrs-gateway generate replay --date 2026-03-02 --trades 70000 -o replay.2026-03-02.log
      rtrs-gateway generate replay --date 2026-03-02 --trades 70000 --days 20 -o march
    """
    day = _business_day(given)
    if kind != "reports" and (sender or password_file):
        raise click.UsageError("--sender and --password-file are for `generate reports` only.")
    folder = _folder(output, "--days" if days else kind if kind == "comprehensive" else None)
    with wrong_call():
        market = Market.invented(day=day, **terms)
    if sender and sender not in market.participants:
        first, last = market.participants[0], market.participants[-1]
        raise click.UsageError(
            f"There is no participant {sender}: they run from {first} to {last}."
        )
    password = read_password(password_file) if password_file else ""
    bar = progress_bar(shown=bool(output) or not sys.stdout.isatty())
    trading = _trading(market, day, days or 1, trades, bar)
    files: Files
    if kind == "securities":
        files = iter([("securities.csv", reference_lines("securities", market.securities))])
    elif kind == "dealers":
        files = iter([("dealers.csv", reference_lines("dealers", market.dealers))])
    elif kind == "reports":
        _check_password(password, day)
        files = report_files(trading, sender, password)
    else:
        files = replay_files(trading) if kind == "replay" else comprehensive_files(trading)
    with interruptible(), bar:
        written = _write(files, output, folder)
    if folder:
        names = (
            written[0]
            if len(written) == 1
            else f"{len(written):,} files, {written[0]} to {written[-1]},"
        )
        click.echo(f"Wrote {names} in {folder}.", err=True)


def _folder(output: Path | None, needed_by: str | None) -> Path | None:
    """Return the folder to write into, unless there is one file, and the caller has named it."""
    if needed_by and (output is None or (output.exists() and not output.is_dir())):
        raise click.UsageError(f"With {needed_by}, files are written by name: give -o a folder.")
    return output if output and (needed_by or output.is_dir()) else None


def _trading(
    market: Market, day: date, days: int, trades: int, bar: Progress
) -> Iterator[tuple[date, Iterator[Report]]]:
    task = bar.add_task("Trading", total=days * trades)

    def counted(reports: Iterator[Report], before: int) -> Iterator[Report]:
        for count, report in enumerate(reports):
            if not count % 1024:
                bar.update(task, completed=before + market.trades_today)
            yield report

    for index in range(days):
        yield day, counted(market.day(day, trades), index * trades)
        day = BusinessCalendar().add(day, 1)


def _write(files: Files, output: Path | None, folder: Path | None) -> list[str]:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        fail_to_write(folder, error)
    written = []
    for name, lines in files:
        with destination(folder / name if folder else output) as file:
            file.writelines(lines)
        written.append(name)
    return written


def _business_day(given: datetime | None) -> date:
    day = (given or datetime.now(EASTERN)).date()
    if not 2010 <= day.year <= 2060:
        raise click.UsageError("Give a --date from 2010 to 2060.")
    following = BusinessCalendar().on_or_after(day)
    if given and following != day:
        raise click.UsageError(f"{day} is not a business day: the next one is {following}.")
    return following


def _check_password(password: str, day: date) -> None:
    try:
        next(Market.invented(0, day, securities=1).day(day, 1)).payload(password)
    except ProtocolError:
        raise click.UsageError(
            f"The password must fit the header: use up to {PASSWORD_WIDTH} ASCII characters."
        ) from None
