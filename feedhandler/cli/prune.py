"""`rtrs-feed prune`."""

import sys
from datetime import date, datetime
from functools import cache
from pathlib import Path

import click

from feedhandler.cli.options import failures, store_argument
from feedhandler.recovery.stream import ONE_DAY
from feedhandler.store import pruning
from feedhandler.store.archive import Archive
from feedhandler.store.arrow import library
from feedhandler.store.reader import StoreReader
from feedhandler.support.console import interruptible
from feedhandler.support.options import date_option
from feedhandler.support.output import progress_bar
from feedhandler.sync.day_status import NO_FILE


@click.command()
@store_argument
@date_option("--before", required=True, help="The first trade date that stays.")
@click.option(
    "--archive",
    "folder",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="A new folder, or the one that this store was pruned to before.",
)
@click.option(
    "--accept-unfit",
    is_flag=True,
    help="Archive an amount that its column would have to round as null, rather than stop.",
)
def prune(path: Path, before: datetime, folder: Path, accept_unfit: bool) -> None:
    """Move old trades and their history from STORE to Parquet files, a folder for each date.

    The files are on disk and have been read back before anything is deleted. It may run beside
    sync, and may be stopped at any point and run again.

    \b
    Example:
      rtrs-feed prune trades.db --before 2026-01-01 --archive archive
    """
    try:
        with interruptible(), failures(), StoreReader(path) as store, progress_bar() as bar:
            library("pyarrow.parquet", "Pruning")
            # Dates that the store has not reached must not count as pruned.
            last = max([*store.days(), store.last_covered() or date.min])
            first_kept = min(before.date(), last + ONE_DAY)
            old = {day for day in store.days() if day < first_kept}
            settled = {day for day in old if _is_settled(store, day)}
            task = bar.add_task("Checking")
            result = pruning.prune(
                store,
                Archive(folder),
                first_kept,
                settled,
                lambda stage, done, of: bar.update(
                    task, description=stage, completed=done, total=of
                ),
                cache(_warn_unfit) if accept_unfit else pruning.refuse_unfit,
            )
    except KeyboardInterrupt:
        raise click.ClickException("Stopped, and nothing is lost: run it again.") from None
    click.echo(f"{result.moved:,} trades moved to {folder}, {result.dates:,} trade dates written.")
    if result.copied:
        click.echo(
            f"{result.copied:,} more are archived but stay in the store too, since they have a "
            "message in a day that is not pruned.",
            err=True,
        )
    for day in sorted(old - settled):
        click.echo(
            f"Warning: the messages of {day} stay in the store, since it has not been checked "
            "against a whole replay file: let sync check it, or use rebuild or accept-gap.",
            err=True,
        )


def _warn_unfit(cause: str) -> None:
    click.echo(
        f"Warning: {cause}: it is null in the archive, whose history has its line.", sys.stderr
    )


def _is_settled(store: StoreReader, day: date) -> bool:
    record = store.day(day)
    return bool(record.verified or record.accepted or store.progress(f"{NO_FILE}{day}"))
