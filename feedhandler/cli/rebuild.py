"""`rtrs-feed rebuild`."""

import sys
from contextlib import nullcontext
from datetime import datetime
from functools import partial
from itertools import accumulate, zip_longest
from pathlib import Path

import click

from feedhandler.cli.options import days_option, failures, store_argument
from feedhandler.cli.upgrade import open_writer
from feedhandler.files.reading import first_day
from feedhandler.files.text import FileError
from feedhandler.store.database import is_part_of
from feedhandler.store.loading import SavedFile, load_file
from feedhandler.store.writer import FeedStore
from feedhandler.support.console import interruptible
from feedhandler.support.options import EXISTING_FILE
from feedhandler.support.output import progress_bar
from feedhandler.sync.day_status import note_death
from protocol.business_days import BusinessCalendar


@click.command()
@store_argument
@click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=EXISTING_FILE,
)
@days_option("--holiday", "closed", "An extra day on which the source was closed.")
@days_option("--business-day", "opened", "A holiday on which the source was open.")
def rebuild(
    path: Path, files: tuple[Path, ...], closed: tuple[datetime, ...], opened: tuple[datetime, ...]
) -> None:
    """Load replay or comprehensive files into a store, which is made if it is missing.

    Files may be plain or gzipped, in any order, and loaded twice. One that is cut short or has a
    hole is named with what it lacks; the others are still loaded, and the exit code is 1.

    \b
    Example:
      rtrs-feed rebuild trades.db replay.2026-03-*.log.gz T5-02MAR2026.TXT
    """
    calendar = BusinessCalendar(
        closed=map(datetime.date, closed), opened=map(datetime.date, opened)
    )
    # A wildcard may take in the store, and closing its file would drop SQLite's locks on it.
    files = tuple(file for file in files if not is_part_of(path, file))
    sys.setswitchinterval(0.0005)  # so that reading ahead does not hold up a statement's start
    try:
        with interruptible(), failures(), open_writer(path) as store:
            note_death(store)
            sound = _load(store, sorted(files, key=first_day), calendar)
    except KeyboardInterrupt:
        raise click.ClickException(
            "Stopped: the files listed so far are loaded, so run it again for the rest."
        ) from None
    if not sound:
        sys.exit(1)


def _load(store: FeedStore, files: list[Path], calendar: BusinessCalendar) -> bool:
    sizes = [file.stat().st_size for file in files]
    sound = True

    def show(bytes_before: int, read_bytes: int) -> None:
        bar.update(task, completed=bytes_before + read_bytes)

    starts = accumulate(sizes, initial=0)
    saved = [SavedFile(file, partial(show, next(starts))) for file in files]
    # A store takes about four bytes for each byte of a file, so these may double it.
    is_bulk = sum(sizes) * 4 > store.path.stat().st_size
    with progress_bar() as bar, store.bulk_load() if is_bulk else nullcontext():
        task = bar.add_task("", total=sum(sizes) or None)
        for file, following in zip_longest(saved, saved[1:]):
            bar.update(task, description=file.path.name)
            try:
                loaded = load_file(store, file, calendar, following)
                summary, problems = loaded.summary, loaded.problems
            except FileError as error:
                summary, problems = "not loaded", (str(error),)
            # The streams are named, because the bar stands in for them while it shows.
            click.echo(f"{click.format_filename(file.path)}: {summary}", sys.stdout)
            for problem in problems:
                click.echo(f"Error: {problem}", sys.stderr)
            sound &= not problems
        bar.update(task, description="Indexing")
    return sound
