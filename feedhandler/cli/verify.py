"""`rtrs-feed verify`."""

from pathlib import Path

import click

from feedhandler.cli.options import failures, store_argument
from feedhandler.store.reader import StoreReader


@click.command()
@store_argument
def verify(path: Path) -> None:
    """Compare every page of STORE with its checksum. It changes nothing, and sync may be running.

    \b
    Example:
      rtrs-feed verify trades.db
    """
    with failures(), StoreReader(path) as store:
        if not store.check():
            raise click.ClickException(
                f"{path} has no checksums of its present state, so it was not checked: sync, "
                "rebuild and upgrade make them, unless it has a table of your own."
            )
    click.echo(f"{path} is sound.")
