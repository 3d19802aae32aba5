"""`archive`."""

from contextlib import closing
from datetime import datetime
from pathlib import Path

import click

from feedhandler.support.console import interruptible
from feedhandler.support.options import date_option
from gateway.cli.options import site_argument
from gateway.ops import archive as archiving
from gateway.server.commands import commands_for
from gateway.site.folder import Site
from gateway.store import database


@click.command()
@site_argument
@date_option("--before", required=True, help="Archive what was received before this Eastern date.")
@click.option(
    "--to",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder of archive files. The site goes on reading them there.",
)
def archive(site: Site, before: datetime, folder: Path) -> None:
    """Move old journal entries and replies to compressed files. The gateway may be running.

    Each file is read back before anything is deleted. If it is stopped, run it again to finish.

    \b
    Example:
      rtrs-gateway archive site --before 2026-03-02 --to /archive/site
    """
    if folder.resolve().is_relative_to(site.data.resolve()):
        raise click.UsageError("--to is among the site's own data: name another folder.")
    with (
        interruptible(),
        commands_for(site) as run,
        closing(database.open_for_reading(site.store_file)) as store,
    ):
        done = archiving.archive(store, run, before.date(), folder)
    files, size = len(done.files), sum(file.size for file in done.files)
    click.echo(
        f"Wrote {files:,} {'file' if files == 1 else 'files'} ({size:,} bytes) to {folder}. "
        f"Journal entries moved, with their replies: {done.entries:,}. Advices: {done.advices:,}."
    )
    with closing(database.open_for_reading(site.store_file)) as store:
        for note in (*done.notes, *archiving.notes_on_rest(store)):
            click.echo(note)
