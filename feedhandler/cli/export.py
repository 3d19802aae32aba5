"""`rtrs-feed export` and `rtrs-feed changes`, which read a store even while it syncs."""

import sys
import time
from contextlib import nullcontext, suppress
from datetime import datetime
from pathlib import Path

import click

from feedhandler.cli.options import cusip_option, failures, store_argument
from feedhandler.cli.output import destination, progress_bar, require_reader
from feedhandler.store.database import is_part_of
from feedhandler.store.export import WRITERS, change_line
from feedhandler.store.reader import StoreReader
from feedhandler.support.console import interruptible
from feedhandler.support.options import date_option

_POLL_SECONDS = 0.05
_SUFFIXES = {".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}


@click.command()
@store_argument
@click.option(
    "--format",
    "format_name",
    type=click.Choice(list(WRITERS)),
    help="[default: csv, unless --output ends in .jsonl or .parquet]",
)
@date_option("--date", "when", help="Only this trade date.")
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
    when: datetime | None,
    cusips: frozenset[str],
    output: Path | None,
) -> None:
    """Write each trade's latest state, without cancelled trades.

    \b
    Example:
      rtrs-feed export trades.db --date 2026-03-02 --format parquet --output trades.parquet
    """
    output = None if output == Path("-") else output
    format_name = format_name or _SUFFIXES.get(output.suffix.lower() if output else "", "csv")
    to_terminal = output is None and sys.stdout.isatty()
    if format_name == "parquet" and to_terminal:
        raise click.UsageError("Parquet is not text: give --output FILE.")
    if output and is_part_of(path, output):
        raise click.UsageError("--output would overwrite the store: name another file.")
    day = when.date() if when else None
    try:
        with (
            interruptible(),
            failures(),
            StoreReader(path) as store,
            store.snapshot(),
            destination(output) as file,
            progress_bar(shown=not to_terminal) as bar,
        ):
            trades = store.trades(day, cusips)
            if not bar.disable:
                total = None if cusips else store.count_trades(day)
                trades = iter(bar.track(trades, total, description="Exporting"))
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
@click.option("--follow", is_flag=True, help="Wait for more, until stopped.")
def changes(path: Path, after: int, follow: bool) -> None:
    """Print every message, cancels too, as JSON lines, each with its cursor.

    Apply the lines in order to keep a copy of the store: delete the trade if transaction_type
    is C, and otherwise insert or replace it, by control_number.

    \b
    Example:
      rtrs-feed changes trades.db --after 41000 --follow
    """
    with interruptible(), failures(), StoreReader(path) as store:
        if after > (last := store.last_cursor()):
            raise click.ClickException(
                f"{path} ends at cursor {last}, so {after} is from another store: "
                "empty your copy, and start again without --after."
            )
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
                    time.sleep(_POLL_SECONDS)
                    continue
                output.write(b"".join(map(change_line, batch)))
                output.flush()
                after = batch[-1].cursor
                bar.advance(task, len(batch))
