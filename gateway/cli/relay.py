"""`relay`."""

import math
from datetime import date, datetime
from pathlib import Path

import click

from feedhandler.cli.options import DATE, failures
from gateway.cli.options import set_option, settings_of, site_argument, version_option
from gateway.cli.serving import run_until_stopped
from gateway.inbound.relay.playback import Playback, Programme
from gateway.inbound.relay.recording import read_recording
from gateway.inbound.relay.scratch import scratch_site
from gateway.site.folder import Site
from gateway.site.settings import Settings


def _speed(_: click.Context, __: click.Parameter, text: str) -> float:
    if text.lower() == "max":
        return math.inf
    try:
        if 0.001 <= (speed := float(text)) <= 1e9:
            return speed
    except ValueError:
        pass
    raise click.BadParameter("give a number from 0.001 up, or max.")


def _quiet(_: click.Context, __: click.Parameter, seconds: float | None) -> float:
    if seconds is not None and not seconds > 0:
        raise click.BadParameter("give a number of seconds above 0.")
    return seconds or math.inf


def _as_date(_: click.Context, __: click.Parameter, moment: datetime | None) -> date | None:
    if moment and not 2002 <= moment.year <= 2099:
        raise click.BadParameter("give a year from 2002 to 2099.")
    return moment.date() if moment else None


@click.command()
@site_argument
@click.option(
    "--file",
    metavar="REPLAY",
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Serve this replay file, plain or gzipped.",
)
@click.option(
    "--speed",
    metavar="N|max",
    default="1",
    callback=_speed,
    help="Play the file at N times its own pace, or flat out.  [default: 1]",
)
@click.option(
    "--as-date", metavar="DATE", type=DATE, callback=_as_date, help="Play it as this business day."
)
@click.option("--loop", is_flag=True, help="Play it again as each following business day.")
@click.option(
    "--wait-for",
    metavar="N",
    type=click.IntRange(0),
    default=0,
    help="Hold the Open back until N subscribers are logged in.",
)
@click.option(
    "--max-quiet",
    metavar="SECONDS",
    type=float,
    callback=_quiet,
    help="Cut each longer wait for a message, such as the night, to this many real seconds.",
)
@set_option
@version_option
def relay(
    site: Site,
    file: Path,
    speed: float,
    as_date: date | None,
    loop: bool,
    wait_for: int,
    max_quiet: float,
    overrides: tuple[str, ...],
) -> None:
    """Serve a recorded day to the site's subscribers, until SIGTERM or Ctrl-C.

    \b
    Example:
      rtrs-gateway relay site --file replay.2026-03-02.log --speed 60 --max-quiet 1
    """
    _play(site, settings_of(site, overrides), file, speed, as_date, loop, wait_for, max_quiet)


def _play(
    site: Site,
    settings: Settings,
    file: Path,
    speed: float,
    as_date: date | None,
    loop: bool,
    wait_for: int,
    max_quiet: float,
) -> None:
    calendar = settings.policy().calendar
    if as_date and not calendar.is_business_day(as_date):
        raise click.UsageError(
            f"--as-date {as_date} is not a business day: the next is {calendar.add(as_date, 1)}."
        )
    with failures():
        recording = read_recording(file, as_date)
    programme = Programme(
        first_day=as_date or recording.day,
        speed=speed,
        loops=loop,
        subscribers=wait_for,
        max_quiet_seconds=max_quiet,
    )
    with scratch_site(site) as scratch:
        run_until_stopped(scratch, settings, Playback(site, recording, programme))
