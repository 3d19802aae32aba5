"""A file's lines, whatever compression, encoding or line ending it was kept with."""

import codecs
import gzip
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path

from feedhandler.support.encoding import encoding_of, to_text
from feedhandler.support.errors import FeedHandlerError

OnBytes = Callable[[int], None]

MAX_LINE_BYTES = 64 * 1024

_CHUNK_BYTES = 64 * 1024
_SAMPLE_BYTES = 1024
_NOT_TEXT = {
    b"PK\x03\x04": "is a zip archive or a workbook: unpack it, or {cure}",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook: {cure}",
    b"%PDF": "is a PDF: {cure}",
    b"PAR1": "is a Parquet file: {cure}",
    b"BZh": "is compressed with bzip2: unpack it first",
    b"\xfd7zXZ": "is compressed with xz: unpack it first",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd: unpack it first",
    b"SQLite format 3": "is a database: check the order of the arguments",
}


class FileError(FeedHandlerError):
    """For whoever supplied a file: it is unreadable, damaged or incomplete."""


class OverLimit(FileError):
    """The file holds more than its reader allows."""


class _NotLines(FileError):
    """The line after the last one given has no end in sight."""


class Text:
    """Iterates once over lines without their endings, blank ones included.

    `cure` is what the owner of a file that is not plain text should do. `max_bytes` counts
    a gzip unpacked, and a file past it gives no line, unless it is a pipe.
    """

    def __init__(
        self,
        path: Path,
        on_bytes: OnBytes | None = None,
        cure: str = "use the original file",
        max_bytes: int | None = None,
    ) -> None:
        self.path = path
        self.unended = False  # set just before a last line that has no ending is given
        self.gzip_cut = False  # the compressed stream stopped early, and gave what it had
        self._on_bytes = on_bytes
        self._cure = cure
        self._max_bytes = max_bytes

    def lines(self) -> Generator[bytes, None, None]:
        rest = b""
        try:
            for chunk in self._utf8(self._chunks()):
                # Files that were joined have a byte-order mark each.
                data = (rest + chunk).replace(codecs.BOM_UTF8, b"")
                # A last CR may be the first half of an ending.
                end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                rest = data[end:]
                yield from data[:end].splitlines()
                if len(rest) > MAX_LINE_BYTES:
                    raise _NotLines(f"{self.path} is not lines of text: check the path.")
        except (gzip.BadGzipFile, zlib.error):
            raise FileError(f"{self.path} is a damaged gzip: fetch it again.") from None
        except UnicodeError:
            raise FileError(f"{self.path} is damaged or mixes encodings: {self._cure}.") from None
        except OSError as error:
            raise FileError(
                f"Cannot read {self.path} ({error.strerror}): check the path."
            ) from None
        if rest := rest.removesuffix(b"\x1a"):  # the end-of-file mark of old Windows programs
            self.unended = not rest.endswith(b"\r")
            yield rest.removesuffix(b"\r")

    def strings(self) -> Generator[str, None, None]:
        """Yield each line as text, with a line feed if it had an ending. Refuse a cut gzip."""
        number = 0
        try:
            with closing(self.lines()) as lines:
                for number, line in enumerate(lines, 1):
                    if self.gzip_cut:
                        break
                    if len(line) > MAX_LINE_BYTES or 0 in line:
                        raise self._bad_row(number, "not text")
                    # Line by line, since files that were joined may differ.
                    text = to_text(line + b"\n")
                    yield text[:-1] if self.unended else text
        except _NotLines:
            raise self._bad_row(number + 1, "not text") from None
        except UnicodeError:
            raise self._bad_row(number, "neither UTF-8 nor Windows-1252") from None
        if self.gzip_cut:
            raise FileError(f"{self.path} is an incomplete gzip; copy it again.")

    def _bad_row(self, number: int, what: str) -> FileError:
        return FileError(f"{self.path}, row {number}: this is {what}; {self._cure}.")

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            if self._max_bytes is not None and file.seekable():
                with suppress(EOFError):
                    stream.seek(self._max_bytes)
                    self._require_within(self._max_bytes + len(stream.read(1)))
                stream.seek(0)
            size = 0
            try:
                while chunk := stream.read1(_CHUNK_BYTES):
                    self._require_within(size := size + len(chunk))
                    if self._on_bytes and file.seekable():
                        self._on_bytes(file.tell())
                    yield chunk
            except EOFError:
                self.gzip_cut = True

    def _require_within(self, size: int) -> None:
        if self._max_bytes is not None and size > self._max_bytes:
            raise OverLimit(f"{self.path} holds over {self._max_bytes:,} bytes: split it.")

    def _utf8(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        first = next(chunks, b"")
        for magic, complaint in _NOT_TEXT.items():
            if first.startswith(magic):
                raise FileError(f"{self.path} {complaint.format(cure=self._cure)}.")
        encoding = encoding_of(first[:_SAMPLE_BYTES]).lower()
        if not encoding.startswith(("utf-16", "utf-32")):  # a store keeps a line's own bytes
            yield first
            yield from chunks
            return
        decode = codecs.getincrementaldecoder(encoding)().decode
        yield decode(first).encode()
        for chunk in chunks:
            yield decode(chunk).encode()
        if not self.gzip_cut:
            decode(b"", True)  # raises if the file stops in the middle of a character
