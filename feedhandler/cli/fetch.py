"""`rtrs-feed fetch`."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

import click
from rich.progress import DownloadColumn, TransferSpeedColumn

from feedhandler.cli.options import connection_options, run
from feedhandler.cli.settings import Configurable
from feedhandler.files.reading import read_file
from feedhandler.files.text import FileError
from feedhandler.support.disk import replacing
from feedhandler.support.options import DATE
from feedhandler.support.output import fail_to_write, progress_bar
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import WebClient, WebError
from protocol.business_days import BusinessCalendar
from protocol.feed.files import (
    ReplayChecker,
    comprehensive_name,
    comprehensive_problem,
    replay_name,
)
from protocol.feed.lines import FileLineReader
from protocol.feed.web import FileKind

RETRIES_ON_429 = 5
_READ_BYTES = 64 * 1024
_KINDS: dict[str, FileKind] = {"replay": "RTRSReplay", "t1": "T1", "t5": "T5", "t20": "T20"}


@click.command(cls=Configurable)
@click.argument("kind_name", type=click.Choice(list(_KINDS), case_sensitive=False))
@click.argument("when", metavar="DATE", type=DATE)
@connection_options
@click.option(
    "--output",
    type=click.Path(allow_dash=True, readable=False),
    metavar="FILE",
    help="A file, a folder, or - for standard output.  [default: the file's own name]",
)
def fetch(
    connection: ConnectionSettings, kind_name: str, when: datetime, output: str | None
) -> None:
    """Download a day's replay file, or its T+1, T+5 or T+20 file.

    DATE is the day of publication for a replay file, and the trade date for the others, which
    only a gateway serves. The file appears once it is whole, or not at all. The password comes
    from --password-file, RTRS_PASSWORD or a prompt.

    \b
    Example:
      rtrs-feed fetch replay 2026-03-02 --host localhost --user vendor --ca site/certs/ca.pem
    """
    kind, day = _KINDS[kind_name], when.date()
    name = replay_name(day) if kind == "RTRSReplay" else comprehensive_name(kind, day)
    path = None if output == "-" else Path(output or name)
    undecodable: list[int] = []
    try:
        if output and path and (path.is_dir() or output.endswith(("/", os.sep))):
            path /= name
        replaceable = path is not None and (path.is_file() or not path.exists())
        with replacing(path) if path and replaceable else _spooling(path) as file:
            run(_download, connection, kind, day, name, file)
            if kind == "RTRSReplay":
                checker = _check_replay(file, name, day)
                undecodable, has_trades = checker.undecodable, checker.close != 1
            else:
                has_trades = _check_comprehensive(file, name, kind, day, connection.calendar)
            # Only trades carry a date, so nothing shows that a file without any is the right one.
            if not has_trades and path and _holds_trades(path):
                raise click.ClickException(
                    f"The source's {name} has no trades, and {path} has, so that was kept: "
                    "ask the source's operator, and remove it if the source is right."
                )
    except KeyboardInterrupt:
        raise click.ClickException(f"Stopped before {name} was whole: fetch it again.") from None
    except OSError as error:
        fail_to_write(path, error)
        return
    if path and replaceable:
        click.echo(path)
    if undecodable:
        raise click.ClickException(
            f"{name} is whole, but {len(undecodable)} of its messages cannot be decoded, "
            f"from message {undecodable[0]}: tell the source's operator."
        )


async def _download(
    connection: ConnectionSettings, kind: FileKind, day: date, name: str, file: IO[bytes]
) -> None:
    bar = progress_bar(DownloadColumn(), TransferSpeedColumn())
    task = bar.add_task(name, total=None)

    def show(done_bytes: int, total_bytes: int | None) -> None:
        bar.update(task, completed=done_bytes, total=total_bytes)

    async with WebClient(connection) as web:
        with bar:
            for retries_left in range(RETRIES_ON_429, -1, -1):
                try:
                    await web.download(kind, day, file, show)
                    return
                except WebError as error:  # a 429 comes before any byte is written
                    if error.status != 429 or not retries_left:
                        raise
                    click.echo(f"{connection.file_host} asks us to slow down (429).", err=True)


def _check_replay(file: IO[bytes], name: str, day: date) -> ReplayChecker:
    """Refuse a file that is not the whole of `day`."""
    checker, reader = ReplayChecker(), FileLineReader()
    file.seek(0)
    # The last line may lack its ending.
    for data in chain(iter(partial(file.read, _READ_BYTES), b""), [b"\n"]):
        for line in reader.feed(data):
            if isinstance(line, bytes):
                checker.feed(line)
    problem = checker.problem
    if checker.day not in (None, day):
        problem = f"holds the messages of {checker.day}"
    if problem:
        raise _not_saved(name, problem)
    return checker


def _check_comprehensive(
    file: IO[bytes], name: str, kind: FileKind, day: date, calendar: BusinessCalendar
) -> bool:
    """Refuse a file that `rebuild` would, or that is another one. Return whether it has trades."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, name)
        file.seek(0)
        with copy.open("wb") as output:
            shutil.copyfileobj(file, output)
        try:
            trades = read_file(copy)
            if (first := next(trades, None)) is None:
                return False
            problem = comprehensive_problem(kind, day, chain([first], trades), calendar)
        except FileError as error:
            cause = str(error).removeprefix(str(copy)).rpartition(";")[0].strip(", ")
            problem = f"cannot be read ({cause or 'it has no rows'})"
    if problem:
        raise _not_saved(name, problem)
    return True


def _holds_trades(path: Path) -> bool:
    try:
        return path.is_file() and next(read_file(path), None) is not None
    except FileError:
        return False


def _not_saved(name: str, problem: str) -> click.ClickException:
    return click.ClickException(
        f"The source's {name} {problem}, so it was not saved: "
        "fetch it again, and tell the source's operator if that lasts."
    )


@contextmanager
def _spooling(path: Path | None) -> Iterator[IO[bytes]]:
    """Hold the bytes back from a pipe, a device or standard output until they are all good."""
    with tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        with click.open_file(path or "-", "wb") as output:
            shutil.copyfileobj(file, output)
            output.flush()
