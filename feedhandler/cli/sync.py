"""`rtrs-feed sync`."""

import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path

import click
from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from feedhandler.cli.options import connection_options, run, store_argument, wrong_call
from feedhandler.cli.settings import Configurable
from feedhandler.cli.tail import transport_option
from feedhandler.cli.upgrade import open_writer
from feedhandler.recovery.events import GapError
from feedhandler.support.options import date_option, metrics_options
from feedhandler.sync.job import Sync
from feedhandler.sync.progress import Figures
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import WebClient

log = logging.getLogger("feedhandler")


@click.command(cls=Configurable)
@store_argument
@connection_options
@date_option(
    "--since",
    help="The first day to hold. It can add earlier days to a store, but never skips any."
    "  [default: the source's current day, for a new store]",
)
@click.option("--until-close", is_flag=True, help="Exit once the day is stored up to its Close.")
@transport_option
@click.option(
    "--live-first", is_flag=True, help="Store today's trades first, and earlier days afterwards."
)
@metrics_options("Serve Prometheus metrics and /readyz on this port.")
def sync(
    path: Path,
    connection: ConnectionSettings,
    since: datetime | None,
    until_close: bool,
    transport: str,
    live_first: bool,
    metrics_port: int | None,
    metrics_host: str,
) -> None:
    """Keep STORE, a SQLite file, equal to the feed. It goes on from wherever it stopped.

    The password comes from --password-file, RTRS_PASSWORD or a prompt.

    \b
    Example:
      rtrs-feed sync trades.db --host localhost --user vendor --ca site/certs/ca.pem
    """
    with wrong_call():
        web = WebClient(connection)

    async def work() -> None:
        with ExitStack() as stack:
            job = Sync(
                stack.enter_context(open_writer(path)),
                connection,
                web,
                since=since.date() if since else None,
                until_close=until_close,
                polling=transport == "web",
                live_first=live_first,
            )
            if metrics_port is not None:
                from feedhandler.sync.metrics import serving_metrics  # slow to import

                port = stack.enter_context(serving_metrics(job.figures, metrics_host, metrics_port))
                log.info("metrics are served on port %d", port)
            if sys.stderr.isatty():
                stack.enter_context(_showing(job.figures))
            try:
                await job.run()
            finally:
                log.info("%s", _summary(job.figures))

    try:
        run(work)
    except KeyboardInterrupt:
        if until_close:
            raise click.ClickException("Stopped before the day's Close: run it again.") from None
    except GapError as error:
        store = shlex.quote(str(path))
        raise click.ClickException(
            f"There is a gap that cannot be filled: {error.gap}; load that day's replay file from "
            "an archive with rtrs-feed rebuild, "
            f"or run rtrs-feed accept-gap {store} {error.gap.day}."
        ) from None


def _summary(figures: Figures) -> str:
    text = f"{figures.counts['trades']:,} trade messages stored"
    if figures.checkpoint:
        text += f", checkpoint {figures.checkpoint}"
    if figures.lag.days:
        text += f", days behind: {figures.lag.days}"
    if owed := figures.days_owed + figures.days_awaited:
        text += f", days to fill in: {owed}"
    return text


@contextmanager
def _showing(figures: Figures) -> Iterator[None]:
    """Keep a line of progress under the logs."""

    def render() -> RenderableType:
        cells: list[RenderableType] = [Text(figures.state.state, "bold"), Text(_summary(figures))]
        if download := figures.download:
            day, done_bytes, total_bytes = download
            cells += [Text(f"replay file of {day}"), ProgressBar(total_bytes, done_bytes, width=20)]
        row = Table.grid(padding=(0, 2))
        row.add_row(*cells)
        return row

    terminal = sys.stderr
    handlers = [one for one in logging.root.handlers if isinstance(one, logging.StreamHandler)]
    with Live(console=Console(file=terminal), get_renderable=render, transient=True):
        for handler in handlers:
            handler.setStream(sys.stderr)  # now rich's, which prints above the line
        try:
            yield
        finally:
            for handler in handlers:
                handler.setStream(terminal)
