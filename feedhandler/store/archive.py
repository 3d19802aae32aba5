"""The folder of Parquet files to which a store is pruned: its layout, its columns and its checks.

A reader of the whole folder must find each trade once. So all else has a name that starts with
an underscore or a dot, which Spark passes over, and that does not end in `.parquet`.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feedhandler.store.arrow import OnUnfit, arrow_schema, library
from feedhandler.store.frames import TRADE_COLUMNS, stored_batch, with_moments
from feedhandler.store.reader import StoreReader
from feedhandler.store.schema import field
from feedhandler.support import disk
from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.locks import Lock

Tables = Callable[[], Iterator[Any]]  # gives the same Arrow tables at each call

_OWNER, _LOCK, _DRAFT = "_store_id", "_lock", ".draft"
_TIMES = ("trade_time", "publish_time")  # as text, since Spark refuses a Parquet TIME(MILLIS)
_TRADE = TRADE_COLUMNS | dict.fromkeys(_TIMES, "text")
_VERSION = {
    "line_id": ("integer", "lines.id"),
    "business_date": ("date", "lines.day"),
    "sequence": ("integer", "lines.sequence"),
    "transaction_type": ("text", f"iif(kind = 'row', NULL, {field('transaction_type')})"),
    "as_of": ("text", "replace(lines.as_of, ' ', 'T')"),
    "received_at": ("moment", "lines.received_at"),
    "superseded": ("flag", "lines.superseded"),
    "superseded_at": ("moment", "lines.superseded_at"),
}
VERSION_SQL = ", ".join(
    ["CAST(fields AS BLOB), checksum", *(sql for _, sql in _VERSION.values()), "line"]
)


class ArchiveError(FeedHandlerError):
    """The archive is not this store's, is damaged, or cannot be written."""


def trades_name(trade_date: str) -> str:
    return f"trade_date={trade_date}/trades.parquet"


def history_name(trade_date: str) -> str:
    return f"_history/{trade_date}.pq"


def history_schema() -> Any:
    arrow = library("pyarrow")
    schema = arrow_schema(_TRADE | {name: kind for name, (kind, _) in _VERSION.items()})
    return schema.append(arrow.field("line", arrow.binary()))


def trades_schema() -> Any:
    """The trade date is in the folder's name, and readers add it from there."""
    return arrow_schema({name: kind for name, kind in _TRADE.items() if name != "trade_date"})


def versions(store: StoreReader, rows: Sequence[Any], on_unfit: OnUnfit) -> Any:
    """Rows of `VERSION_SQL` as a table of `history_schema`."""
    arrow, compute = library("pyarrow"), library("pyarrow.compute")
    batch = stored_batch(store, [row[:2] for row in rows], exact=True, on_unfit=on_unfit)
    table = with_moments(arrow.table(batch))
    columns = [
        compute.utf8_slice_codeunits(table[name].cast("string"), 0, len("HH:MM:SS"))
        if name in _TIMES
        else table[name]
        for name in _TRADE
    ]
    columns += map(arrow.array, zip(*(row[2:] for row in rows), strict=True))
    return arrow.table(columns, names=history_schema().names).cast(history_schema())


class Archive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()

    def owner(self) -> str | None:
        """The id of the store whose archive this is."""
        path = self.folder / _OWNER
        return path.read_text(errors="replace").strip() if path.exists() else None

    def names(self) -> set[str]:
        """The files that a reader would take for data."""
        found = (path for path in self.folder.rglob("[!.]*") if path.is_file())
        return {path.relative_to(self.folder).as_posix() for path in found} - {_OWNER, _LOCK}

    @contextmanager
    def held(self, store_id: str) -> Iterator[None]:
        """Make the folder if need be, and keep other prunes out of it."""
        self._require_own(store_id)
        self.folder.mkdir(parents=True, exist_ok=True)
        with Lock(self.folder / _LOCK) as lock:
            if not lock.take():
                raise ArchiveError(f"Another prune is writing to {self.folder}: let it finish.")
            self._require_own(store_id)
            if self.owner() is None:
                with disk.replacing(self.folder / _OWNER) as file:
                    file.write(f"{store_id}\n".encode())
            disk.sync_upwards(self.folder)
            yield

    def _require_own(self, store_id: str) -> None:
        if (owner := self.owner()) is None and self.names():
            raise ArchiveError(f"{self.folder} has files, and is no archive: name a new folder.")
        if owner not in (None, store_id):
            raise ArchiveError(
                f"{self.folder} is the archive of another store ({owner!r}): give each store a "
                "folder of its own."
            )

    def check(self, name: str, digests: Collection[str | None]) -> str | None:
        """Return the file's digest, which must be one of `digests`. A missing file has None."""
        path = self.folder / name
        if (found := _digest(path) if path.exists() else None) not in digests:
            raise ArchiveError(
                f"{path} is {'not as this store left it' if found else 'missing'}, so the archive "
                "is damaged, or a copy of the store has been pruned to it: restore the archive "
                "that goes with this store, and take out any file of your own."
            )
        return found

    def read(self, name: str) -> Iterator[Any]:
        """The tables that a file was written from, if there is such a file."""
        if (path := self.folder / name).exists():
            with path.open("rb") as source:
                file = library("pyarrow.parquet").ParquetFile(source)
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group, use_threads=False)

    def write(self, name: str, schema: Any, tables: Tables, ready: Callable[[str], None]) -> None:
        """Replace a file. `ready` is given its digest once it is on disk and has been read back."""
        draft, target = self.folder / _DRAFT, self.folder / name
        try:
            with (
                draft.open("wb") as file,
                library("pyarrow.parquet").ParquetWriter(file, schema, compression="zstd") as out,
            ):
                for table in filter(len, tables()):
                    out.write_table(table)
            disk.sync(draft)
            self._verify(target, tables)
            ready(_digest(draft))
            target.parent.mkdir(exist_ok=True)
            disk.sync(self.folder)
            disk.move(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def _verify(self, target: Path, tables: Tables) -> None:
        pairs = zip(filter(len, tables()), self.read(_DRAFT), strict=True)
        try:
            same = all(wanted.equals(found) for wanted, found in pairs)
        except (ValueError, library("pyarrow").ArrowException):
            same = False
        if not same:
            raise ArchiveError(f"{target} did not read back as it was written: check its disk.")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
