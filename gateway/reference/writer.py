"""Records to a reference file that reads back the same."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain
from pathlib import Path

from feedhandler.support.disk import replacing
from feedhandler.support.spreadsheet import csv_text
from gateway.base.errors import GatewayError
from gateway.core.reference import Call, Dealer, Firm, Security
from gateway.reference.layouts import LAYOUTS, LEAST_BARE_COUPON, UNKNOWN_CALLS, Kind


def write_reference(kind: Kind, path: Path, records: Iterable[Security | Dealer | Firm]) -> None:
    """Write every column as UTF-8 CSV. The file appears whole, or `path` is left as it was."""
    try:
        with replacing(path) as file:
            file.writelines(reference_lines(kind, records))
    except OSError as error:
        raise GatewayError(f"Cannot write {path} ({error.strerror}); check the folder.") from None


def reference_lines(kind: Kind, records: Iterable[Security | Dealer | Firm]) -> Iterator[bytes]:
    names = [column.name for column in LAYOUTS[kind].columns]
    rows = ([_cell(name, getattr(record, name)) for name in names] for record in records)
    for row in chain([names], rows):
        yield csv_text([row]).encode()


def _cell(name: str, value: object) -> str:
    match value:
        case None:
            return UNKNOWN_CALLS if name == "calls" else ""
        case bool():
            return "Y" if value else "N"
        case Decimal():
            return f"{value:f}%" if 0 < value < LEAST_BARE_COUPON else f"{value:f}"
        case Call(day, price):
            return f"{day}@{price:f}"
        case tuple():
            return " ".join(_cell(name, item) for item in value)
    return str(value)
