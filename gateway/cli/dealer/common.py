"""What the commands share: options, reading files, and printing outcomes."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from gateway import dealer
from gateway.dealer import GatewayError, Outcome, Status
from gateway.reporting import display
from gateway.reporting.trace_reports import AnyReport
from protocol.ctci import MAX_SEQUENCE

Decorator = Callable[[Any], Any]

PATH = click.Path(path_type=Path)
EXISTING = click.Path(exists=True, path_type=Path)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def seconds(name: str, default: float | None, meaning: str) -> Decorator:
    def finite(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
        if value is not None and not (math.isfinite(value) and value > 0):
            raise click.BadParameter("give a number of seconds above zero.")
        return value

    shown: dict[str, Any] = {"metavar": "S", "show_default": True, "help": meaning}
    return click.option(name, type=float, default=default, callback=finite, **shown)


version_option = click.version_option(package_name="rtrs-gateway", prog_name="rtrs-dealer")
files_argument = click.argument("files", metavar="FILE...", nargs=-1, required=True, type=EXISTING)
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="A table, or a line of JSON for each report.",
)
new_reference_option = click.option(
    "--new-reference",
    is_flag=True,
    help="Have each report decided afresh, under a new SEME. For TRACE, only each refused one.",
)
sequence_option = click.option(
    "--sequence",
    type=click.IntRange(1, MAX_SEQUENCE),
    metavar="N",
    help="TRACE: number a blotter's rows from N.",
)
password_file_option = click.option(
    "--password-file", type=FILE, help="Holds the password, in place of RTRS_PASSWORD."
)


def tell(text: str) -> None:
    click.echo(text, err=True)


def read_files(files: Sequence[Path], new_reference: bool = False) -> list[AnyReport]:
    reports = dealer.read_reports(*files)
    if not reports:
        raise GatewayError(f"There is no report in {', '.join(map(str, files))}: check the export.")
    return [report.with_new_reference() for report in reports] if new_reference else reports


def show(outcomes: Sequence[Outcome], form: str) -> None:
    for line in (display.json_lines if form == "json" else display.table_lines)(outcomes):
        click.echo(line)
    tell(display.summary(outcomes))


def conclude(outcomes: Sequence[Outcome], form: str) -> None:
    show(outcomes, form)
    exit_by(outcomes)


def exit_by(outcomes: Sequence[Outcome]) -> None:
    if any(outcome.status is not Status.SATISFACTORY for outcome in outcomes):
        raise SystemExit(1)
