"""Reads a password from a file that a person has saved."""

import re
from pathlib import Path

from feedhandler.support.encoding import to_text
from feedhandler.support.errors import FeedHandlerError


def password_in(path: Path) -> str:
    """Return the file's first line. An error has no full stop, so that a caller can add to it."""
    try:
        password = re.split("[\r\n]", to_text(path.read_bytes()))[0]
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise FeedHandlerError(f"Cannot read {path}: {cause}") from None
    if not password:
        raise FeedHandlerError(f"Put the password on the first line of {path}")
    # An editor or a shell adds these unseen, and the only sign would be a failed login.
    if password != password.strip() or not password.isprintable():
        raise FeedHandlerError(
            f"The password in {path} has a blank at one end, or a character that does not print: "
            "delete it, and save the file as UTF-8"
        )
    return password
