"""The command that gives a spool its site's new address: `move`."""

from pathlib import Path

import click

from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.transport.connection import client_context
from gateway.cli.dealer.common import spool_options, tell
from gateway.cli.options import wrong_call
from gateway.dealer.addresses import Owner, check_user, parse_addresses
from gateway.dealer.spool_choice import move_spool


@click.command()
@spool_options()
def move(host: str, port: int, user: str, ca: Path | None, spool: Path | None) -> None:
    """Tell a spool that its site has a new address or authority. Nothing is sent.

    Never move one to another site: what the first has answered would not be sent there.

    \b
    Example:
      rtrs-dealer move --host east,west --user 1563 --ca site/certs/ca.pem
    """
    with wrong_call(), restated(click.UsageError, FeedHandlerError):
        check_user(user)
        owner = Owner(user, tuple(map(str, parse_addresses(host, port))))
        client_context(ca)
    was = move_spool(owner, ca, spool)
    tell(f"The spool {was.folder} belonged to {was.owner}, and now belongs to {owner}.")
