"""The `rtrs-dealer` command. It uses `dealer` and `reporting`, and nothing of the server."""

import io
import logging
import sys

import click

from gateway.cli.dealer import corrections, desk, move, replies, reports
from gateway.cli.dealer.map import map_
from gateway.cli.dealer.settle import settle
from gateway.cli.dealer.watch import watch
from gateway.cli.options import Group

_version_option = click.version_option(package_name="rtrs-gateway", prog_name="rtrs-dealer")


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@_version_option
def main() -> None:
    """Check, build and send trade reports. A FILE holds MT515s or CTCI, or is a CSV blotter.

    A report that goes no further than an rtrs-gateway meets no reporting duty.

    \b
    Example:
      rtrs-dealer check blotter.csv
    """
    for name in ("mqtt", "asyncio"):  # each lost connection is told once, in our own words
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if sys.platform == "win32" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe has a narrow code page


for command in (
    reports.check,
    reports.build,
    map_,
    reports.reconcile,
    reports.submit,
    watch,
    replies.replies,
    replies.image,
    desk.status,
    corrections.cancel,
    corrections.amend,
    desk.timeliness,
    desk.prints,
    move.move,
    settle,
):
    main.add_command(_version_option(command))
