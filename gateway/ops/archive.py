"""Moves old journal entries and replies out of a site's store.

A file is written, synced and compared with the store. Then the store records it, and only then do
its rows go. So a kill leaves a row in both places, or a file that nothing names, and never a row
in neither. Each run ends by removing whatever is in both.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from pathlib import Path
from sqlite3 import Connection

from msgspec.structs import replace

from feedhandler.support import disk
from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of, wall_time
from gateway.core.inputs import Command, MoveArchive, RemoveArchived
from gateway.core.records import ArchiveFile
from gateway.core.state import Counter
from gateway.ops.archive_writing import PATTERN, write_file
from gateway.store import journal
from gateway.store.archive_file import ArchiveUnreadable, fault_of
from gateway.store.archiving import ADVICE_CAN_GO, ENTRY_CAN_GO
from gateway.store.state import ERRORS_READ, LAST_ID, counter

_FILE_ENTRIES = 100_000  # which bounds the input that records a file
_STEP_ROWS = 50  # removed by one input, behind which a report may wait

# The first entry that is still needed for each reason, and so where archiving stops.
_NEEDED = (
    ("it waits for the next Open", "SELECT min(id) FROM journal WHERE outcome = 'pended'"),
    (
        "a resend of it must be recognised for seven days of the site's time",
        "SELECT min(journal_id) FROM remembered WHERE expires_at >"
        f" (SELECT value FROM counters WHERE name = '{Counter.TIME}')",
    ),
    (
        "the next Close reads its replies for the compliance figures",
        "SELECT min(journal_id) FROM replies NOT INDEXED WHERE id >"
        f" coalesce((SELECT value FROM counters WHERE name = '{ERRORS_READ}'), 0)",
    ),
)


@dataclass(slots=True)
class Archived:
    files: list[ArchiveFile] = field(default_factory=list)  # the new ones
    entries: int = 0  # that left the store
    advices: int = 0
    notes: list[str] = field(default_factory=list)  # on what stays, and why


def archive(
    store: Connection, run: Callable[[Command], object], before: date, folder: Path
) -> Archived:
    """`store` reads the site, and `run` gives its sequencer a command."""
    _refuse_other_modes(store)
    run(RemoveArchived([], []))  # a standby refuses this, before a file is written
    folder = folder.resolve()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    disk.sync_upwards(folder)
    done = Archived()
    with Lock(folder / ".lock") as lock:
        if not lock.take():
            raise GatewayError(f"Another `archive` is writing to {folder}: wait for it to end.")
        earlier = [_find(one, folder, run, done) for one in journal.archive_files(store)]
        last_entry = earlier[-1].last_entry if earlier else 0
        last_reply = earlier[-1].last_reply if earlier else 0
        for entries in _by_day(store, last_entry + 1, _end(store, before, done)):
            written = write_file(store, entries, last_reply, folder)
            run(written)
            done.files.append(written.file)
            _remove(store, run, written.file, last_reply, done)
            last_reply = written.file.last_reply
        for file, after_reply in zip(
            earlier, [0, *(one.last_reply for one in earlier)], strict=False
        ):
            _remove(store, run, file, after_reply, done)
        known = {Path(file.path).name for file in (*earlier, *done.files)}
        if others := sorted(one.name for one in folder.glob(PATTERN) if one.name not in known):
            done.notes.append(
                f"{folder} also has files that this store does not use ({len(others):,}, such as "
                f"{others[0]}): another site's, a restored one's, or a killed run's."
            )
    return done


def _refuse_other_modes(store: Connection) -> None:
    if counter(store, Counter.RELAY):
        raise GatewayError("A relay has no journal to archive: files.keep_days bounds its store.")
    if counter(store, Counter.FORWARDING):
        raise GatewayError(
            "A forwarding site has no journal to archive: its reports are in its spools."
        )


def _find(
    file: ArchiveFile, folder: Path, run: Callable[[Command], object], done: Archived
) -> ArchiveFile:
    """Take a good copy in `folder` for the file's new place. Only `verify` reads every file."""
    recorded = Path(file.path)
    here = folder / recorded.name
    if here != recorded and not fault_of(here, file.sha256):
        for one in (here, folder):
            disk.sync(one)
        run(MoveArchive(str(here), file.sha256))
        return replace(file, path=str(here))
    with suppress(OSError):
        if recorded.stat().st_size == file.size:
            return file
    fault = f"The archive file {recorded} is needed, but {fault_of(recorded, file.sha256)}"
    if here == recorded:  # its disk may not be mounted
        raise GatewayError(f"{fault}: put a good copy there, or give --to another folder.")
    done.notes.append(f"{fault}.")
    return file


def _end(store: Connection, before: date, done: Archived) -> int:
    """Return the id of the first entry that is not to be archived."""
    wanted = end = journal.ids_between(store, None, instant_of(before, time())).stop
    why = ""
    for reason, query in _NEEDED:
        (first,) = store.execute(query).fetchone()
        if first and first < end:
            end, why = first, reason
    if why:
        received = wall_time(journal.read_entry(store, end).received_at)
        done.notes.append(
            f"Left {wanted - end:,} of the entries before {before}, from that of {received} on: "
            f"{why}."
        )
    return end


def _by_day(store: Connection, start: int, end: int) -> Iterator[range]:
    while start < end:
        day = wall_time(journal.read_entry(store, start).received_at).date()
        stop = journal.ids_between(store, None, instant_of(day + timedelta(days=1), time())).stop
        # The host's clock may have been set back over a midnight.
        stop = min(max(stop, start + 1), start + _FILE_ENTRIES, end)
        yield range(start, stop)
        start = stop


def _remove(
    store: Connection,
    run: Callable[[Command], object],
    file: ArchiveFile,
    after_reply: int,
    done: Archived,
) -> None:
    is_checked = False
    for step in _steps(store, file, after_reply):
        if not is_checked and (fault := fault_of(Path(file.path), file.sha256)):
            raise ArchiveUnreadable(Path(file.path), fault)
        is_checked = True
        run(step)
        done.entries += len(step.journal_ids)
        done.advices += len(step.reply_ids)


def _steps(store: Connection, file: ArchiveFile, after_reply: int) -> Iterator[RemoveArchived]:
    def pages(table: str, test: str, after: int, last: int) -> Iterator[list[int]]:
        query = f"SELECT id FROM {table} WHERE id > ? AND id <= ? AND {test} ORDER BY id LIMIT ?"
        while ids := [row[0] for row in store.execute(query, (after, last, _STEP_ROWS))]:
            yield ids
            after = ids[-1]

    for ids in pages("journal", ENTRY_CAN_GO, file.first_entry - 1, file.last_entry):
        yield RemoveArchived(ids, [])
    for ids in pages("replies", ADVICE_CAN_GO, after_reply, file.last_reply):
        yield RemoveArchived([], ids)


def notes_on_rest(store: Connection) -> Iterator[str]:
    """Say which old rows are still in the store, and why."""
    query = "SELECT count(form), count(*) - count(form) FROM journal WHERE id <= ?"
    from_portal, unread = store.execute(query, (journal.last_archived(store),)).fetchone()
    query = "SELECT count(*) FROM replies WHERE id <= ? AND +journal_id IS NULL"
    last_reply = counter(store, Counter.ARCHIVED_REPLY)
    (advices,) = store.execute(query, (last_reply,)).fetchone()
    for count, what in (
        (unread, "entries whose replies still wait in a queue. A later run removes them"),
        (advices, "advices that still wait in a queue. A later run removes them"),
        (from_portal, "reports from the portal, which shows their receipts"),
    ):
        if count:
            yield f"The store keeps its copy of {count:,} {what}."
    (later,) = store.execute(
        "SELECT count(*) FROM replies WHERE id > ?1 AND id < coalesce((SELECT id FROM replies"
        " NOT INDEXED WHERE id > ?1 AND journal_id IS NOT NULL ORDER BY id LIMIT 1), ?2)",
        (last_reply, LAST_ID),
    ).fetchone()
    if last_reply and later:
        yield f"Left {later:,} advices sent after the last archived report: they go with the next."


def check_archive(files: list[ArchiveFile]) -> Iterator[str]:
    for file in files:
        if fault := fault_of(Path(file.path), file.sha256):
            yield f"archive file {file.path}: {fault}"


def archive_needed(store: Connection) -> str | None:
    """Name the files that a store needs, which a backup does not hold."""
    if not (files := journal.archive_files(store)):
        return None
    paths = [Path(file.path) for file in files]
    folders = ", ".join(dict.fromkeys(str(path.parent) for path in paths))
    missing = sum(not os.path.isfile(path) for path in paths)  # noqa: PTH113  (never raises)
    lack = f" Missing there now: {missing:,}, which `verify` names." if missing else ""
    return (
        f"Its older history is not in the backup, but in the archive files in {folders} "
        f"({len(files):,} in all): keep a copy of those too.{lack}"
    )
