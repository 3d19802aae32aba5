"""The `watch` command."""

import asyncio
import signal
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import click

from feedhandler.support.options import PATH, RealRange, file_option, metrics_options, number_option
from gateway.base.errors import GatewayError
from gateway.cli.dealer.common import link_options, run, tell
from gateway.cli.dealer.inputs import doubts_at
from gateway.core.policy import Policy
from gateway.dealer.links import AnyLogin
from gateway.dealer.sender import open_sender
from gateway.dealer.watch.ledger import open_ledger
from gateway.dealer.watch.metrics import Metrics
from gateway.dealer.watch.watcher import Settings, Watcher
from gateway.reporting import display
from gateway.reporting.exports.map_file import read_map
from gateway.reporting.outcomes import Outcome
from gateway.site.folder import Site

_FOLDER = partial(click.Path, file_okay=False, resolve_path=True, path_type=Path)


@click.command()
@click.argument("folder", metavar="DIR", type=_FOLDER(exists=True))
@link_options
@file_option("--map", "map_file", help="Your own headings and codes. `map` drafts one.")
@click.option("--site", type=PATH, help="Warn by this site's securities, calendar and deadlines.")
@click.option("--strict", is_flag=True, help="Make each warning a fault of its row.")
@click.option(
    "--rejects",
    type=_FOLDER(),
    metavar="DIR",
    help="Where bad rows and files are set aside.  [default: DIR/rejects]",
)
@number_option(
    "--settle-seconds", RealRange(0, 300), 2, "Read a file once it has been still this long.", "S"
)
@metrics_options("Serve Prometheus metrics here.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="Lines for people, or a line of JSON for each report.",
)
def watch(
    *,
    folder: Path,
    login: AnyLogin,
    spool: Path | None,
    map_file: Path | None,
    site: Path | None,
    strict: bool,
    rejects: Path | None,
    settle_seconds: float,
    metrics_port: int | None,
    metrics_host: str,
    form: str,
) -> None:
    """Send each export in DIR as it appears or grows, until stopped.

    Bad rows and files are set aside in DIR/rejects. Mend them there, and move them into DIR.

    \b
    Example:
      rtrs-dealer watch exports --host localhost --user 1563 --ca site/certs/ca.pem
    """
    rejects = rejects or folder / "rejects"
    for option, other in (("--rejects", rejects), ("--spool", spool)):
        if other and other.resolve() == folder:
            problem = "what is written there would be read as exports: name another folder."
            raise click.BadParameter(problem, param_hint=option)
    firm_map = read_map(map_file) if map_file else None
    policy = Site.existing(site).settings().policy() if site else Policy()
    doubts = partial(doubts_at, site)
    with doubts():  # so that a fault shows now, and not at the first export
        _require_writable(rejects)
    settings = Settings(folder, rejects, settle_seconds, firm_map, strict, policy, doubts)
    address = None if metrics_port is None else (metrics_host, metrics_port)
    with suppress(asyncio.CancelledError):
        run(_watch(settings, login, spool, address, form))


def _require_writable(rejects: Path) -> None:
    try:
        rejects.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=rejects).close()
    except OSError as error:
        raise GatewayError(
            f"Cannot write in {rejects} ({error.strerror}): name another folder with --rejects."
        ) from None


async def _watch(
    settings: Settings,
    login: AnyLogin,
    spool: Path | None,
    metrics_address: tuple[str, int] | None,
    form: str,
) -> None:
    loop, task, metrics = asyncio.get_running_loop(), asyncio.current_task(), Metrics()
    assert task
    for number in (signal.SIGINT, signal.SIGTERM):  # Windows has no `add_signal_handler`
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(task.cancel))

    def show(outcomes: Sequence[Outcome]) -> None:
        table = islice(display.table_lines(outcomes), 1, None)  # without its headings
        click.echo("\n".join(display.json_lines(outcomes) if form == "json" else table))
        metrics.count(outcomes)

    async with open_sender(login, spool, warn=tell) as sender:
        with ExitStack() as stack:
            ledger = stack.enter_context(open_ledger(sender.folder, tell))
            watcher = Watcher(settings, sender, ledger, tell)
            metrics.update(watcher, sender)
            if metrics_address:
                port = stack.enter_context(metrics.served(*metrics_address))
                tell(f"Metrics are at http://{metrics_address[0]}:{port}/metrics.")
            tell(f"Watching {settings.folder}. Bad rows and files go to {settings.rejects}.")
            if files := sorted({item.file or item.source for item in watcher.aside.queue.values()}):
                tell(f"Still set aside, and NOT reported: {', '.join(files)}.")

            async def keep_time() -> None:
                while True:
                    watcher.aside.warn_of_deadlines()
                    metrics.update(watcher, sender)
                    await asyncio.sleep(0.5)

            try:
                async with asyncio.TaskGroup() as tasks:
                    for work in (sender.run(show), watcher.run(), keep_time()):
                        tasks.create_task(work)
            except ExceptionGroup as group:
                raise group.exceptions[0] from None
