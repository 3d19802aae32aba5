"""`relay`."""

import math
import re
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from feedhandler.cli.options import connection_options, failures
from feedhandler.support.options import RealRange, date_option, file_option, number_option
from feedhandler.transport.connection_settings import ConnectionSettings
from gateway.cli.options import set_option, settings_of, site_argument
from gateway.cli.serving import run_until_stopped
from gateway.server.relay.playback import Playback, PlaybackOptions
from gateway.server.relay.recording import read_recording
from gateway.server.relay.temp_site import temp_site
from gateway.server.relay.upstream import Accepted, Upstream
from gateway.site.folder import Site
from gateway.site.settings import Settings
from protocol.business_days import BusinessCalendar

_LINGER_SECONDS = 2


def _speed(_: click.Context, __: click.Parameter, text: str) -> float:
    if text.lower() == "max":
        return math.inf
    with suppress(ValueError):
        if 0.001 <= (speed := float(text)) <= 1e9:
            return speed
    raise click.BadParameter("give a number from 0.001 up, or max.")


def _quiet(_: click.Context, __: click.Parameter, seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise click.BadParameter("give a number of seconds above 0.")
    return seconds or math.inf


def _date(_: click.Context, __: click.Parameter, moment: datetime | None) -> date | None:
    if moment and not 2002 <= moment.year <= 2099:
        raise click.BadParameter("give a year from 2002 to 2099.")
    return moment.date() if moment else None


def _second_of_day(_: click.Context, __: click.Parameter, text: str | None) -> int:
    if text is None:
        return 0
    if found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", text):
        return int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)
    raise click.BadParameter("give an Eastern time of day, like 09:30 or 15:59:30.")


@click.command()
@file_option("--file", metavar="REPLAY", help="Serve this replay file, plain or gzipped.")
@click.option(
    "--speed",
    metavar="N|max",
    default="1",
    callback=_speed,
    help="Play the file at N times its own pace, or flat out.  [default: 1]",
)
@date_option("--as-date", callback=_date, help="Play it as this business day.")
@click.option(
    "--from",
    "from_second",
    metavar="HH:MM[:SS]",
    callback=_second_of_day,
    help="Start at this Eastern time, with the earlier messages already published.",
)
@click.option("--exit-at-close", is_flag=True, help="Exit once the subscribers have the Close.")
@number_option(
    "--linger",
    RealRange(0, 86_400),
    None,
    f"First wait until none has fetched a message for this long.  [default: {_LINGER_SECONDS}]",
    "SECONDS",
)
@click.option("--loop", "loops", is_flag=True, help="Play it again as each following business day.")
@click.option(
    "--wait-for",
    "subscribers",
    metavar="N",
    type=click.IntRange(0),
    default=0,
    help="Hold the playback until N subscribers are logged in.",
)
@click.option(
    "--max-quiet",
    "max_quiet_seconds",
    metavar="SECONDS",
    type=float,
    callback=_quiet,
    help="Cut each longer wait for a message, such as the night, to this many real seconds.",
)
def _play(
    site: Site,
    settings: Settings,
    file: Path,
    as_date: date | None,
    exit_at_close: bool,
    linger: float | None,
    **pace: Any,
) -> None:
    if exit_at_close and pace["loops"]:
        raise click.UsageError("Give --exit-at-close or --loop, not both.")
    if linger is not None and not exit_at_close:
        raise click.UsageError("--linger goes with --exit-at-close: give that too.")
    if exit_at_close:
        if not settings.site.active:
            raise click.UsageError("An inactive site never reaches Close: set site.active=true.")
        pace["linger_seconds"] = _LINGER_SECONDS if linger is None else linger
    calendar = settings.policy().calendar
    if as_date and not calendar.is_business_day(as_date):
        raise click.UsageError(
            f"--as-date {as_date} is not a business day: the next is {calendar.add(as_date, 1)}."
        )
    with failures():
        recording = read_recording(file, as_date)
    if pace["from_second"] > (close := recording.seconds[-1]):
        closes = f"{close // 3600:02}:{close // 60 % 60:02}:{close % 60:02}"
        raise click.UsageError(f"{file} closes at {closes}: give an earlier --from.")
    options = PlaybackOptions(first_day=as_date or recording.day, **pace)
    with temp_site(site) as temporary:
        run_until_stopped(temporary, settings, Playback(site, recording, options))


@click.command()
@connection_options
@date_option(
    "--accept-gap",
    callback=_date,
    help="Go on without what the upstream cannot supply of this day and earlier ones.",
)
@date_option(
    "--accept-divergence",
    callback=_date,
    help="Serve this day again as the upstream now has it, if that differs.",
)
def _follow(
    site: Site,
    settings: Settings,
    connection: ConnectionSettings,
    calendar: BusinessCalendar,
    accept_gap: date | None,
    accept_divergence: date | None,
) -> None:
    accepted = Accepted(accept_gap or date.min, accept_divergence)
    run_until_stopped(site, settings, Upstream(replace(connection, calendar=calendar), accepted))


def _options_of(mode: click.Command) -> list[click.Parameter]:
    """`rtrs-feed`'s --host is --upstream here, and one mode cannot require the other's options."""
    options = [copy(option) for option in mode.params]
    for option in options:
        option.required = False
        if isinstance(option, click.Option):
            if option.name == "host":
                option.opts, option.metavar = ["--upstream"], "HOST"
                option.help = "Serve this feed, named as on its certificate."
            option.help = option.help and option.help.replace("--host", "--upstream")
    return options


@click.command(params=[*_options_of(_play), *_options_of(_follow)])
@site_argument
@set_option
@click.pass_context
def relay(context: click.Context, /, site: Site, overrides: tuple[str, ...], **given: Any) -> None:
    """Serve a recorded day or another feed to the site's subscribers, until SIGTERM or Ctrl-C.

    The options from --file to --max-quiet are for a recording, and those from --upstream on are
    for a feed. Its password comes from RTRS_PASSWORD, --password-file or a prompt.

    \b
    Examples:
      rtrs-gateway relay site --file replay.2026-03-02.log --speed 60 --max-quiet 1
      rtrs-gateway relay site --file replay.2026-03-02.log --from 15:30 --wait-for 1 --exit-at-close
      rtrs-gateway relay site --upstream feed.example.com --user vendor --set feed.port=7002
    """
    if (given["file"] is None) == (given["host"] is None):
        raise click.UsageError("Give either --file or --upstream.")
    mode, other, flag = (
        (_play, _follow, "--upstream") if given["file"] else (_follow, _play, "--file")
    )
    for option in other.params:
        assert option.name
        del given[option.name]
        if context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{option.opts[0]} goes with {flag}: leave it out.")
    settings = settings_of(site, overrides)
    if mode is _follow:
        if given["user"] is None:
            raise click.UsageError("Give --user, the relay's account at its upstream.")
        closed = (*settings.calendar.closed, *(one.date() for one in given["holidays"]))
        given["calendar"] = BusinessCalendar(closed=closed, opened=settings.calendar.opened)
    context.invoke(mode, site=site, settings=settings, **given)
