"""`drill`."""

import asyncio
import ipaddress
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import msgspec

from feedhandler.support.options import RealRange, date_option, number_option
from gateway.cli.options import wrong_call
from gateway.lab.client_process import Client
from gateway.lab.drill.endpoints import Endpoints
from gateway.lab.drill.output_file import OutputFile
from gateway.lab.drill.record import Timing
from gateway.lab.drill.run import Drill
from gateway.lab.drill.scenarios import SCENARIOS
from gateway.lab.drill.scorecard import scenario_list, scorecard_text
from protocol import BusinessCalendar

_STANDARD_OUTPUT = Path("-")
_FILE_OR_DASH = click.Path(dir_okay=False, allow_dash=True, path_type=Path)


def _port(name: str, whose: str) -> Callable[..., Any]:
    meaning = f"{whose} port.  [default: the kept one, or a free one]"
    return click.option(
        name, type=click.IntRange(0, 65535), default=0, metavar="PORT", help=meaning
    )


def _business_day(_: click.Context, __: click.Parameter, moment: datetime) -> date:
    day = moment.date()
    if not 2002 <= day.year <= 2098:
        raise click.BadParameter("give a year from 2002 to 2098.")
    if (following := BusinessCalendar().on_or_after(day)) != day:
        raise click.BadParameter(f"{day} is not a business day; the next is {following}.")
    return day


def _addresses(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    try:
        addresses = list(dict.fromkeys(map(ipaddress.IPv4Address, texts)))
    except ValueError:
        addresses = None
    if addresses is None or len(addresses) > 2 or any(one.is_unspecified for one in addresses):
        raise click.BadParameter("give one or two IPv4 addresses that the client can connect to.")
    return list(map(str, addresses))


@click.command()
@click.argument("names", metavar="[SCENARIO]...", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--list", "listing", is_flag=True, help="Describe the scenarios, and run none.")
@number_option("--seed", click.IntRange(0), 1, "The same seed gives the same trades and faults.")
@click.option(
    "--client",
    "command",
    metavar="COMMAND",
    help="Start the client. {host}, {port} and the other details are filled in, and are also "
    "set as RTRS_HOST, RTRS_PORT and so on.",
)
@click.option(
    "--client-output",
    type=_FILE_OR_DASH,
    help="Check the trade lines that the client writes here; - is COMMAND's standard output.",
)
@number_option(
    "--time-scale",
    RealRange(1, 1000),
    1,
    "Divide every interval by N. The client must do the same.",
)
@number_option("--slack", RealRange(0, 600), 2, "Real seconds added to each limit on lateness.")
@number_option("--wait", RealRange(0, 86_400), 300, "Seconds to wait for the client's first login.")
@click.option(
    "--json",
    "json_path",
    type=_FILE_OR_DASH,
    help="Write the scorecard as JSON; - prints only that.",
)
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the ports, password and certificate in this folder, for the next run.",
)
@click.option(
    "--listen",
    "addresses",
    metavar="ADDRESS",
    multiple=True,
    callback=_addresses,
    help="Give it twice for dns-move.  [default: 127.0.0.1 and 127.0.0.2]",
)
@_port("--port", "The feed's")
@_port("--web-port", "The web API's")
@_port("--dns-port", "The name server's")
@date_option(
    "--date",
    "day",
    callback=_business_day,
    default="2026-03-02",
    show_default=True,
    help="The feed's first business day.",
)
def drill(
    names: tuple[str, ...],
    listing: bool,
    seed: int,
    command: str | None,
    client_output: Path | None,
    time_scale: float,
    slack: float,
    wait: float,
    json_path: Path | None,
    keep: Path | None,
    addresses: list[str],
    day: date,
    **ports: int,
) -> None:
    """Serve a feed that misbehaves on purpose, and score how your client copes.

    With no SCENARIO, all are run. It exits 1 if one fails, or if one that you named is not a pass.

    \b
    Example:
      rtrs-gateway drill --keep drill
      rtrs-gateway drill gap cut --time-scale 30 --client ./my-client --client-output -
    """
    if listing:
        click.echo("\n".join(scenario_list(list(names or SCENARIOS))))
        return
    if client_output == _STANDARD_OUTPUT and command is None:
        raise click.UsageError("--client-output - reads a command's output: give --client too.")
    timing = Timing(time_scale, slack)
    say = partial(click.echo, err=True)
    with ExitStack() as stack:
        temp = Path(stack.enter_context(TemporaryDirectory(prefix="rtrs-drill-")))
        endpoints = Endpoints(keep or temp / "endpoints", addresses, ports, stack)
        details = endpoints.details(timing)
        stdout = temp / "output" if client_output == _STANDARD_OUTPUT else None
        with wrong_call():
            output = OutputFile(stdout or client_output) if client_output else None
            client = None if command is None else Client(command, details, stdout)
        # Opened now, so that a wrong path does not cost a whole run.
        json_file = json_path and stack.enter_context(click.open_file(json_path, "wb"))
        if client is None:
            say("Connect over TLS to the host, through the name server, or else to the address.")
            say("".join(f"\n  {name:<17}{value}" for name, value in details.items()) + "\n")
        session = Drill(list(names), seed, day, timing, wait, endpoints, client, output, say)
        scorecard = asyncio.run(session.run())
        if json_path != _STANDARD_OUTPUT:
            click.echo("\n".join(scorecard_text(scorecard)))
        if json_file:
            json_file.write(msgspec.json.format(msgspec.json.encode(scorecard)) + b"\n")
    if not scorecard.passed:
        raise SystemExit(1)
