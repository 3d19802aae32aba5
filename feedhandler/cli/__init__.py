"""The `rtrs-feed` command, a module for each subcommand. It may use all of `feedhandler`."""

import click

from feedhandler.cli.doctor import doctor
from feedhandler.cli.export import changes, export
from feedhandler.cli.fetch import fetch
from feedhandler.cli.rebuild import rebuild
from feedhandler.cli.status import accept_gap, status
from feedhandler.cli.sync import sync
from feedhandler.cli.tail import tail


@click.group(
    commands=[tail, doctor, rebuild, export, changes, fetch, sync, status, accept_gap],
    context_settings={"help_option_names": ["-h", "--help"]},
)
def main() -> None:
    """Read the RTRS trade feed, from the MSRB or from a gateway.

    \b
    Example:
      rtrs-feed tail --host feed.example.com --port 7001 --user vendor
    """


for _command in (main, *main.commands.values()):
    click.version_option(package_name="rtrs-gateway", prog_name="rtrs-feed")(_command)
