"""`init` and `import`."""

from datetime import datetime
from pathlib import Path
from typing import get_args

import click
from rich.progress import MofNCompleteColumn, TimeElapsedColumn

from feedhandler.support.options import EXISTING_FILE, PATH
from feedhandler.support.output import progress_bar
from gateway.cli.options import hosts_option, site_argument, wrong_call
from gateway.lab.corporate import EXAMPLE_BOND, FIRMS, invent_bonds
from gateway.lab.sample import add_sample, add_trace_sample, sample_market
from gateway.reference.layouts import Kind
from gateway.reference.raw import Notices
from gateway.reference.reader import read_reference
from gateway.reference.trade_files import is_trade_file
from gateway.reference.writer import write_reference
from gateway.server.commands import import_records
from gateway.site.certificates import subject_names
from gateway.site.folder import Site
from protocol.business_days import EASTERN

_SAMPLE_SEED = 1
_SAMPLE_BONDS = 50


@click.command()
@click.argument("folder", metavar="SITE", type=PATH)
@hosts_option(help="A name or address for the certificate, beside localhost. May be repeated.")
@click.option("--sample", is_flag=True, help="Add invented securities, dealers and accounts.")
def init(folder: Path, hosts: tuple[str, ...], sample: bool) -> None:
    """Make a site: settings, certificates and an empty store.

    \b
    Example:
      rtrs-gateway init site --host rtrs.example.com --sample
    """
    with wrong_call():
        subject_names(hosts)
    site = Site.create(folder, hosts)
    click.echo(f"Made the site {folder}. Its clients need {site.ca_file}.")
    if not sample:
        return
    today = datetime.now(EASTERN).date()
    market = sample_market(_SAMPLE_SEED, today)
    bonds = [EXAMPLE_BOND, *invent_bonds(_SAMPLE_SEED, today, _SAMPLE_BONDS)]
    logins = add_sample(site, market, ["vendor"])
    logins |= add_trace_sample(site, bonds)
    copies = folder / "sample"
    copies.mkdir(exist_ok=True)
    write_reference("securities", copies / "securities.csv", market.securities)
    write_reference("dealers", copies / "dealers.csv", market.dealers)
    write_reference("securities", copies / "corporate-bonds.csv", bonds)
    write_reference("firms", copies / "firms.csv", FIRMS)
    click.echo(f"The invented securities, dealers and firms are listed in {copies}.")
    click.echo("These passwords are shown only now:\n")
    click.echo(f"{'NAME':<10}{'ROLE':<13}PASSWORD")
    for name, (role, password) in logins.items():
        click.echo(f"{name:<10}{role:<13}{password}")


@click.command("import")
@site_argument
@click.argument("kind", type=click.Choice(get_args(Kind)))
@click.argument("file", type=EXISTING_FILE)
def import_(site: Site, kind: Kind, file: Path) -> None:
    """Add or update reference data: all of FILE, or none of it.

    FILE is CSV or a workbook (xlsx, xls or ods), with a header. For securities it may also be a
    replay or comprehensive file.

    \b
    Example:
      rtrs-gateway import site securities master.csv
    """
    fill_in = kind == "securities" and is_trade_file(file)
    notices = Notices()
    try:
        with progress_bar(MofNCompleteColumn(), TimeElapsedColumn()) as bar:
            records = bar.track(read_reference(kind, file, notices), description="Importing")
            count = import_records(site, records, fill_in=fill_in)
    finally:
        for note in notices.skipped:
            click.echo(f"Note: {note}", err=True)
        if headings := ", ".join(map(repr, notices.ignored.get(file, ()))):
            click.echo(f"Warning: {file}: these columns are ignored: {headings}.", err=True)
        for warning in notices.warnings:
            click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Imported {count:,} {'row' if count == 1 else 'rows'} of {kind}.")
