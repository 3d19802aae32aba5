"""Which row of a file is its header, and which column each heading names."""

import re
from collections.abc import Callable, Iterable, Sequence
from difflib import SequenceMatcher

from msgspec import Struct

from gateway.base.errors import GatewayError

_SHORTHAND = ("td", "sd", "exectime")  # aliases that give way to any other
_without_eastern = re.compile(r"\((?:et|eastern|eastern time)\)").sub


class HeaderError(GatewayError):
    """A header lacks a column, or has a doubtful one."""


class Column(Struct, frozen=True):
    name: str
    parse: Callable[[str], object]  # given a cell that is not empty; raises CellError
    required: bool = False
    aliases: tuple[str, ...] = ()
    null_is_empty: bool = True  # False hands NULL and N/A to `parse`
    date_column: str = ""  # for a time of day: either cell may hold the date and the time


def heading_key(heading: str) -> str:
    """Reduce a heading to what tells it apart: no case, spacing, punctuation or `(ET)`."""
    return "".join(filter(str.isalnum, _without_eastern("", heading.casefold())))


def _by_key(columns: Sequence[Column]) -> dict[str, Column]:
    return {heading_key(name): c for c in columns for name in (c.name, *c.aliases)}


class Fit(Struct, frozen=True, order=True):
    """How much a row looks like a header."""

    whole: bool  # it names every required column of a layout
    named: int
    filled: int


def find_header(
    rows: Iterable[Sequence[list[str]]], layouts: Sequence[Sequence[Column]]
) -> tuple[int, int, Fit]:
    """Given each way to split each of the first rows, return the header's row, split and fit.

    It is the first row that names every required column of a layout, not the best, so that no
    row of data is skipped as a title. Failing that, it is the first that comes nearest.
    """
    wanted = [(_by_key(columns), {c.name for c in columns if c.required}) for columns in layouts]

    def fit(cells: list[str]) -> Fit:
        keys = [heading_key(cell) for cell in cells if cell]
        best = Fit(False, 0, len(keys))
        for known, required in wanted:
            names = {known[key].name for key in keys if key in known}
            best = max(best, Fit(bool(names) and names >= required, len(names), len(keys)))
        return best

    nearest = 0, 0, Fit(False, 0, 0)
    for index, splits in enumerate(rows):
        for split, cells in enumerate(splits):
            if (found := fit(cells)) > nearest[2]:
                nearest = index, split, found
        if nearest[2].whole:
            break
    return nearest


def match_header(
    where: str, header: Sequence[str], columns: Sequence[Column]
) -> list[tuple[int, Column]]:
    """Return each column that the header names, with its index. Refuse a doubtful heading."""
    known = _by_key(columns)
    keys = [heading_key(heading) for heading in header]
    ranks = {i: _rank(header[i], known[key]) for i, key in enumerate(keys) if key in known}
    found: dict[str, tuple[int, Column]] = {}
    for index, rank in ranks.items():
        column = known[keys[index]]
        if any(better < rank and known[keys[i]] is column for i, better in ranks.items()):
            continue  # beside a surer name, this is some other column
        if column.name in found:
            raise HeaderError(
                f"{where}: columns {found[column.name][0] + 1} and {index + 1} are both "
                f"{column.name}; delete one."
            )
        found[column.name] = index, column
    for heading, key in zip(header, keys, strict=True):
        for name, column in known.items():
            if key not in known and column.name not in found and _resembles(key, name):
                raise HeaderError(
                    f"{where}: the column {heading!r} looks like {column.name}; correct its name, "
                    "or give it a clearly different one to have it ignored."
                )
    return list(found.values())


def _rank(heading: str, column: Column) -> int:
    key = heading_key(heading)
    if key == heading_key(column.name):
        return 0 if _without_eastern("", heading.casefold()) == heading.casefold() else 1
    return 3 if key in _SHORTHAND else 2


def _resembles(key: str, name: str) -> bool:
    if len(name) <= 2:
        return False
    if sorted(key) == sorted(name):
        return True
    ratio = SequenceMatcher(None, key, name).ratio()
    return ratio >= 0.8 and (key[0] == name[0] or abs(len(key) - len(name)) <= 1)
