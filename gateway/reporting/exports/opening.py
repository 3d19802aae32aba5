"""Any export, with or without a map, as a table with a blotter's headings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from gateway.reference.header import Column, heading_key
from gateway.reference.raw import Notices, RawTable
from gateway.reference.sources import MAX_BYTES, open_table
from gateway.reporting.exports.fix_map import apply_fix_map, is_tag_table
from gateway.reporting.exports.fix_messages import is_fix
from gateway.reporting.exports.fix_table import History, fix_table
from gateway.reporting.exports.map_file import CORPORATE, MUNICIPAL, Map
from gateway.reporting.exports.mapping import apply_map, own_heading

_FIX_REJECTS = [Column(tag, str, True) for tag in ("35", "571", "448/1")]
_RPID = next(column for column in CORPORATE if column.name == "rpid")


@contextmanager
def open_export(
    path: Path,
    firm_map: Map | None,
    notices: Notices,
    max_bytes: int = MAX_BYTES,
    prepare: Callable[[RawTable], RawTable] = lambda table: table,
    history: History | None = None,
) -> Iterator[RawTable]:
    """`prepare` is given a CSV file's or a sheet's table before any map is."""
    if is_fix(path):
        tags = fix_table(path, firm_map or Map(path), notices, max_bytes, history)
        yield as_blotter(tags, firm_map, notices)
        return
    with open_unmapped(path, firm_map, notices, max_bytes) as table:
        yield as_blotter(prepare(table), firm_map, notices)


def open_unmapped(
    path: Path,
    firm_map: Map | None,
    notices: Notices,
    max_bytes: int = MAX_BYTES,
    lenient: bool = False,
) -> AbstractContextManager[RawTable]:
    """Open a CSV file or a workbook, whose header is found by the map's headings."""
    layouts = [MUNICIPAL, CORPORATE]
    if firm_map:
        headings = [source.heading for source in firm_map.columns.values() if source.heading]
        layouts = [[Column(one, str, True) for one in headings]] if headings else layouts
    return open_table(
        path, *layouts, _FIX_REJECTS, notices=notices, max_bytes=max_bytes, lenient=lenient
    )


def as_blotter(table: RawTable, firm_map: Map | None, notices: Notices) -> RawTable:
    if is_tag_table(table):
        return apply_fix_map(table, firm_map or Map(table.path), notices)[0]
    return apply_map(table, firm_map, _layout(table, firm_map), notices) if firm_map else table


def _layout(table: RawTable, firm_map: Map) -> Sequence[Column]:
    if len(layouts := firm_map.layouts()) == 1:
        return layouts[0]
    timed = ("trade_date", "trade_time") if "traded" in firm_map.columns else ()
    return CORPORATE if is_corporate([*table.header, *firm_map.columns, *timed]) else MUNICIPAL


def is_corporate(header: Sequence[str]) -> bool:
    """Choose the system whose required columns are all there, or else that has the most columns.

    Headings such as Qty and Symbol are TRACE's, but any export may have them. Its parties decide.
    """

    def fit(layout: Sequence[Column]) -> tuple[bool, int]:
        named = [one for one in layout if own_heading(header, one)]
        return all(one in named for one in layout if one.required), len(named)

    has_party = own_heading(header, _RPID) or "cpid" in map(heading_key, header)
    return bool(has_party) and fit(CORPORATE) > fit(MUNICIPAL)
