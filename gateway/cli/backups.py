"""`verify`, `backup`, `restore` and `resume`."""

import sys
from contextlib import closing
from datetime import datetime
from functools import partial
from pathlib import Path

import click

from feedhandler.support.console import interruptible
from feedhandler.support.options import EXISTING_FILE, FILE, date_option
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.cli.options import site_argument
from gateway.ops.archive import archive_needed
from gateway.ops.backup import back_up
from gateway.ops.restore import restore_site
from gateway.ops.resume import choose, give_up_lost_batches
from gateway.ops.verify import verify_site
from gateway.site.folder import Site
from gateway.store import database

_MOST_FINDINGS = 1000

_tidy_on_sigterm = partial(interruptible, lambda number, _: sys.exit(128 + number))


@click.command()
@site_argument
def verify(site: Site) -> None:
    """Check the store, each day's sequence, the files against the feed log, any archive and spools.

    It changes nothing, and the gateway may be running. Each finding is a line.

    \b
    Example:
      rtrs-gateway verify site
    """
    count, cure = 0, ""
    warnings: list[str] = []
    for count, finding in enumerate(verify_site(site, warnings.append), 1):
        if finding.startswith("archive file"):
            cure = "put back a good copy of each archive file, but elsewhere "
        if count <= _MOST_FINDINGS:
            click.echo(finding)
    if count:
        shown = f", of which {_MOST_FINDINGS:,} are shown" if count > _MOST_FINDINGS else ""
        raise GatewayError(
            f"{site.folder} has {count:,} {'fault' if count == 1 else 'faults'}{shown}: {cure}"
            "delete a faulty file, which is built again, and for any other fault restore a backup."
        )
    for warning in warnings:
        click.echo(warning, err=True)
    click.echo(f"{site.folder} is sound.")


@click.command()
@site_argument
@click.argument("file", type=FILE)
def backup(site: Site, file: Path) -> None:
    """Write the store, spools, settings and certificates to FILE. The gateway may be running.

    FILE holds private keys, and only its owner can read it. An earlier backup of that name is
    replaced once the new one is whole.

    \b
    Example:
      rtrs-gateway backup site /backups/site-2026-03-02.zip
    """
    with _tidy_on_sigterm():
        taken = back_up(site, file)
    click.echo(f"Backed {site.folder} up to {file}: {taken.summary}.")
    if taken.archive_needed:
        click.echo(taken.archive_needed)


def _name_archive(site: Site) -> None:
    with closing(database.open_for_reading(site.store_file)) as store:
        if needed := archive_needed(store):
            click.echo(needed)


@click.command()
@click.argument("folder", metavar="SITE", type=click.Path(file_okay=False, path_type=Path))
@click.argument("file", type=EXISTING_FILE)
def restore(folder: Path, file: Path) -> None:
    """Make a site from the backup FILE, or give a stopped site the backup's store.

    A site that exists keeps its own settings and certificates, and its store is put aside.

    \b
    Example:
      rtrs-gateway restore site /backups/site-2026-03-02.zip
    """
    with _tidy_on_sigterm():
        done = restore_site(Site(folder), file)
    taken = wall_time(done.taken_at).isoformat()
    click.echo(f"Restored {folder} from the backup of {taken}: {done.summary}.")
    _name_archive(Site(folder))
    whose = "has the backup's" if done.is_new else "keeps its own"
    click.echo(f"It {whose} settings and certificates.")
    if done.is_new and (name := done.settings.cluster.name):
        click.echo(f"Unless it takes the place of {name}, give it a cluster.name of its own.")
    if done.kept:
        click.echo(f"Its old store is in {done.kept}: delete that when you no longer need it.")
    if done.kept and (done.kept / "spools").exists():
        click.echo(f"Nothing is sent from the spools in {done.kept}: see `rtrs-dealer status`.")
    if done.forwards:
        click.echo(
            "It knows nothing of later reports and replies, and would forward a resend of one as "
            "new: check each account's trades with upstream."
        )
        if done.choices:
            click.echo(done.choices)
    elif done.is_in_cluster:
        click.echo("Start it in its cluster to catch up. If the cluster is lost, see `leave`.")
    elif done.choices:
        click.echo(f"It can join a cluster as it is, but cannot yet serve alone. {done.choices}")
    elif done.is_unused:
        click.echo("It starts as a new site. If the original has served alone since, see `resume`.")


@click.command()
@site_argument
@date_option(
    "--reopen",
    help="Publish this day and later ones, though subscribers may have seen other lines of them.",
)
@date_option(
    "--skip-to",
    help="Stay inactive until the Open of this day, of which subscribers have seen nothing.",
)
def resume(site: Site, reopen: datetime | None, skip_to: datetime | None) -> None:
    """Say with which day a stopped site goes on, after `restore`, `leave` or damage.

    Earlier days that the store does not hold whole are given up: they get no Close and no files.
    You can choose again until the site has gone on.

    \b
    Example:
      rtrs-gateway resume site --reopen 2026-03-02
    """
    chosen = reopen or skip_to
    if chosen is None or (reopen and skip_to):
        raise click.UsageError("Give either --reopen DATE or --skip-to DATE.")
    if loss := give_up_lost_batches(site):
        click.echo(
            f"Gave up the last {loss.batches:,} of the batches that {site.folder} acknowledged. "
            "Repeat any change of accounts or reference data that it now lacks."
        )
        if not loss.needs_a_day:
            click.echo("It has lost no trade, and needs no day: just start it.")
            return
    given_up = choose(site, chosen.date(), reopen=reopen is not None)
    click.echo(f"When it is next served, {site.folder} goes on with {chosen.date()}.")
    if given_up:
        click.echo(f"From {given_up} until then, days get no Close and no files.")
    click.echo("Dealers must send again what they have reported since the store's last report.")
