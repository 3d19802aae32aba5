"""The `rtrs-dealer` command. It uses `dealer` and `reporting`, and nothing of the server."""

import logging

import click

from gateway.cli.dealer import image, offline, online
from gateway.cli.dealer.common import version_option
from gateway.cli.options import Group


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@version_option
def main() -> None:
    """Check, build and send trade reports. A FILE holds MT515s or CTCI, or is a CSV blotter.

    A report sent to an rtrs-gateway meets no reporting duty.

    \b
    Example:
      rtrs-dealer check blotter.csv
    """
    for name in ("mqtt", "asyncio"):  # each lost connection is told once, in our own words
        logging.getLogger(name).setLevel(logging.CRITICAL)


for command in (
    offline.check,
    offline.build,
    offline.reconcile,
    online.submit,
    online.replies,
    image.image,
):
    main.add_command(command)
