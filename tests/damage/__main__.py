"""The whole sweep: `python -m tests.damage [KIND]...`. It takes some minutes."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import click

from tests.damage.stores import KINDS
from tests.damage.sweep import REFUSED, SAME, Sweep


@click.command()
@click.argument("kinds", nargs=-1, type=click.Choice(list(KINDS)))
@click.option("--every", default=1, help="Try only each Nth fault.")
def main(kinds, every):
    failures = 0
    for kind in kinds or KINDS:
        with tempfile.TemporaryDirectory() as folder:
            sweep = Sweep(kind, Path(folder))
            for ending in sweep.models:
                counts = Counter()
                for number, fault in enumerate(list(sweep.faults(ending))[::every]):
                    outcome = sweep.outcome(ending, fault, writes_first=number % 3 == 0)
                    if outcome not in (SAME, REFUSED):
                        click.echo(f"{ending} {kind}, {fault}: {outcome}")
                        failures += 1
                    counts[outcome.partition(" in ")[0]] += 1
                click.echo(f"{ending} {kind}: {dict(counts)}")
    sys.exit(bool(failures))


main()
