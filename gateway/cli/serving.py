"""`serve`, `clock` and `demo`."""

import resource
import sys
from contextlib import closing, suppress
from datetime import datetime
from importlib.util import find_spec

import click
import uvloop

from feedhandler.support.console import configure_logging
from feedhandler.support.options import RealRange, number_option
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of, wall_time
from gateway.cli.options import set_option, settings_of, site_argument, time_option
from gateway.engine.launch import Child
from gateway.server.admin import ConfirmClock, Describe, MoveClock, Request
from gateway.server.commands import running_gateway
from gateway.server.modes import RunMode, Simulation, StandAlone
from gateway.site.folder import Site
from gateway.site.settings import Settings


@click.command()
@site_argument
@time_option(
    "--clock",
    "start",
    help="Run on a simulated clock, from this Eastern time or the site's last, if that is later.",
)
@number_option(
    "--speed",
    RealRange(0, 100_000),
    None,
    "Run the simulated clock N times as fast as the real one. 0 holds it still.",
)
@set_option
def serve(
    site: Site, start: datetime | None, speed: float | None, overrides: tuple[str, ...]
) -> None:
    """Run the gateway until SIGTERM or Ctrl-C. SIGHUP reloads its certificates.

    \b
    Example:
      rtrs-gateway serve site --clock 2026-03-02T09:30:00 --set feed.port=7002
    """
    if speed is not None and start is None:
        raise click.UsageError("--speed is for a simulated clock: give --clock too.")
    settings = settings_of(site, overrides)
    simulation = Simulation(start, 1 if speed is None else speed) if start else None
    mode = _cluster_member(simulation) if settings.cluster.servers else StandAlone(simulation)
    run_until_stopped(site, settings, mode)


def _cluster_member(simulation: Simulation | None) -> RunMode:
    if find_spec("nats") is None:
        raise GatewayError(
            "Cluster mode needs nats-py, which is not installed: "
            "pip install 'rtrs-gateway[cluster]'."
        )
    from gateway.server.cluster.member import Member

    return Member(simulation)


def run_until_stopped(site: Site, settings: Settings, mode: RunMode) -> None:
    with closing(Child.fork()) as child:  # before any thread, and with no more than it needs
        from gateway.server.service import serve_until_signalled  # slow to import

        configure_logging()
        with suppress(ValueError, OSError):  # each subscriber is a descriptor
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        uvloop.run(serve_until_signalled(site, settings, mode, child))


@click.command()
@site_argument
@time_option("--to", help="Move a simulated clock to this Eastern time.")
@click.option("--confirm", is_flag=True, help="Accept a jump of the host's clock.")
def clock(site: Site, to: datetime | None, confirm: bool) -> None:
    """Show a running gateway's time, or move it forward.

    A move returns once every Open and Close on the way has been played.

    \b
    Example:
      rtrs-gateway clock site --to 2026-03-09T06:05:00
    """
    if to and confirm:
        raise click.UsageError("Give --to or --confirm, not both.")
    request: Request = ConfirmClock() if confirm else Describe()
    if to:
        request = MoveClock(instant_of(to.date(), to.time()))
    with running_gateway(site) as gateway:
        click.echo(wall_time(gateway.ask(request)).isoformat())


@click.command()
@click.option(
    "--seconds",
    metavar="N",
    type=RealRange(0, 36_000, min_open=True),
    help="How long to trade for. Ctrl-C ends it sooner.  [default: 20, and on a terminal 15 "
    "minutes more for the portal]",
)
def demo(seconds: float | None) -> None:
    """Show a live tape and the portal of a throwaway site, at any hour of any day.

    \b
    Example:
      rtrs-gateway demo --seconds 600
    """
    from gateway.lab.demo import run_demo

    configure_logging("error")
    is_watched = seconds is None and sys.stdin.isatty() and sys.stdout.isatty()
    uvloop.run(run_demo(seconds or 20, 15 * 60 if is_watched else 0))
