"""What the commands of both packages need of click, and click lacks."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]

DATE = click.DateTime(["%Y-%m-%d"])
PATH = click.Path(path_type=Path)
FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

file_option = partial(click.option, type=EXISTING_FILE)  # a file to be read
date_option = partial(click.option, type=DATE, metavar="DATE")


class RealRange(click.FloatRange):
    """click's own range lets NaN through."""

    wanted = "a number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"give {self.wanted}.", param, ctx)
        return number


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def number_option(
    name: str,
    allowed: click.IntRange | RealRange,
    default: float | None,
    meaning: str | None = None,
    metavar: str = "N",
) -> Decorator:
    return click.option(
        name, type=allowed, default=default, metavar=metavar, show_default=True, help=meaning
    )


def format_option(formats: list[str], meaning: str) -> Decorator:
    """The first is the default."""
    choice = click.Choice(formats)
    return click.option(
        "--format", "format_name", type=choice, default=formats[0], show_default=True, help=meaning
    )


def metrics_options(meaning: str) -> Decorator:
    return together(
        number_option("--metrics-port", click.IntRange(0, 65535), None, meaning, "PORT"),
        click.option(
            "--metrics-host",
            default="127.0.0.1",
            show_default=True,
            metavar="ADDRESS",
            help="The address for the metrics, which have no login.",
        ),
    )
