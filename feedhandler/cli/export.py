"""`rtrs-feed export` and `rtrs-feed changes`, which read a store even while it syncs."""

import sys
import time
from contextlib import nullcontext, suppress
from datetime import date, datetime
from functools import cache, partial
from itertools import chain
from pathlib import Path

import click

from feedhandler.cli.options import cusip_option, days_option, failures, store_argument
from feedhandler.store.database import is_part_of
from feedhandler.store.export import WRITERS, change_line
from feedhandler.store.reader import StoreReader, require_in_place
from feedhandler.store.selection import Selection, parse_time
from feedhandler.support.console import interruptible
from feedhandler.support.errors import restated
from feedhandler.support.options import date_option
from feedhandler.support.output import destination, progress_bar, require_reader

_POLL_SECONDS = 0.05
_SUFFIXES = {".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}


def _parse_time(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> date | None:
    with restated(click.BadParameter, ValueError):
        return None if text is None else parse_time(text)


def _warn(text: str) -> None:
    click.echo(f"Warning: {text}", sys.stderr)


_time_option = partial(click.option, metavar="TIME", callback=_parse_time)


@click.command()
@store_argument
@click.option(
    "--format",
    "format_name",
    type=click.Choice(list(WRITERS)),
    help="[default: csv, unless --output ends in .jsonl or .parquet]",
)
@days_option("--date", "dates", "Only this trade date.")
@date_option("--from", "start", help="Only this trade date and later ones.")
@date_option("--to", "end", help="Only this trade date and earlier ones.")
@_time_option("--as-of", help="The trades as they had been published by then.")
@_time_option("--received-by", help="The trades as this store held them then.")
@cusip_option("Only this security. May be repeated.")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, readable=False, allow_dash=True, path_type=Path),
    metavar="FILE",
    help="It appears whole, or not at all.  [default: standard output]",
)
def export(
    path: Path,
    format_name: str | None,
    dates: tuple[datetime, ...],
    start: datetime | None,
    end: datetime | None,
    as_of: date | None,
    received_by: date | None,
    cusips: frozenset[str],
    output: Path | None,
) -> None:
    """Write each trade's latest state, without cancelled trades.

    A TIME is like 2026-03-02T14:00:00, and is US Eastern unless it ends in Z or an offset.
    A date alone means the end of that day.

    \b
    Example:
      rtrs-feed export trades.db --from 2026-03-02 --to 2026-03-06 --as-of 2026-03-06T14:00
      rtrs-feed export trades.db --date 2026-03-02 --format parquet --output trades.parquet
    """
    output = None if output == Path("-") else output
    format_name = format_name or _SUFFIXES.get(output.suffix.lower() if output else "", "csv")
    to_terminal = output is None and sys.stdout.isatty()
    if format_name == "parquet" and to_terminal:
        raise click.UsageError("Parquet is not text: give --output FILE.")
    if output and is_part_of(path, output):
        raise click.UsageError("--output would overwrite the store: name another file.")
    if start and end and start > end:
        raise click.UsageError("--from is after --to: give the earlier date first.")
    if dates and (start or end):
        raise click.UsageError("Give either --date, or --from and --to, and not both.")
    selection = Selection(
        cusips=cusips,
        dates={each.date() for each in dates},
        start=start,
        end=end,
        as_of=as_of,
        received_by=received_by,
    )
    try:
        with (
            interruptible(),
            failures(),
            StoreReader(path, cache(_warn)) as store,
            store.snapshot(),
            destination(output) as file,
            progress_bar(shown=not to_terminal) as bar,
        ):
            trades = store.selected(selection)
            if not bar.disable:
                total = None if cusips or selection.in_the_past else store.count(selection)
                trades = iter(bar.track(trades, total, description="Exporting"))
            if first := next(trades, None):
                trades = chain([first], trades)
            else:
                _warn(f"no trade in {path} matches.")
            WRITERS[format_name](trades, file)
    except KeyboardInterrupt:
        raise click.ClickException("Stopped before the export was whole: run it again.") from None


@click.command()
@store_argument
@click.option(
    "--after",
    type=click.IntRange(0),
    default=0,
    metavar="CURSOR",
    help="The cursor of the last line that you applied.  [default: from the start]",
)
@click.option(
    "--store-id", metavar="ID", help="That line's store_id. Any other store is then refused."
)
@click.option(
    "--stamp", metavar="STAMP", help="Its stamp. A copy whose changes differ is then refused."
)
@click.option("--follow", is_flag=True, help="Wait for more, until stopped.")
def changes(path: Path, after: int, store_id: str | None, stamp: str | None, follow: bool) -> None:
    """Print every message, cancels too, as JSON lines, each with its cursor.

    Apply the lines in order to keep a copy of the store: delete the trade if transaction_type
    is C, and otherwise insert or replace it, by control_number.

    \b
    Example:
      rtrs-feed changes trades.db --after 41000 --follow
    """
    with interruptible(), failures(), StoreReader(path) as store:
        if why := store.why_foreign(after, store_id, stamp):
            raise click.ClickException(
                f"{why}: empty your copy, and start again without --after, --store-id and --stamp."
            )
        own_id, last = store.store_id() if store.is_upgraded() else None, store.last_cursor()
        with (
            suppress(KeyboardInterrupt) if follow else nullcontext(),
            destination(None) as output,
            progress_bar(shown=not follow and not sys.stdout.isatty()) as bar,
        ):
            task = bar.add_task("Changes", total=last - after)
            while follow or after < last:
                # Each batch is a read of its own, so a slow consumer holds up no writer.
                if not (batch := store.changes(after)):
                    require_reader()
                    require_in_place(path, store.file)
                    time.sleep(_POLL_SECONDS)
                    continue
                output.write(b"".join(change_line(change, own_id) for change in batch))
                output.flush()
                after = batch[-1].cursor
                bar.advance(task, len(batch))
