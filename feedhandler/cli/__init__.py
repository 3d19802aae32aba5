"""The `rtrs-feed` command."""

import click

from feedhandler.cli.doctor import doctor
from feedhandler.cli.export import changes, export
from feedhandler.cli.fetch import fetch
from feedhandler.cli.options import version_option
from feedhandler.cli.rebuild import rebuild
from feedhandler.cli.status import accept_gap, status
from feedhandler.cli.sync import sync
from feedhandler.cli.tail import tail


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@version_option
def main() -> None:
    """Read the RTRS trade feed, from the MSRB or from a gateway.

    \b
    Example:
      rtrs-feed tail --host feed.example.com --port 7001 --user vendor
    """


main.add_command(tail)
main.add_command(doctor)
main.add_command(rebuild)
main.add_command(export)
main.add_command(changes)
main.add_command(fetch)
main.add_command(sync)
main.add_command(status)
main.add_command(accept_gap)
