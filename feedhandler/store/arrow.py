"""A trade's columns, and their types in Arrow. Parquet files and frames share them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from operator import attrgetter
from typing import Any

from feedhandler.support.errors import FeedHandlerError
from protocol.business_days import EASTERN
from protocol.feed import Trade

Columns = Mapping[str, str]  # each name, and its kind in `arrow_schema`
OnUnfit = Callable[[str], None] | None  # is told of a value that does not fit, which is then null

# A decimal has the places of Appendix A.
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

column_values = attrgetter(*("yield_" if name == "yield" else name for name in COLUMNS))


class ExportError(FeedHandlerError):
    """The trades cannot be written in the format that was asked for."""


class MissingLibraryError(ExportError, ImportError):
    """An optional library is needed, and is not installed."""


def library(module: str, purpose: str = "Parquet") -> Any:
    """Import pyarrow, pandas or polars, or a part of one, which a plain install lacks."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        name = module.partition(".")[0]
        package = "'rtrs-gateway[parquet]'" if name == "pyarrow" else name
        raise MissingLibraryError(
            f"{purpose} needs {name}, which is not installed: pip install {package}."
        ) from None


def arrow_schema(columns: Columns = COLUMNS, *, exact: bool = True) -> Any:
    """The schema of `columns`. Amounts are decimals if `exact`, and otherwise floats."""
    arrow = library("pyarrow")
    types = {
        "text": arrow.string(),
        "date": arrow.date32(),
        "time": arrow.time32("ms"),
        "moment": arrow.timestamp("us", EASTERN.key),
        "flag": arrow.bool_(),
        "integer": arrow.int64(),
        "rate": arrow.decimal128(9, 3) if exact else arrow.float64(),
        "money": arrow.decimal128(18, 2) if exact else arrow.float64(),
    }
    return arrow.schema([(name, types[kind]) for name, kind in columns.items()])


def trade_batch(trades: Sequence[Trade], *, exact: bool = True, on_unfit: OnUnfit = None) -> Any:
    """The trades as a record batch of `COLUMNS`."""
    return record_batch(
        arrow_schema(exact=exact),
        map(column_values, trades),
        lambda row: f"trade {trades[row].control_number}",
        on_unfit,
    )


def record_batch(
    schema: Any, rows: Iterable[Sequence[Any]], name: Callable[[int], str], on_unfit: OnUnfit = None
) -> Any:
    """Rows of Python values as a record batch. `name` names a row that would have to be rounded."""
    arrow = library("pyarrow")
    columns = list(zip(*rows, strict=True)) or [()] * len(schema)
    arrays = []
    for column, values in zip(schema, columns, strict=True):
        if arrow.types.is_floating(column.type):
            values = tuple(None if value is None else float(value) for value in values)
        try:
            arrays.append(arrow.array(values, column.type))
        except (arrow.ArrowException, OverflowError):
            kept = list(values)
            for row in (row for row, value in enumerate(values) if not _fits(value, column.type)):
                cause = (
                    f"The {column.name} of {name(row)}, {values[row]}, does not fit {column.type} "
                    "without rounding"
                )
                if on_unfit is None:
                    raise ExportError(
                        f"{cause}: export csv or jsonl instead, or take a frame with exact=False."
                    ) from None
                on_unfit(cause)
                kept[row] = None
            arrays.append(arrow.array(kept, column.type))
    return arrow.record_batch(arrays, schema=schema)


def _fits(value: object, kind: Any) -> bool:
    arrow = library("pyarrow")
    try:
        arrow.array([value], kind)
    except (arrow.ArrowException, OverflowError):
        return False
    return True
