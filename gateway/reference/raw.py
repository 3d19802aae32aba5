"""A file's header and rows as text, whatever kind of file held them."""

from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct, field

from gateway.base.errors import GatewayError


class TooLarge(GatewayError):
    """A file is past the caller's limit, which a command may say how to raise."""

    @classmethod
    def of(cls, path: Path, max_bytes: int, cure: str = "split it") -> "TooLarge":
        limit = f"{max_bytes / 1e6:,g} MB"
        return cls(f"{path} is over the limit of {limit}, counted unpacked; {cure}.")


class RawRow(Struct, gc=False):
    number: int  # the line of the file, or the row of the sheet, on which it starts
    cells: list[str]  # stripped; at least as many as the header has
    ended: bool = True  # False for a last line with no line end
    fault: str | None = None  # why the whole row cannot be read, and the cure, with no full stop
    bad_cells: dict[int, str] | None = None  # by index, each worded like a CellError
    original: "RawRow | None" = None  # the row that this one was mapped from
    is_open: bool = False  # its fault is a quote that is still open at the end of the file


class RawTable(Struct):
    path: Path
    header: list[str]
    header_number: int
    rows: Iterator[RawRow]  # read once; no blank row, and no repeat of the header
    separator: str = ","
    original: "RawTable | None" = None  # the table that this one was mapped from
    # For each column of a mapped table, its index in the original, or None if it has none.
    origins: tuple[int | None, ...] = ()
    titles: tuple[RawRow, ...] = ()  # the rows above the header


class Notices(Struct):
    """What a reader has to tell its user, short of an error. Each text is a whole sentence."""

    skipped: list[str] = field(default_factory=list)  # what was passed over, such as a totals row
    warnings: list[str] = field(default_factory=list)  # what was read, but may be wrong
    ignored: dict[Path, list[str]] = field(default_factory=dict)  # each file's ignored headings
