"""The `rtrs-gateway` command."""

import click

from feedhandler.console import configure_logging
from gateway.cli.options import Group, version_option
from gateway.cli.serving import clock, demo, serve
from gateway.cli.sites import import_, init
from gateway.cli.users import user


@click.group(
    cls=Group,
    commands=[demo, init, user, import_, serve, clock],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@version_option
def main() -> None:
    """An RTRS of your own: MT515 reports in on a queue, trades out on a TLS feed.

    It is not the regulator: a report sent to it meets no reporting duty.

    \b
    Example:
      rtrs-gateway init site --sample
      rtrs-gateway serve site --clock 2026-03-02T09:30:00
    """
    configure_logging("critical")  # a command's failure is one sentence; `serve` logs in full
