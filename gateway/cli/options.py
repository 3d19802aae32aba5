"""What the commands share: the SITE argument, times, and how a failure is shown."""

import math
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from gateway.base.errors import GatewayError
from gateway.site.folder import Site
from gateway.site.settings import Settings
from protocol.business_days import EASTERN

version_option = click.version_option(package_name="rtrs-gateway", prog_name="rtrs-gateway")


class Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GatewayError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise  # click ends quietly
        except OSError as error:
            what = f"use {error.filename}" if error.filename else "go on"
            raise click.ClickException(f"Cannot {what}: {error.strerror or error}.") from None
        except sqlite3.DatabaseError as error:
            raise click.ClickException(
                f"Cannot use the site's store ({error}): check its disk, or restore a backup."
            ) from None


class RealRange(click.FloatRange):
    """click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("give a number.", param, ctx)
        return number


def number_option(
    name: str,
    allowed: click.IntRange | RealRange,
    default: float | None,
    meaning: str | None = None,
) -> Callable[[Any], Any]:
    return click.option(
        name, type=allowed, default=default, metavar="N", show_default=True, help=meaning
    )


@contextmanager
def wrong_call() -> Iterator[None]:
    """A failure in the block is the fault of an argument, so the exit status is 2."""
    try:
        yield
    except GatewayError as error:
        raise click.UsageError(str(error)) from None


site_argument = click.argument(
    "site", type=click.Path(path_type=Path), callback=lambda _, __, folder: Site.existing(folder)
)


set_option = click.option(
    "--set",
    "overrides",
    metavar="KEY=VALUE",
    multiple=True,
    help="Override a setting for this run.",
)


def settings_of(site: Site, overrides: tuple[str, ...]) -> Settings:
    site.settings()  # a fault in the file is a failure, but one in --set is a wrong call
    with wrong_call():
        return site.settings(overrides)


def parse_time(_: click.Context, __: click.Parameter, text: str | None) -> datetime | None:
    """Read an ISO time as naive Eastern."""
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(f"write {text!r} like 2026-03-02T09:30:00.") from None
    if not 2002 <= moment.year <= 2099:
        raise click.BadParameter("give a year from 2002 to 2099.")
    return moment.astimezone(EASTERN).replace(tzinfo=None) if moment.tzinfo else moment
