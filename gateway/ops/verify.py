"""Checks a site from one snapshot of its store, whether or not its gateway is running."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from gateway.core.records import File
from gateway.files.builder import content, file_name
from gateway.ops.archive import check_archive
from gateway.ops.spools import check_spools
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.checks import check_store
from gateway.store.journal import archive_files
from protocol.feed import FeedError


def verify_site(site: Site, warn: Callable[[str], None] = lambda _: None) -> Iterator[str]:
    """Yield each finding."""
    # Listed first: a file is built after its commit, so the snapshot knows of all of these.
    paths = sorted(path for path in site.files.glob("[!.]*") if not path.is_dir())
    with closing(database.open_for_reading(site.store_file, checked_bytes=0)) as store:
        try:
            if not database.check_pages(store, site.store_file):
                warn(
                    "The store has no checksums of its present state, so an altered page may have "
                    "passed: `serve` makes them."
                )
        except sqlite3.DatabaseError as error:
            yield f"store: {error}"
        store.execute("BEGIN")
        yield from check_store(store)
        files, archived = _produced(store), []
        with suppress(sqlite3.DatabaseError):  # which has been found already
            archived = archive_files(store)
        for path in paths:
            with suppress(FileNotFoundError):  # it has expired meanwhile
                if fault := _fault(store, path, files.get(path.name)):
                    yield f"{path}: {fault}"
    yield from check_archive(archived)  # after the snapshot, since it may take long
    yield from check_spools(site)


def _produced(store: sqlite3.Connection) -> dict[str, File]:
    """Leave out what cannot be read, which has been found already."""
    files = {}
    with suppress(sqlite3.DatabaseError):
        for (body,) in store.execute("SELECT CAST(body AS BLOB) FROM files"):
            with suppress(msgspec.DecodeError, UnicodeError):
                file = msgspec.json.decode(body, type=File)
                files[file_name(file.kind, file.day)] = file
    return files


def _fault(store: sqlite3.Connection, path: Path, file: File | None) -> str | None:
    if file is None:
        return "the store has produced no such file" if path.exists() else None
    with path.open("rb") as saved:
        number = 0
        try:
            for number, line in enumerate(content(store, file), 1):
                if (found := saved.read(len(line))) != line:
                    return f"line {number} {'differs from the feed log' if found else 'is missing'}"
        except (sqlite3.DatabaseError, FeedError, TypeError, ValueError) as error:
            return f"the feed log cannot give it ({error})"
        return f"it should end after line {number}" if saved.read(1) else None
