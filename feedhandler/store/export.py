"""Trades as CSV, JSON lines, Parquet or a comprehensive file. No amount is rounded or a float."""

from collections.abc import Callable, Iterable
from typing import IO

import msgspec

from feedhandler.store.arrow import (
    COLUMNS,
    ExportError,
    arrow_schema,
    column_values,
    library,
    trade_batch,
)
from feedhandler.store.frames import in_batches
from feedhandler.store.reader import Change
from feedhandler.support.spreadsheet import csv_text
from protocol.feed import FeedError, Trade
from protocol.feed.files import encode_comprehensive

_TEXT_BATCH_ROWS = 1000
_ROW_GROUP_ROWS = 20_000
_FLAGS = [index for index, kind in enumerate(COLUMNS.values()) if kind == "flag"]
_encode_json = msgspec.json.Encoder().encode


def change_line(change: Change, store_id: str | None = None) -> bytes:
    """A change as one line of JSON, with its ending."""
    trade = change.trade
    record = {
        "cursor": change.cursor,
        "store_id": store_id,
        "stamp": change.stamp,
        "cause": change.cause,
        "stale": change.stale,
        "sequence": trade.sequence or None,
        "transaction_type": trade.transaction_type,
        **_record(trade),
        "unknown_tags": dict(trade.unknown_tags),
    }
    return _encode_json(record) + b"\n"


def _record(trade: Trade) -> dict[str, object]:
    return dict(zip(COLUMNS, column_values(trade), strict=True))


def csv_row(trade: Trade) -> list[object]:
    row = list(column_values(trade))
    for index in _FLAGS:
        row[index] = "true" if row[index] else "false"
    return row


def _write_csv(trades: Iterable[Trade], output: IO[bytes]) -> None:
    output.write(csv_text([COLUMNS]).encode())
    for batch in in_batches(trades, _TEXT_BATCH_ROWS):
        output.write(csv_text(map(csv_row, batch)).encode())


def _write_jsonl(trades: Iterable[Trade], output: IO[bytes]) -> None:
    output.writelines(_encode_json(_record(trade)) + b"\n" for trade in trades)


def _write_comprehensive(trades: Iterable[Trade], output: IO[bytes]) -> None:
    for trade in trades:
        try:
            output.write(encode_comprehensive(trade))
        except FeedError as error:
            raise ExportError(
                f"Trade {trade.control_number} does not fit a comprehensive file "
                f"({str(error).rstrip('.')}): export csv or jsonl instead."
            ) from None


def _write_parquet(trades: Iterable[Trade], output: IO[bytes]) -> None:
    parquet = library("pyarrow.parquet")
    with parquet.ParquetWriter(output, arrow_schema(), compression="zstd") as writer:
        for batch in in_batches(trades, _ROW_GROUP_ROWS):
            writer.write_batch(trade_batch(batch))


WRITERS: dict[str, Callable[[Iterable[Trade], IO[bytes]], None]] = {
    "csv": _write_csv,
    "jsonl": _write_jsonl,
    "parquet": _write_parquet,
    "comprehensive": _write_comprehensive,
}
