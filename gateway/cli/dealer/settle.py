"""The command by which a person ends the wait for a report's answer: `settle`."""

from pathlib import Path

import click

from feedhandler.support.options import PATH
from gateway.dealer import settling


@click.command()
@click.argument("xref")
@click.option("--spool", type=PATH, required=True, metavar="DIR", help="The report's spool.")
@click.option("--arrived", is_flag=True, help="The other end has it: stop waiting.")
@click.option("--lost", is_flag=True, help="The other end never had it: send it again.")
def settle(xref: str, spool: Path, arrived: bool, lost: bool) -> None:
    """Say what became of a report that is in doubt, or that a broker took and nobody answered.

    Ask NSCC or TRACE first: a TRACE entry that is wrongly called lost becomes two trades. For a
    report with no X-REF, give its place, such as "trades.txt, line 12". For a CTCI message that was
    withheld because its day ended, --arrived says that its trade was reported another way.

    \b
    Example:
      rtrs-dealer settle R1 --spool spool --lost
    """
    if arrived == lost:
        raise click.UsageError("Give either --arrived or --lost.")
    with settling.spool_to_settle(spool) as opened:
        click.echo(settling.settle(opened, xref, arrived))
