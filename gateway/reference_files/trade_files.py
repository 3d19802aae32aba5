"""Securities from the trades of a replay or comprehensive file, for sites with no master.

The layouts are those of the subscription specification v6.4, Appendix A.
"""

import csv
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from msgspec import msgpack

from gateway.core.reference import CouponKind, Security
from gateway.errors import GatewayError
from gateway.reference_files.cells import choice, parse_date, parse_unchecked_cusip
from gateway.reference_files.layouts import DESCRIPTION, parse_coupon
from gateway.reference_files.scratch import scratch_table
from gateway.reference_files.table import (
    MAX_TITLE_ROWS,
    SEPARATORS,
    Column,
    Row,
    parse_row,
    split_rows,
)
from gateway.reference_files.text import read_lines
from protocol import feed
from protocol.feed.files import COMPREHENSIVE_WIDTH, align_comprehensive, is_comprehensive_header

_is_tagged = re.compile(r"\s*(?:[0-9]+=[^=]*,)*1=[A-Z],").match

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
    head = _head(path)
    return bool(head and _is_tagged(head[0][1])) or _comprehensive_start(head) is not None


def read_trade_file(path: Path) -> Iterator[Security]:
    """Yield each CUSIP once, as the last line of its latest publish date describes it."""
    start = _comprehensive_start(_head(path))
    rows = _comprehensive_rows(path, *start) if start else _replay_rows(path)
    encode, decode = msgpack.Encoder().encode, msgpack.Decoder(Security).decode
    columns = "cusip TEXT PRIMARY KEY, published INTEGER, security BLOB"
    with scratch_table(path, columns) as seen, closing(rows):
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


def _head(path: Path) -> list[tuple[int, str]]:
    """Return the lines near the top that are not blank, each with the count of lines before it."""
    with closing(read_lines(path)) as lines:
        return [each for each in enumerate(islice(lines, MAX_TITLE_ROWS + 1)) if each[1].strip()]


def _comprehensive_start(head: list[tuple[int, str]]) -> tuple[int, str] | None:
    """Return how many lines to skip, and the separator. Only a header may have titles above it."""
    for skipped, line in head:
        for separator in SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if len(cells) < COMPREHENSIVE_WIDTH:
                continue
            if is_comprehensive_header(cells) or (
                skipped == head[0][0] and cells[1].strip() in ("D", "P", "S")
            ):
                return skipped, separator
    return None


def _comprehensive_rows(path: Path, skipped: int, separator: str) -> Generator[Row, None, None]:
    with closing(read_lines(path)) as lines:
        for number, cells, _ in split_rows(path, islice(lines, skipped, None), separator, skipped):
            if is_comprehensive_header(cells):
                continue
            try:
                cells = align_comprehensive(cells, ", ")
            except feed.FeedError:
                raise GatewayError(
                    f"{path}, row {number}: there are {len(cells)} cells, and a comprehensive "
                    f"file has {COMPREHENSIVE_WIDTH}; download the file again."
                ) from None
            yield parse_row(path, number, cells, _COMPREHENSIVE)


def _replay_rows(path: Path) -> Generator[Row, None, None]:
    with closing(read_lines(path)) as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                trade = feed.decode(line.encode())
            except feed.FeedError as error:
                raise GatewayError(
                    f"{path}, row {number}: this is not a feed message ({str(error).rstrip('.')}); "
                    "download the file again, or delete the line."
                ) from None
            if isinstance(trade, feed.Trade):
                # Through the same parsers as a cell, so that the same limits hold.
                cells = [_text(getattr(trade, column.name)) for _, column in _REPLAY]
                yield parse_row(path, number, cells, _REPLAY)


def _text(value: object) -> str:
    return "" if value is None else str(value)
