"""The commands that only read a spool: `status`, `timeliness` and `prints`."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import fields
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.support.errors import restated
from feedhandler.support.options import PATH, date_option, format_option
from feedhandler.support.spreadsheet import csv_text
from gateway.base.errors import GatewayError
from gateway.cli.dealer.common import tell
from gateway.dealer.desk import timeliness as timing
from gateway.dealer.desk.book import Book, open_book
from gateway.dealer.desk.prints import Print
from gateway.dealer.desk.prints import prints as find_prints
from gateway.dealer.desk.status import Unfinished, unfinished
from gateway.dealer.exchange import eastern_now
from gateway.dealer.watch.aside import waiting_in

_spool_option = click.option(
    "--spool", type=PATH, required=True, metavar="DIR", help="The folder that holds spool.db."
)
_from_option = date_option("--from", "first", help="The first trade date.")
_format_option = format_option(["table", "csv", "json"], "JSON is a line for each row.")


@click.command()
@_spool_option
@_from_option
@_format_option
def status(spool: Path, first: datetime | None, format_name: str) -> None:
    """Say what is unfinished, and by when. It exits 0 only if nothing is.

    \b
    Example:
      rtrs-dealer status --spool spool
    """
    with open_book(spool) as book:
        found = unfinished(book, waiting_in(spool), eastern_now())
        bare = book.records.bare_receipts(first.date() if first else date.min, date.max)
    rows = [one for one in found if not first or (one.traded or one.read or first) >= first]
    columns = ("state", "xref", "action", "cusip", "traded", "deadline", "overdue", "source")
    _write(Unfinished, rows, format_name, columns, "why")
    if len(rows) < len(found):
        tell(f"Left out by --from: {len(found) - len(rows):,}.")
    if count := sum(outcome in ("refused", "unsatisfactory") for _, outcome, *_ in bare):
        tell(f"Errors that release 0.1.0 pruned, and that may not have been mended: {count:,}.")
    if any(one.state in ("unmatched", "alleged") for one in rows):
        tell("Newer advices may be on the queue: `rtrs-dealer replies` takes them into the spool.")
    if not rows:
        tell("Nothing is unfinished.")
        return
    overdue = sum(one.overdue for one in rows)
    tell(f"Unfinished: {_counted(one.state for one in rows)}. Past the deadline: {overdue:,}.")
    raise SystemExit(1)


@click.command()
@_spool_option
@_from_option
@date_option("--to", "last", help="The last trade date.")
@_format_option
def timeliness(
    spool: Path, first: datetime | None, last: datetime | None, format_name: str
) -> None:
    """Print when each report was due, sent and answered, and how soon each error was corrected.

    It exits 1 if a report was late or may be, or if an error stands uncorrected.

    \b
    Example:
      rtrs-dealer timeliness --spool spool --from 2026-03-01 --to 2026-03-31 --format csv
    """
    days = first.date() if first else date.min, last.date() if last else date.max
    if days[0] > days[1]:
        raise click.UsageError("--from is after --to: swap them.")
    with open_book(spool) as book:
        rows = timing.timings(book, *days, eastern_now())
        is_whole = _reaches_back(book, days[0])
    columns = ["xref", "action", "cusip", "traded", "deadline", "read", "sent", "acknowledged"]
    columns += ["answered", "outcome", "codes", "late", "corrected", "seconds_to_correct"]
    _write(timing.Timing, rows, format_name, columns, "note")
    for line in timing.totals(rows):
        click.echo(line, err=format_name != "table")
    if _has_rows_aside(spool) or timing.has_findings(rows) or not is_whole:
        raise SystemExit(1)


@click.command()
@_spool_option
@click.option("--feed", type=PATH, required=True, metavar="STORE", help="Of `rtrs-feed sync`.")
@date_option("--date", "day", help="A trade date.  [default: all that the spool has not pruned]")
@_format_option
def prints(spool: Path, feed: Path, day: datetime | None, format_name: str) -> None:
    """Say whether each trade reached the public feed, and rightly.

    It exits 0 only if each has printed, or is never to be published.

    \b
    Example:
      rtrs-dealer prints --spool spool --feed trades.db --date 2026-03-02
    """
    on = day and day.date()
    with restated(GatewayError, StoreError), StoreReader(feed) as store, open_book(spool) as book:
        reports = book.records.traded_on(on, on) if on else book.records.unpruned()
        rows, gaps = find_prints(book, store, reports, on)
        is_whole = not on or _reaches_back(book, on)
        if on and (bare := book.records.bare_receipts(on, on)):
            tell(f"Reports that release 0.1.0 pruned, whose terms are not known: {len(bare):,}.")
            is_whole = False
    columns = ("result", "xref", "cusip", "traded", "control_number", "par", "price", "ambiguous")
    _write(Print, rows, format_name, columns, "why")
    for gap in gaps:
        tell(f"{gap}, so a print or a correction may be unseen.")
    if not rows:
        raise GatewayError(
            f"The spool has no trades{f' of {on}' if on else ''}: check --spool and --date."
        )
    ambiguous = sum(one.ambiguous for one in rows)
    tell(f"Trades: {_counted(one.result for one in rows)}. Ambiguous: {ambiguous:,}.")
    if _has_rows_aside(spool) or any(one.needs_action for one in rows) or not is_whole:
        raise SystemExit(1)


def _reaches_back(book: Book, first: date) -> bool:
    if (day := book.records.forgotten_until()) and first <= day:
        tell(f"This is not the whole record: the spool no longer has every report up to {day}.")
        return False
    return True


def _has_rows_aside(spool: Path) -> bool:
    if count := len(waiting_in(spool)):
        tell(f"Set aside by watch, not reported, and not shown here: {count:,}. See `status`.")
    return bool(count)


def _counted(names: Iterable[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in Counter(names).most_common())


def _write(kind: Any, rows: Sequence[Any], form: str, columns: Sequence[str], remark: str) -> None:
    """A table has only `columns`, and the field `remark` on a line of its own."""
    names = [one.name for one in fields(kind)]
    if form == "json":
        for row in rows:
            sys.stdout.write(json.dumps({n: getattr(row, n) for n in names}, default=_cell) + "\n")
    elif form == "csv":
        sys.stdout.write(csv_text([names], "\n"))
        for row in rows:
            sys.stdout.write(csv_text([[_cell(getattr(row, name)) for name in names]], "\n"))
    elif rows:
        headings = [name.upper().replace("_", " ").replace("XREF", "X-REF") for name in columns]
        widths = [
            max(len(heading), *(len(_text(getattr(row, name))) for row in rows))
            for name, heading in zip(columns, headings, strict=True)
        ]
        click.echo("  ".join(map(str.ljust, headings, widths)).rstrip())
        for row in rows:
            cells = (_text(getattr(row, name)) for name in columns)
            sys.stdout.write("  ".join(map(str.ljust, cells, widths)).rstrip() + "\n")
            if text := getattr(row, remark):
                sys.stdout.write(f"  {_text(text)}.\n")
    sys.stdout.flush()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, tuple):
        return " ".join(value)
    return f"{value:f}" if isinstance(value, Decimal) else value


def _text(value: object) -> str:
    """A contra party's X-REF, or a file's name, must not be able to steer the terminal."""
    text = "" if value is None else str(_cell(value))
    return text if text.isprintable() else repr(text)[1:-1]
