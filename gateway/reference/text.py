"""The lines of a file that a person saved, as text. A file that is not whole is refused."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from feedhandler.files.text import MAX_LINE_BYTES, FileError, NotLines, Text
from gateway.base.errors import GatewayError

_SAVE_AS = "save it as CSV or plain text, in UTF-8"


def read_lines(path: Path) -> Generator[str, None, None]:
    """Yield each line, ending in a bare line feed unless the file stops short of one."""
    text = Text(path, cure=_SAVE_AS)
    number = 0
    try:
        with closing(text.lines()) as lines:
            for number, line in enumerate(lines, 1):
                if text.gzip_cut:
                    break
                if len(line) > MAX_LINE_BYTES or 0 in line:
                    raise _not_text(path, number)
                yield _decode(path, number, line if text.unended else line + b"\n")
    except NotLines:
        raise _not_text(path, number + 1) from None
    except FileError as error:
        raise GatewayError(str(error)) from None
    if text.gzip_cut:
        raise GatewayError(f"{path} is an incomplete gzip; copy it again.")


def _not_text(path: Path, number: int) -> GatewayError:
    return GatewayError(f"{path}, row {number}: this is not text; {_SAVE_AS}.")


def _decode(path: Path, number: int, line: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeDecodeError:
            pass
    raise GatewayError(f"{path}, row {number}: this is neither UTF-8 nor Windows-1252; {_SAVE_AS}.")
