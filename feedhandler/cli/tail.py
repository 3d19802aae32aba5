"""`rtrs-feed tail`."""

import shutil
import sys
from collections.abc import Callable
from datetime import date
from typing import Literal, cast

import click

from feedhandler.cli.options import (
    connection_options,
    cusip_option,
    run,
    wrong_call,
)
from feedhandler.cli.settings import Configurable
from feedhandler.feed import Feed
from feedhandler.recovery.events import GapError, Position, Received, Start, Undecodable
from feedhandler.support.options import format_option
from feedhandler.support.output import discard_output, require_reader
from feedhandler.support.tape import TABLE_HEADER, json_line, table_row
from feedhandler.transport.connection_settings import ConnectionSettings
from protocol.feed import Trade

_READER_CHECK_SECONDS = 0.5

transport_option = click.option(
    "--transport",
    type=click.Choice(["socket", "web"]),
    default="socket",
    show_default=True,
    help="web polls the web API, for sites that cannot hold a socket.",
)


def _parse_start(context: click.Context, parameter: click.Parameter, text: str) -> Start:
    if text in ("start", "now"):
        return cast(Start, text)
    day, _, sequence = text.partition(":")
    try:
        return Position(date.fromisoformat(day), int(sequence))
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not start, now, or a date and a number from 1, like 2026-03-02:1500."
        ) from None


@click.command(cls=Configurable)
@connection_options
@click.option(
    "--from",
    "start",
    default="start",
    show_default=True,
    metavar="start|now|DATE:SEQ",
    callback=_parse_start,
    help="The first message to print. Earlier days come from replay files.",
)
@format_option(["table", "wire", "json"], "wire is each trade's line as received.")
@cusip_option("Print only this security. May be repeated.")
@click.option("--until-close", is_flag=True, help="Exit once the day's Close is reached.")
@click.option("--accept-gaps", is_flag=True, help="Log a gap that cannot be filled, and go on.")
@transport_option
def tail(
    connection: ConnectionSettings,
    start: Start,
    format_name: str,
    cusips: frozenset[str],
    until_close: bool,
    accept_gaps: bool,
    transport: Literal["socket", "web"],
) -> None:
    """Print the day's trades, once each and in order, and follow new ones.

    SIDE is the dealer's: bought from a customer, sold to one, or dealer between two. The ACTION
    update is the MSRB's own modification. TRADED shows a date for an earlier day's trade.

    The password comes from --password-file, RTRS_PASSWORD or a prompt.

    \b
    Example:
      rtrs-feed tail --host localhost --user vendor --ca site/certs/ca.pem
    """
    with wrong_call():
        feed = Feed(
            **vars(connection),  # each setting is an argument of the same name
            transport=transport,
            start=start,
            until_close=until_close,
            accept_gaps=accept_gaps,
            cusips=cusips or None,
        )
    printer = _Printer(format_name)
    try:
        run(printer.follow, feed)
    except KeyboardInterrupt:
        discard_output()
        if until_close:
            raise click.ClickException("Stopped before the day's Close.") from None
    except BrokenPipeError:
        discard_output()
        return
    except OSError as error:
        discard_output()
        raise click.ClickException(f"Cannot write the trades: {error.strerror}.") from None
    except GapError as error:
        raise click.ClickException(
            f"There is a gap that cannot be filled: {error.gap}; take it from an archive, "
            f"or go on with --from {feed.position or 'start'} --accept-gaps."
        ) from None
    if printer.undecodable:
        raise click.ClickException(
            f"{printer.undecodable} of the messages could not be decoded: their bytes are logged."
        )


async def _watch_reader() -> None:
    import trio  # as in `run`

    while True:
        await trio.sleep(_READER_CHECK_SECONDS)
        require_reader()


class _Printer:
    def __init__(self, format_name: str) -> None:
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
        import trio  # as in `run`

        async with trio.open_nursery() as nursery:
            nursery.start_soon(_watch_reader)
            await self._print(feed)
            nursery.cancel_scope.cancel()

    async def _print(self, feed: Feed) -> None:
        # Writes block on purpose: a slow reader of our output slows our reading of the feed.
        output = sys.stdout.buffer
        async with feed:
            async for event in feed.events():
                match event:
                    case Received(Trade() as trade, line):
                        output.write(self._header + self._render(trade, line) + b"\n")
                        output.flush()
                        self._header = b""
                    case Undecodable(sequence=int()):
                        self.undecodable += 1
