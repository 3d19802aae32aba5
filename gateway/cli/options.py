"""What the commands share: the SITE argument, times, and how a failure is shown."""

import sqlite3
from datetime import datetime
from functools import partial
from typing import Any

import click

from feedhandler.support.errors import restated
from feedhandler.support.options import PATH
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


wrong_call = partial(restated, click.UsageError, GatewayError)  # which exits 2

site_argument = click.argument("site", type=PATH, callback=lambda _, __, path: Site.existing(path))

hosts_option = partial(click.option, "--host", "hosts", metavar="NAME", multiple=True)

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


time_option = partial(click.option, metavar="TIME", callback=parse_time)
