"""Reads an uploaded blotter, and its map, as `rtrs-dealer` would. It runs in a worker."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from gateway.base.errors import GatewayError
from gateway.reference.table import read_lines
from gateway.reference.workbook import is_workbook
from gateway.reporting.exports.fix_messages import is_fix
from gateway.reporting.exports.map_file import read_map
from gateway.reporting.reading import Reader
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import TraceReport
from gateway.reporting.warnings import Doubt, Doubts, Terms

R = TypeVar("R", Report, TraceReport)

MOST_ROWS = 20_000  # which a worker checks well within its time
_MOST_BYTES = 64_000_000  # once unpacked


class Files(NamedTuple):
    blotter: Path
    firm_map: Path | None
    names: dict[Path, str]  # what the user calls each

    def named(self, text: str) -> str:
        for path, name in self.names.items():
            text = text.replace(str(path), name)
        return text


class _NoDoubts(Doubts):
    """A preview shows each warning on its own row, and not the first few above them all."""

    def about(self, terms: Terms) -> Iterator[Doubt]:
        return iter(())


class _Reader(Reader):
    past_a_limit = "upload it in parts"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._max_bytes = _MOST_BYTES


def read(files: Files, kind: type[R]) -> tuple[list[R], list[str]]:
    """Return the reports, and what was skipped or ignored.

    Raises `GatewayError`, with a line for each bad cell, unless it is a blotter of that `kind`.
    """
    path = files.blotter
    notes: list[str] = []
    try:
        firm_map = read_map(files.firm_map) if files.firm_map else None
        if not (is_workbook(path) or is_fix(path)):
            with closing(read_lines(path, _MOST_BYTES)) as lines:
                if next(islice(lines, MOST_ROWS + 1, None), None) is not None:
                    raise GatewayError(f"{path} has over {MOST_ROWS:,} rows; upload it in parts.")
        reader = _Reader(notes.append, firm_map, max_reports=MOST_ROWS, doubts=_NoDoubts())
        found = reader.read([path])
        reports = [one for one in found if isinstance(one, kind) and one.from_blotter]
        if len(reports) < len(found):
            market = "municipal" if kind is Report else "corporate"
            raise GatewayError(f"{path} is not a {market} blotter; send it with rtrs-dealer.")
        if not reports:
            raise GatewayError("\n".join([f"{path} has no trades; check the export.", *notes]))
    except GatewayError as error:
        raise GatewayError(files.named(str(error))) from None
    return reports, [files.named(note) for note in notes]
