"""The command that drafts a map."""

from pathlib import Path

import click

from gateway.cli.dealer.common import tell
from gateway.reporting.exports.draft import draft_map


@click.command("map")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def map_(file: Path) -> None:
    """Print a draft map for a CSV file, a workbook or FIX messages. Check it, and give it to --map.

    \b
    Example:
      rtrs-dealer map export.xlsx > map.toml
    """
    draft = draft_map(file)
    click.echo(draft.toml(), nl=False)
    for remark in draft.remarks:
        tell(remark)
