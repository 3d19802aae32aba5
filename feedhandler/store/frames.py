"""Results as Arrow tables, and as pandas and polars frames."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import Any, TypeVar
from zlib import crc32

from feedhandler.store.arrow import (
    COLUMNS,
    Columns,
    OnUnfit,
    arrow_schema,
    library,
    record_batch,
    trade_batch,
)
from feedhandler.store.reader import StoreReader
from feedhandler.store.selection import Selection
from protocol.business_days import EASTERN
from protocol.feed import Trade

T = TypeVar("T")

_BATCH_ROWS = 8000
_CONTROL_CHARACTER = re.compile(rb'\\[^"\\]')  # as JSON escapes one
_MOMENTS = {
    "traded_at": ("trade_date", "trade_time"),
    "published_at": ("publish_date", "publish_time"),
}
TRADE_COLUMNS = COLUMNS | dict.fromkeys(_MOMENTS, "moment")
MESSAGE_COLUMNS = {"sequence": "integer", "transaction_type": "text"}
_STORED = [name.rstrip("_") for name in Trade.__struct_fields__]


class Frames(ABC):
    """A result that can be had as a table. Amounts are decimals if `exact`, or else floats."""

    @abstractmethod
    def _table(self, exact: bool) -> Any: ...

    def to_arrow(self, *, exact: bool = True) -> Any:
        """Return a `pyarrow.Table`."""
        library("pyarrow", "to_arrow")
        return self._table(exact)

    def to_pandas(self, *, exact: bool = False) -> Any:
        """Return a `pandas.DataFrame`."""
        library("pandas", "to_pandas")
        library("pyarrow", "to_pandas")
        return self._table(exact).to_pandas(date_as_object=False, use_threads=False)

    def to_polars(self, *, exact: bool = False) -> Any:
        """Return a `polars.DataFrame`."""
        polars = library("polars", "to_polars")
        library("pyarrow", "to_polars")
        return polars.from_arrow(self._table(exact))


def table_of(columns: Columns, batches: Iterable[Any], exact: bool) -> Any:
    return library("pyarrow").Table.from_batches(batches, arrow_schema(columns, exact=exact))


def in_batches(items: Iterable[T], size: int = _BATCH_ROWS) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, size)):
        yield batch


def message_batch(
    trades: Sequence[Trade], columns: Columns, rows: Iterable[tuple[object, ...]], exact: bool
) -> Any:
    """A batch of `columns`, which hold `rows`, then of `MESSAGE_COLUMNS` and `TRADE_COLUMNS`."""
    moments = attrgetter(*_MOMENTS)
    added = record_batch(
        arrow_schema({**columns, **MESSAGE_COLUMNS, **dict.fromkeys(_MOMENTS, "moment")}),
        (
            (*row, trade.sequence or None, trade.transaction_type.value, *moments(trade))
            for row, trade in zip(rows, trades, strict=True)
        ),
        lambda row: f"trade {trades[row].control_number}",
    )
    first, last = added.columns[: -len(_MOMENTS)], added.columns[-len(_MOMENTS) :]
    return library("pyarrow").record_batch(
        [*first, *trade_batch(trades, exact=exact).columns, *last],
        names=[*columns, *MESSAGE_COLUMNS, *TRADE_COLUMNS],
    )


def trades_table(reader: StoreReader, selection: Selection, exact: bool) -> Any:
    """The chosen trades, by trade date, time of trade and control number."""
    query = reader.query(selection, "CAST(lines.fields AS BLOB), lines.checksum", "")
    batches = (stored_batch(reader, rows, exact) for rows in reader.batches(query, _BATCH_ROWS))
    table = table_of(COLUMNS, batches, exact).sort_by(
        [(name, "ascending") for name in ("trade_date", "trade_time", "control_number")]
    )
    return with_moments(table)


def with_moments(table: Any) -> Any:
    """Extend a table of `COLUMNS` to `TRADE_COLUMNS`."""
    for name, (day, time) in _MOMENTS.items():
        table = table.append_column(name, _zoned(table[day], table[time]))
    return table


def stored_batch(
    reader: StoreReader, rows: list[tuple[bytes, int]], exact: bool, on_unfit: OnUnfit = None
) -> Any:
    """Making a `Trade` of each row costs many times what Arrow takes to parse them all.

    A stored trade is a JSON array, which is also a line of CSV unless it has a control character
    or an unknown tag. Such a batch goes by way of `Trade`, which also names whatever is wrong.
    """
    fields = [row[0] or b"" for row in rows]
    if list(map(crc32, fields)) == [row[1] for row in rows]:
        text = b"\n".join(fields)
        if b"\\" not in text or not _CONTROL_CHARACTER.search(text):
            with suppress(library("pyarrow").ArrowInvalid):
                return _parse(text, exact)
    return trade_batch(reader.unpacked(rows), exact=exact, on_unfit=on_unfit)


def _parse(text: bytes, exact: bool) -> Any:
    arrow, csv = library("pyarrow"), library("pyarrow.csv")
    schema = arrow_schema(exact=exact)
    table = csv.read_csv(
        arrow.BufferReader(text),
        csv.ReadOptions(column_names=_STORED, use_threads=False, block_size=len(text) + 1),
        csv.ParseOptions(escape_char="\\", double_quote=False),
        csv.ConvertOptions(
            column_types=schema,
            include_columns=[name for name in COLUMNS if name in _STORED],
            null_values=["null"],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    )
    table = table.append_column("par_masked", table["par"].is_null()).select(schema.names)
    if exact:
        table.validate(full=True)  # the parser lets a decimal outgrow its type as it adds places
    (batch,) = table.combine_chunks().to_batches()
    return batch


def _zoned(days: Any, times: Any) -> Any:
    """Eastern times by Python's rules, as a `Trade` has them. Arrow's differ as clocks change."""
    arrow, compute = library("pyarrow"), library("pyarrow.compute")
    since_midnight = times.cast(arrow.int32()).cast(arrow.int64()).cast(arrow.duration("ms"))
    local = compute.add(days.cast(arrow.timestamp("ms")), since_midnight)
    hours = compute.floor_temporal(local, unit="hour").combine_chunks().dictionary_encode()
    offsets = arrow.array(
        map(EASTERN.utcoffset, hours.dictionary.to_pylist()), arrow.duration("ms")
    )
    return compute.subtract(local, offsets.take(hours.indices)).cast(
        arrow.timestamp("us", EASTERN.key)
    )
