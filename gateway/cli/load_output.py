"""Where `load` and `load-report` write a result."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import msgspec

from feedhandler.support.options import together
from feedhandler.support.output import destination
from gateway.lab.load.result import Result


def _writable(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    """Found out now, rather than when the run is over."""
    if path and not (path.exists() or (path.parent.is_dir() and os.access(path.parent, os.W_OK))):
        raise click.BadParameter(f"{path.parent} is not a folder that you can write to.")
    return path


def output_option(flag: str, name: str, meaning: str) -> Callable[..., Any]:
    files = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.option(flag, name, type=files, metavar="FILE", callback=_writable, help=meaning)


output_options = together(
    output_option("--json", "json_file", "Write the result as JSON."),
    output_option("--html", "html_file", "Write a report with plots, as one file."),
)


def write_result(
    result: Result,
    json_file: Path | None,
    html_file: Path | None,
    page: Callable[[Result], str],
    summary: str,
) -> None:
    """The summary is printed even if a file cannot be written."""
    try:
        if json_file:
            with destination(json_file) as file:
                file.write(msgspec.json.encode(result) + b"\n")
        if html_file:
            with destination(html_file) as file:
                file.write(page(result).encode())
    finally:
        click.echo(summary)
