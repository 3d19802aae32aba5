"""What every command does alike: logs on standard error, and passwords kept off the arguments."""

import logging
import os
import sys
from pathlib import Path

import click
import structlog


def configure_logging(level: str = "info") -> None:
    """Log to standard error: readable on a terminal, and JSON lines anywhere else."""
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
            password = password_file.read_text("utf-8-sig").partition("\n")[0]
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise click.ClickException(f"Cannot read {password_file}: {cause}.") from None
        if not password:
            raise click.ClickException(f"Put the password on the first line of {password_file}.")
        # An editor or a shell adds these unseen, and the only sign would be a failed login.
        if password != password.strip() or not password.isprintable():
            raise click.ClickException(
                f"The password in {password_file} has a blank at one end, or a character that "
                "does not print: delete it, and save the file as UTF-8."
            )
        return password
    if password := os.environ.get("RTRS_PASSWORD", ""):
        return password
    if not sys.stdin.isatty():
        raise click.UsageError("No password was given: set RTRS_PASSWORD or use --password-file.")
    return str(click.prompt("Password", hide_input=True, confirmation_prompt=confirm, err=True))
