"""What every command does alike: logs on standard error, and passwords kept off the arguments."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import structlog

from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.log_stream import never_block_on_stderr
from feedhandler.support.passwords import password_in


def configure_logging(level: str = "info") -> None:
    """Log to standard error: readable on a terminal, and JSON lines anywhere else."""
    if sys.stderr is None:  # it was closed, or the program has no console
        sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    if level != "critical":  # a command that keeps no log has messages, for which it should wait
        never_block_on_stderr()
    shared: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    renderers: list[structlog.typing.Processor]
    if sys.stderr.isatty():
        # The richer traceback formatters print local variables, and those hold passwords.
        plain = structlog.dev.plain_traceback
        renderers = [structlog.dev.ConsoleRenderer(exception_formatter=plain)]
    else:
        renderers = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    formatter = structlog.stdlib.ProcessorFormatter
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(
            foreign_pre_chain=shared, processors=[formatter.remove_processors_meta, *renderers]
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *shared, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )


def read_password(password_file: Path | None, *, confirm: bool = False) -> str:
    """Take a password from the file's first line, or else `RTRS_PASSWORD`, or else a prompt."""
    if password_file is not None:
        try:
            return password_in(password_file)
        except FeedHandlerError as error:
            raise click.ClickException(f"{error}.") from None
    if password := os.environ.get("RTRS_PASSWORD", ""):
        return password
    if not sys.stdin.isatty():
        raise click.UsageError("No password was given: set RTRS_PASSWORD or use --password-file.")
    return str(click.prompt("Password", hide_input=True, confirmation_prompt=confirm, err=True))


@contextmanager
def interruptible(handler: Callable[..., object] = signal.default_int_handler) -> Iterator[None]:
    """Let SIGTERM raise, by default as Ctrl-C does, so that what is half written is cleared."""
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
