"""`status`."""

import click
import msgspec

from gateway.cli.options import site_argument
from gateway.ops.spools import stopped_state
from gateway.ops.status.collect import of_stopped
from gateway.ops.status.screen import screen
from gateway.server.admin import ReadStatus
from gateway.server.commands import statuses_after
from gateway.site.folder import Site


@click.command()
@site_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every subscriber.")
@click.pass_context
def status(context: click.Context, site: Site, as_json: bool) -> None:
    """Show a site's role, day, subscribers, queues, certificates and disk.

    It exits 0 if the site is running and has no problem, as a healthy standby does too.
    A warning leaves it 0.

    \b
    Example:
      rtrs-gateway status site
    """
    report = next(statuses_after(site, ReadStatus()), None) or of_stopped(site, stopped_state)
    click.echo(msgspec.json.format(msgspec.json.encode(report)) if as_json else screen(report))
    context.exit(1 if report.problems else 0)
