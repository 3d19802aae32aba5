"""The `rtrs-feed` command."""

import os
import shutil
import signal
import sys
from collections.abc import Callable
from datetime import date, datetime
from functools import partial
from pathlib import Path

import click
import trio

from feedhandler.console import configure_logging, read_password
from feedhandler.errors import FeedHandlerError, GapError
from feedhandler.feed import Feed
from feedhandler.recovery import Position, Received, Start, Undecodable
from feedhandler.tape import TABLE_HEADER, json_line, table_row
from protocol.business_days import BusinessCalendar
from protocol.feed import Trade

_version_option = click.version_option(package_name="rtrs-gateway", prog_name="rtrs-feed")
_SECONDS = click.FloatRange(0, 86_400, min_open=True)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _parse_start(context: click.Context, parameter: click.Parameter, text: str) -> Start:
    if text == "start":
        return "start"
    if text == "now":
        return "now"
    day, _, sequence = text.partition(":")
    try:
        return Position(date.fromisoformat(day), int(sequence))
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not start, now, or a date and a number from 1, like 2026-03-02:1500."
        ) from None


def _parse_cusips(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> frozenset[str]:
    for text in texts:
        if len(text) != 9:
            raise click.BadParameter(f"{text!r} is not a CUSIP: give all nine characters.")
    return frozenset(text.upper() for text in texts)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@_version_option
def main() -> None:
    """Read the RTRS trade feed, from the MSRB or from a gateway.

    \b
    Example:
      rtrs-feed tail --host feed.example.com --port 7001 --user vendor
    """


@main.command()
@click.option("--host", required=True, help="The feed's name, as on its certificate.")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=7001,
    metavar="PORT",
    show_default=True,
    help="The feed's port.",
)
@click.option("--user", required=True, help="The subscriber's user name.")
@click.option("--password-file", type=_FILE, help="A file whose first line is the password.")
@click.option("--ca", type=_FILE, help="Trust this PEM file, rather than the system's roots.")
@click.option(
    "--from",
    "start",
    default="start",
    show_default=True,
    metavar="start|now|DATE:SEQ",
    callback=_parse_start,
    help="The first message to print.",
)
@click.option(
    "--format",
    "format_name",
    type=click.Choice(["table", "wire", "json"]),
    default="table",
    show_default=True,
    help="wire is each trade's line as received.",
)
@click.option(
    "--cusip",
    "cusips",
    multiple=True,
    metavar="CUSIP",
    callback=_parse_cusips,
    help="Print only this security. May be repeated.",
)
@click.option("--until-close", is_flag=True, help="Exit once the day's Close is reached.")
@click.option("--accept-gaps", is_flag=True, help="Log a gap that cannot be filled, and go on.")
@click.option(
    "--holiday",
    "holidays",
    multiple=True,
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="DATE",
    help="An extra day on which the source is closed. May be repeated.",
)
@click.option(
    "--retry-seconds",
    type=_SECONDS,
    default=30,
    metavar="N",
    show_default=True,
    help="The least time between logins.",
)
@click.option(
    "--silence-seconds",
    type=_SECONDS,
    default=120,
    metavar="N",
    show_default=True,
    help="Reconnect after this long without a message.",
)
@_version_option
def tail(
    host: str,
    port: int,
    user: str,
    password_file: Path | None,
    ca: Path | None,
    start: Start,
    format_name: str,
    cusips: frozenset[str],
    until_close: bool,
    accept_gaps: bool,
    holidays: tuple[datetime, ...],
    retry_seconds: float,
    silence_seconds: float,
) -> None:
    """Print the day's trades, once each and in order, and follow new ones.

    The password comes from --password-file, RTRS_PASSWORD or a prompt.

    \b
    Example:
      rtrs-feed tail --host localhost --user vendor --ca site/certs/ca.pem
    """
    password = partial(read_password, password_file) if password_file else read_password(None)
    try:
        feed = Feed(
            host,
            port,
            user=user,
            password=password,
            ca=ca,
            start=start,
            until_close=until_close,
            accept_gaps=accept_gaps,
            retry_seconds=retry_seconds,
            silence_seconds=silence_seconds,
            calendar=BusinessCalendar(closed=[holiday.date() for holiday in holidays]),
        )
    except (ValueError, FeedHandlerError) as error:
        raise click.UsageError(str(error)) from None
    configure_logging()
    printer = _Printer(format_name, cusips)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        trio.run(printer.follow, feed)
    except KeyboardInterrupt:
        _discard_output()
        if until_close:
            raise click.ClickException("Stopped before the day's Close.") from None
    except BrokenPipeError:
        _discard_output()
        return
    except OSError as error:
        _discard_output()
        raise click.ClickException(f"Cannot write the trades: {error.strerror}.") from None
    except GapError as error:
        raise click.ClickException(
            f"The socket cannot fill a gap ({error.gap}): take it from that day's replay file, "
            f"and go on with --from {feed.position or 'start'} --accept-gaps."
        ) from None
    except FeedHandlerError as error:
        raise click.ClickException(str(error)) from None
    if printer.undecodable:
        raise click.ClickException(
            f"{printer.undecodable} of the messages could not be decoded: their bytes are logged."
        )


class _Printer:
    def __init__(self, format_name: str, cusips: frozenset[str]) -> None:
        self._cusips = cusips
        self._header = f"{TABLE_HEADER}\n".encode() if format_name == "table" else b""
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        renderers: dict[str, Callable[[Trade, bytes], bytes]] = {
            "table": lambda trade, line: table_row(trade, width).encode(),
            "wire": lambda trade, line: line,
            "json": lambda trade, line: json_line(trade),
        }
        self._render = renderers[format_name]
        self.undecodable = 0

    async def follow(self, feed: Feed) -> None:
        # Writes block on purpose: a slow reader of our output slows our reading of the feed.
        output = sys.stdout.buffer
        async with feed:
            async for event in feed.events():
                match event:
                    case Received(Trade() as trade, line):
                        if not self._cusips or trade.cusip in self._cusips:
                            output.write(self._header + self._render(trade, line) + b"\n")
                            output.flush()
                            self._header = b""
                    case Undecodable(sequence=int()):
                        self.undecodable += 1


def _discard_output() -> None:
    """Keep the interpreter's last flush from failing, or blocking, on a reader that has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
