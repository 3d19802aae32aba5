"""`rtrs-feed upgrade`, and the way that every command opens a store for writing."""

from contextlib import ExitStack
from pathlib import Path

import click

from feedhandler.cli.options import failures, store_argument
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from feedhandler.support.console import interruptible
from feedhandler.support.output import progress_bar


def open_writer(path: Path) -> FeedStore:
    """Open a store for writing. If it must be upgraded first, say so and show how far that is."""
    bar = progress_bar()
    task = bar.add_task("Upgrading", total=1)
    with ExitStack() as stack:

        def show(share: float) -> None:
            if not share:
                click.echo(f"Upgrading {path}, which release 0.1.0 will then not open.", err=True)
                stack.enter_context(bar)
            bar.update(task, completed=share)

        return FeedStore(path, on_upgrade=show)


@click.command()
@store_argument
def upgrade(path: Path) -> None:
    """Bring STORE to this release's format, as sync and rebuild do when they start.

    Stop sync first. Readers may go on meanwhile. If it is stopped, the store stays as it was.

    \b
    Example:
      rtrs-feed upgrade trades.db
    """
    try:
        with interruptible(), failures():
            StoreReader(path).close()  # a mistyped name must not make a new store
            with open_writer(path) as store:
                click.echo(f"{path} is up to date, and its store id is {store.store_id()}.")
    except KeyboardInterrupt:
        raise click.ClickException("Stopped, and nothing is lost: run it again.") from None
