"""Where commands write: a file that appears whole, a pipe, and a progress bar."""

import errno
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import click
from rich import progress
from rich.console import Console

from feedhandler.support.disk import replacing


def progress_bar(*figures: progress.ProgressColumn, shown: bool = True) -> progress.Progress:
    """A bar on standard error, if that is a terminal, which leaves nothing behind."""
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *(figures or (progress.TaskProgressColumn(), progress.TimeRemainingColumn())),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not (shown and sys.stderr.isatty()),
    )


@contextmanager
def destination(path: Path | None) -> Iterator[IO[bytes]]:
    """Write to `path`, or to standard output. A reader that goes away ends the work quietly."""
    try:
        if path is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            is_stream = path.exists() and not path.is_file()
            with path.open("wb") if is_stream else replacing(path) as file:
                yield file
    except OSError as error:
        fail_to_write(path, error)


def require_reader() -> None:
    """Raise `BrokenPipeError` if standard output's reader has gone. An idle writer is not told."""
    try:
        poll = select.poll()
        poll.register(sys.stdout, 0)
    except (AttributeError, OSError):  # Windows has no poll, and a captured stream no descriptor
        return
    if any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0)):
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))


def discard_output() -> None:
    """Keep the interpreter's last flush from failing, or blocking, on a reader that has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def fail_to_write(path: Path | None, error: OSError) -> None:
    """Raise the failure as a sentence, unless it is only that standard output's reader has gone."""
    if path is None:
        discard_output()
        if isinstance(error, BrokenPipeError):
            return
    raise click.ClickException(
        f"Cannot write {path or 'the output'} ({error.strerror or error}): "
        "make room, or write elsewhere."
    ) from None
