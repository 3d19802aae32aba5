"""`handover` and `leave`."""

from contextlib import closing

import click

from gateway.base.clock import read_host_time
from gateway.base.errors import GatewayError
from gateway.cli.options import site_argument
from gateway.core.state import Counter
from gateway.ops.resume import choices_for
from gateway.server.admin import HandOver
from gateway.server.commands import running_gateway
from gateway.site.folder import Site
from gateway.store import database


@click.command()
@site_argument
@click.option("--to", metavar="NAME", help="The standby's cluster.name.  [default: any]")
def handover(site: Site, to: str | None) -> None:
    """Make a standby the active site, and this one a standby.

    \b
    Example:
      rtrs-gateway handover east --to west
    """
    with running_gateway(site) as gateway:
        click.echo(f"{gateway.answer_to(HandOver(to)).text} is now the active site.")


@click.command()
@site_argument
@click.confirmation_option(
    prompt="Reports that the cluster took after this site's last batch will not be in it. Go on?",
    help="Do not ask.",
)
def leave(site: Site) -> None:
    """Take a stopped site out of its cluster, to serve alone or to found a new stream.

    Use the site that was active last, and only once no other site of its cluster can serve:
    two sites that go their own ways publish different trades under the same numbers.
    Like a restored site, it may then need `resume`.

    \b
    Example:
      rtrs-gateway leave east
    """
    with site.lock(), closing(database.open_store(site.store_file)) as store:
        if not store.checkpoint().stream_position:
            raise GatewayError(f"{site.folder} is in no cluster, so there is nothing to leave.")
        policy = site.settings().policy()
        cut_at = store.counter(Counter.CUT_AT) or read_host_time()
        store.mark({Counter.STREAM_POSITION: 0, Counter.CUT_AT: cut_at, Counter.CHOSEN_DAY: 0})
        click.echo(f"{site.folder} has left its cluster.")
        if choices := choices_for(site, store, policy):
            click.echo(choices)
