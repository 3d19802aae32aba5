"""The command that gives a spool its site's new address: `move`."""

from pathlib import Path

import click

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.transport.connection import client_context
from gateway.cli.dealer.common import (
    destination_options,
    require_one_destination,
    spool_options,
    tell,
)
from gateway.cli.options import wrong_call
from gateway.dealer.addresses import Owner, check_user, parse_addresses
from gateway.dealer.links.amqp_login import destination
from gateway.dealer.spool_choice import move_spool


@click.command()
@spool_options()
@destination_options
def move(
    host: str | None,
    port: int,
    user: str,
    ca: Path | None,
    spool: Path | None,
    amqp: str | None,
    send_to: str | None,
) -> None:
    """Tell a spool that its site has a new address or authority. Nothing is sent.

    Never move one to another site: what the first has answered would not be sent there.

    \b
    Example:
      rtrs-dealer move --host east,west --user 1563 --ca site/certs/ca.pem
    """
    require_one_destination(host, amqp)
    if (amqp is None) != (send_to is None):
        raise click.UsageError("Give --amqp and --send-to together.")
    with wrong_call(), restated(click.UsageError, FeedHandlerError):
        check_user(user)
        if amqp and send_to:
            owner = Owner(user, (destination(amqp, send_to),))
        else:
            owner = Owner(user, tuple(map(str, parse_addresses(host or "", port))))
        client_context(ca)
    was = move_spool(owner, ca, spool)
    tell(f"The spool {was.folder} belonged to {was.owner}, and now belongs to {owner}.")
