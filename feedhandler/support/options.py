"""What the commands of both packages need of click, and click lacks."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click


class RealRange(click.FloatRange):
    """click's own range lets NaN through."""

    wanted = "a number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"give {self.wanted}.", param, ctx)
        return number


def number_option(
    name: str,
    allowed: click.IntRange | RealRange,
    default: float | None,
    meaning: str | None = None,
    metavar: str = "N",
) -> Callable[[Any], Any]:
    return click.option(
        name, type=allowed, default=default, metavar=metavar, show_default=True, help=meaning
    )


@contextmanager
def wrong_call(*faults: type[Exception]) -> Iterator[None]:
    """One of `faults` in the block is the fault of an argument, so the exit status is 2."""
    try:
        yield
    except faults as error:
        raise click.UsageError(str(error)) from None
