"""Securities from the trades of a replay or comprehensive file, for sites with no master.

The layouts are those of the subscription specification v6.4, Appendix A.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

from msgspec import msgpack

from feedhandler.files.kinds import MAX_TITLE_ROWS, find_start, is_blank
from gateway.base.errors import GatewayError
from gateway.core.reference import CouponKind, Security
from gateway.reference.cells import choice, parse_date, parse_unchecked_cusip
from gateway.reference.layouts import DESCRIPTION, parse_coupon
from gateway.reference.raw import RawRow, RawTable
from gateway.reference.table import Column, Row, parse_row, read_lines
from gateway.reference.temp_table import temp_table
from gateway.reference.workbook import is_workbook
from protocol import feed
from protocol.feed import files

# A check digit is not checked: the MSRB has published CUSIPs that fail it.
_TERMS = (
    Column("cusip", parse_unchecked_cusip, required=True),
    DESCRIPTION,
    Column("dated_date", parse_date),
    Column("coupon", parse_coupon),
    Column("maturity_date", parse_date),
)
_PUBLISHED = Column("publish_date", parse_date, required=True)
_REPLAY = tuple(enumerate((*_TERMS, _PUBLISHED)))
_COMPREHENSIVE = (
    (1, Column("trade_type", choice(dict.fromkeys("dps"), "D, P or S"), required=True)),
    *enumerate(_TERMS, 2),
    (9, Column("trade_date", parse_date, required=True)),  # these show that no cell has shifted
    (18, _PUBLISHED),
)


def is_trade_file(path: Path) -> bool:
    """Tell whether `path` is a replay or comprehensive file, which know only some of the terms."""
    if is_workbook(path):
        return False
    with closing(_numbered(path)) as lines:
        start = find_start(islice(lines, MAX_TITLE_ROWS + 1))
    # Below a security master's header, a row may look like a trade by chance.
    return start.separator is not None and len(start.head) == 1


def read_trade_file(path: Path) -> Iterator[Security]:
    """Yield each CUSIP once, as the last line of its latest publish date describes it."""
    rows = _rows(path)
    encode, decode = msgpack.Encoder().encode, msgpack.Decoder(Security).decode
    columns = "cusip TEXT PRIMARY KEY, published INTEGER, security BLOB"
    with temp_table(path, columns) as seen, closing(rows):
        seen.executemany(
            "INSERT INTO seen VALUES (?1, ?2, ?3) ON CONFLICT (cusip) "
            "DO UPDATE SET published = ?2, security = ?3 WHERE ?2 >= published",
            (
                (row.values["cusip"], row.values["publish_date"].toordinal(), encode(_terms(row)))
                for row in rows
            ),
        )
        for (security,) in seen.execute("SELECT security FROM seen"):
            yield decode(security)


def _terms(row: Row) -> Security:
    terms = {column.name: row.values[column.name] for column in _TERMS if column.name in row.values}
    return Security(**terms, kind=CouponKind.ZERO if terms.get("coupon") == 0 else CouponKind.FIXED)


def _numbered(path: Path) -> Generator[tuple[int, bytes], None, None]:
    with closing(read_lines(path)) as lines:
        yield from enumerate((line.rstrip("\n").encode() for line in lines), 1)


def _rows(path: Path) -> Generator[Row, None, None]:
    """Only the terms are read, so a day need not be whole, nor its other columns unedited."""
    with closing(_numbered(path)) as lines:
        start = find_start(lines)
        for number, line in chain(start.head, lines):
            if is_blank(line):
                continue
            if start.separator:
                row = _comprehensive_row(path, number, line, start.separator)
            else:
                row = _replay_row(path, number, line)
            if row:
                yield row


def _comprehensive_row(path: Path, number: int, line: bytes, separator: str) -> Row | None:
    cells = files.split_comprehensive(line, separator)
    if files.is_comprehensive_header(cells):
        if heading := files.misplaced_heading(cells):
            raise GatewayError(
                f"{path}, row {number}: the column {heading!r} is not where a comprehensive file "
                "has it; download the file again, and import it unedited."
            )
        return None
    try:
        cells = files.align_comprehensive(cells, separator)
    except feed.FeedError:
        raise GatewayError(
            f"{path}, row {number}: there are {len(cells)} cells, and a comprehensive "
            f"file has {files.COMPREHENSIVE_WIDTH}; download the file again."
        ) from None
    return _parsed(path, number, [cell.strip() for cell in cells], _COMPREHENSIVE)


def _replay_row(path: Path, number: int, line: bytes) -> Row | None:
    try:
        trade = feed.decode(line)
    except feed.FeedError as error:
        raise GatewayError(
            f"{path}, row {number}: this is not a feed message ({str(error).rstrip('.')}); "
            "download the file again, or delete the line."
        ) from None
    if not isinstance(trade, feed.Trade):
        return None
    # Through the same parsers as a cell, so that the same limits hold.
    values = (getattr(trade, column.name) for _, column in _REPLAY)
    cells = ["" if value is None else str(value) for value in values]
    return _parsed(path, number, cells, _REPLAY)


def _parsed(
    path: Path, number: int, cells: list[str], columns: Sequence[tuple[int, Column]]
) -> Row:
    positions = {column.name: index for index, column in columns}
    table = RawTable(path, [], 0, iter(()))
    row = parse_row(Row(table, RawRow(number, cells), positions, {}), columns)
    if row.faults:
        raise row.faults[0]
    return row
