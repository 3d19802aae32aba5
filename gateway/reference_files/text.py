"""The lines of a text file, whatever encoding, line ending or compression it was saved with."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path

from gateway.errors import GatewayError

MAX_LINE_CHARACTERS = 65_536

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
_SAVE_AS = "save it as CSV in UTF-8"


def read_lines(path: Path) -> Generator[str, None, None]:
    """Yield each line, ending in a bare line feed unless the file stops short of one."""
    try:
        with ExitStack() as stack:
            stream: io.BufferedReader | gzip.GzipFile = stack.enter_context(path.open("rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            encoding = _encoding(path, stream.peek(4)[:4])
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors))
            number = 0
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS or "\0" in line:
                    raise GatewayError(f"{path}, row {number}: this is not text; {_SAVE_AS}.")
                if not line.isascii():
                    line = _mend(path, number, line)
                if line != "\x1a":  # the end-of-file mark of old Windows programs
                    yield line
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise GatewayError(f"{path} is a damaged or incomplete gzip; copy it again.") from None
    except UnicodeError:
        raise GatewayError(f"{path} is damaged or mixes encodings; {_SAVE_AS}.") from None
    except OSError as error:
        raise GatewayError(f"Cannot read {path} ({error.strerror}); check the path.") from None


def _encoding(path: Path, start: bytes) -> str:
    if start in _NOT_TEXT:
        raise GatewayError(f"{path} is {_NOT_TEXT[start]}; {_SAVE_AS}.")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) == 4 and start.count(0) == 2:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def _mend(path: Path, number: int, line: str) -> str:
    """Read a line that is not UTF-8 as Windows-1252, and drop a byte-order mark."""
    line = line.lstrip("\ufeff")  # files that were joined have one each
    try:
        line.encode()
    except UnicodeEncodeError:
        try:
            return line.encode(errors="surrogateescape").decode("cp1252")
        except UnicodeDecodeError:
            raise GatewayError(
                f"{path}, row {number}: this is neither UTF-8 nor Windows-1252; {_SAVE_AS}."
            ) from None
    return line
