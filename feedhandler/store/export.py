"""Trades as CSV, JSON lines, Parquet or a comprehensive file. No amount is rounded or a float."""

from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from itertools import islice
from operator import attrgetter
from typing import IO, Any

import msgspec

from feedhandler.store.reader import Change
from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.spreadsheet import csv_text
from protocol.feed import FeedError, Trade
from protocol.feed.files import encode_comprehensive

# Each column, and its type in Parquet. A decimal has the places of Appendix A.
COLUMNS = {
    "control_number": "text",
    "trade_type": "text",
    "cusip": "text",
    "description": "text",
    "dated_date": "date",
    "coupon": "rate",
    "maturity_date": "date",
    "when_issued": "flag",
    "assumed_settlement_date": "date",
    "trade_date": "date",
    "trade_time": "time",
    "settlement_date": "date",
    "par": "money",
    "par_masked": "flag",
    "price": "rate",
    "yield": "rate",
    "brokers_broker": "text",
    "weighted_price": "flag",
    "list_or_takedown": "flag",
    "publish_date": "date",
    "publish_time": "time",
    "version": "text",
    "price_unverified": "flag",
    "ats": "flag",
    "ntbc": "flag",
}

_TEXT_BATCH_ROWS = 1000
_ROW_GROUP_ROWS = 20_000
_FLAGS = [index for index, kind in enumerate(COLUMNS.values()) if kind == "flag"]
_values = attrgetter(*("yield_" if name == "yield" else name for name in COLUMNS))
_encode_json = msgspec.json.Encoder().encode


class ExportError(FeedHandlerError):
    """The trades cannot be written in the format that was asked for."""


def change_line(change: Change) -> bytes:
    """A change as one line of JSON, with its ending."""
    trade = change.trade
    record = {
        "cursor": change.cursor,
        "cause": change.cause,
        "stale": change.stale,
        "sequence": trade.sequence or None,
        "transaction_type": trade.transaction_type,
        **_record(trade),
        "unknown_tags": dict(trade.unknown_tags),
    }
    return _encode_json(record) + b"\n"


def _record(trade: Trade) -> dict[str, object]:
    return dict(zip(COLUMNS, _values(trade), strict=True))


def _batches(trades: Iterable[Trade], size: int) -> Iterator[list[Trade]]:
    rest = iter(trades)
    while batch := list(islice(rest, size)):
        yield batch


def _csv_row(trade: Trade) -> list[object]:
    row = list(_values(trade))
    for index in _FLAGS:
        row[index] = "true" if row[index] else "false"
    return row


def _write_csv(trades: Iterable[Trade], output: IO[bytes]) -> None:
    output.write(csv_text([COLUMNS]).encode())
    for batch in _batches(trades, _TEXT_BATCH_ROWS):
        output.write(csv_text(map(_csv_row, batch)).encode())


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
    try:
        arrow: Any = import_module("pyarrow")
        parquet: Any = import_module("pyarrow.parquet")
    except ImportError:
        raise ExportError(
            "Parquet needs pyarrow, which is not installed: pip install 'rtrs-gateway[parquet]'."
        ) from None
    types = {
        "text": arrow.string(),
        "date": arrow.date32(),
        "time": arrow.time32("ms"),
        "flag": arrow.bool_(),
        "rate": arrow.decimal128(9, 3),
        "money": arrow.decimal128(18, 2),
    }
    schema = arrow.schema([(name, types[kind]) for name, kind in COLUMNS.items()])
    with parquet.ParquetWriter(output, schema, compression="zstd") as writer:
        for batch in _batches(trades, _ROW_GROUP_ROWS):
            arrays = []
            for column, values in zip(schema, zip(*map(_values, batch), strict=True), strict=True):
                try:
                    arrays.append(arrow.array(values, column.type))
                except arrow.ArrowInvalid:
                    raise ExportError(
                        f"A trade's {column.name} does not fit Parquet's {column.type} without "
                        "rounding: export csv or jsonl instead."
                    ) from None
            writer.write_batch(arrow.record_batch(arrays, schema=schema))


WRITERS: dict[str, Callable[[Iterable[Trade], IO[bytes]], None]] = {
    "csv": _write_csv,
    "jsonl": _write_jsonl,
    "parquet": _write_parquet,
    "comprehensive": _write_comprehensive,
}
