"""A spool's folder: its format, its owner, and the locks by which commands share it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from feedhandler.support import damage
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.checksum_file import ChecksumFile
from feedhandler.support.disk import sync_upwards
from feedhandler.support.locks import Lock
from feedhandler.support.sqlite_library import (
    connect,
    format_of,
    make_durable,
    migrate,
    require_sqlite,
)
from gateway.base.errors import GatewayError
from gateway.dealer.addresses import Owner
from gateway.dealer.spool import Spool
from gateway.reporting.overlay_state import scratch_database

_APPLICATION_ID = int.from_bytes(b"RTDS")
_BUSY_SECONDS = 60
_CLOSING_SECONDS = 1
# Until something has left or arrived, a mistyped address can be corrected.
_HAS_HISTORY = (
    "SELECT EXISTS (SELECT 1 FROM reports WHERE sent) OR EXISTS (SELECT 1 FROM replies)"
    " OR EXISTS (SELECT 1 FROM receipts) OR (SELECT traded_on FROM forgotten) != ''"
)

# `user_version` counts those applied. Append one to change the format.
MIGRATIONS = (
    """
CREATE TABLE owner (name TEXT NOT NULL);
CREATE TABLE reports (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    reference TEXT NOT NULL UNIQUE,
    payload BLOB NOT NULL,  -- with blanks for the password
    source TEXT NOT NULL,
    line INTEGER NOT NULL,
    from_blotter INTEGER NOT NULL,
    xref TEXT,
    sent INTEGER NOT NULL DEFAULT 0,  -- it may have left
    stored INTEGER NOT NULL DEFAULT 0,  -- the gateway has it on disk
    final INTEGER NOT NULL DEFAULT 0,
    told_on TEXT,  -- the day on which its final outcome was first given
    -- The rest is TRACE's alone.
    day TEXT,  -- the only one on which it may be sent. A blotter's row takes the day that it leaves
    message BLOB,  -- as it left
    clue TEXT,
    echo BLOB,
    afresh INTEGER NOT NULL DEFAULT 0,
    withheld TEXT
);
CREATE INDEX reports_by_clue ON reports (clue) WHERE clue IS NOT NULL;
CREATE INDEX reports_by_echo ON reports (echo) WHERE echo IS NOT NULL;
CREATE INDEX reports_by_day ON reports (told_on);
CREATE INDEX reports_by_xref ON reports (xref);
CREATE TABLE replies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    digest BLOB NOT NULL UNIQUE,
    payload BLOB NOT NULL,
    report_id INTEGER,
    shown_on TEXT
);
CREATE INDEX replies_by_report ON replies (report_id, shown_on);
CREATE INDEX unshown ON replies (id) WHERE shown_on IS NULL;
CREATE TABLE site_clock (lead_seconds REAL NOT NULL);
CREATE TABLE receipts (  -- what is left of a pruned report
    digest BLOB PRIMARY KEY,
    status TEXT NOT NULL,
    codes TEXT NOT NULL,
    control_number TEXT,
    traded_on TEXT NOT NULL,
    dated TEXT NOT NULL  -- the later of that day and the day of its outcome
) WITHOUT ROWID;
CREATE INDEX receipts_by_day ON receipts (dated);
CREATE TABLE forgotten (traded_on TEXT NOT NULL);  -- the latest of any receipt that is gone
INSERT INTO forgotten VALUES ('');
CREATE TABLE sequences (day TEXT PRIMARY KEY, last INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE notifications (
    id INTEGER PRIMARY KEY,
    digest BLOB NOT NULL UNIQUE,
    payload BLOB NOT NULL,
    control_number TEXT,  -- of the trade that it gives
    ends TEXT,  -- the one that it cancels or replaces
    reference TEXT,  -- if the firm reported the trade
    reverses TEXT,
    entered_on TEXT,
    kept_on TEXT NOT NULL
);
CREATE INDEX notifications_by_number ON notifications (control_number);
CREATE INDEX notifications_by_end ON notifications (ends) WHERE ends IS NOT NULL;
CREATE INDEX notifications_by_reference ON notifications (reference) WHERE reference IS NOT NULL;
CREATE INDEX notifications_by_reversal ON notifications (reverses) WHERE reverses IS NOT NULL;
CREATE INDEX notifications_by_day ON notifications (kept_on);
""",
    """
ALTER TABLE reports RENAME TO old_reports;
CREATE TABLE reports (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    reference TEXT NOT NULL UNIQUE,
    payload BLOB NOT NULL,  -- with blanks for the password
    source TEXT NOT NULL,
    line INTEGER NOT NULL,
    from_blotter INTEGER NOT NULL,
    xref TEXT,
    told_on TEXT,  -- the day on which its final outcome was first given
    -- These six are TRACE's alone.
    day TEXT,  -- the only one on which it may be sent. A blotter's row takes the day that it leaves
    message BLOB,  -- as it left
    clue TEXT,
    echo BLOB,
    afresh INTEGER NOT NULL DEFAULT 0,
    withheld TEXT,
    state TEXT NOT NULL DEFAULT 'queued',
    sent INTEGER AS (state NOT IN ('queued', 'withheld')),
    final INTEGER AS (state IN ('final', 'withheld', 'in doubt')),
    read_at REAL,  -- Unix time, by the host's clock
    sent_at REAL,
    acknowledged_at REAL,
    answered_at REAL,
    due TEXT,  -- a new trade's deadline, in Eastern time
    forwarded INTEGER NOT NULL DEFAULT 0,  -- its reference may then have a second line
    copied INTEGER NOT NULL DEFAULT 0  -- it has left twice, for a system that knows no resend
);
INSERT INTO sqlite_sequence SELECT 'reports', seq FROM sqlite_sequence WHERE name = 'old_reports';
INSERT INTO reports SELECT
    id, reference, payload, source, line, from_blotter, xref, told_on,
    day, message, clue, echo, afresh, iif(final, withheld, NULL),
    CASE
        WHEN final AND NOT sent THEN 'withheld'
        WHEN final THEN iif(withheld IS NULL, 'final', 'in doubt')
        WHEN NOT sent THEN 'queued'
        ELSE iif(stored, 'acknowledged', 'sent')
    END,
    NULL, NULL, NULL, NULL, NULL, 0, 0
FROM old_reports;
DROP TABLE old_reports;
CREATE INDEX reports_by_clue ON reports (clue) WHERE clue IS NOT NULL;
CREATE INDEX reports_by_echo ON reports (echo) WHERE echo IS NOT NULL;
CREATE INDEX reports_by_day ON reports (told_on);
CREATE INDEX reports_by_xref ON reports (xref);
CREATE INDEX unfinished ON reports (state, due, read_at) WHERE state != 'final';
-- A receipt keeps its place in its trade's history, and its times.
ALTER TABLE receipts ADD reference TEXT;
ALTER TABLE receipts ADD position INTEGER;
ALTER TABLE receipts ADD xref TEXT;
ALTER TABLE receipts ADD scope TEXT;
ALTER TABLE receipts ADD terms BLOB;
ALTER TABLE receipts ADD effect TEXT;
ALTER TABLE receipts ADD day TEXT;
ALTER TABLE receipts ADD source TEXT;
ALTER TABLE receipts ADD line INTEGER;
ALTER TABLE receipts ADD read_at REAL;
ALTER TABLE receipts ADD sent_at REAL;
ALTER TABLE receipts ADD acknowledged_at REAL;
ALTER TABLE receipts ADD answered_at REAL;
CREATE INDEX receipts_by_xref ON receipts (xref);
CREATE TABLE pruned_reports (
    id INTEGER PRIMARY KEY,
    xref TEXT,
    traded TEXT,
    links TEXT,  -- every X-REF that it names, one on a line, if there is more than its own
    is_faulty INTEGER NOT NULL,
    is_reversal INTEGER NOT NULL,
    is_side INTEGER NOT NULL,  -- it went to RTTM
    dated TEXT NOT NULL,  -- as its receipt is
    content BLOB NOT NULL  -- its row and its replies, compressed
);
CREATE INDEX pruned_by_xref ON pruned_reports (xref);
CREATE INDEX pruned_by_time ON pruned_reports (traded);
CREATE INDEX pruned_by_day ON pruned_reports (dated);
CREATE INDEX pruned_links ON pruned_reports (id) WHERE links IS NOT NULL;
CREATE INDEX pruned_faults ON pruned_reports (id) WHERE is_faulty;
CREATE INDEX pruned_reversals ON pruned_reports (id) WHERE is_reversal;
CREATE INDEX pruned_sides ON pruned_reports (xref) WHERE is_side;
CREATE TABLE pruned_advices (
    id INTEGER PRIMARY KEY,
    xref TEXT NOT NULL,
    is_match INTEGER NOT NULL,
    dated TEXT NOT NULL,
    content BLOB NOT NULL
);
CREATE INDEX pruned_advices_by_xref ON pruned_advices (xref, is_match);
CREATE INDEX pruned_advices_by_day ON pruned_advices (dated);
ALTER TABLE notifications ADD is_ended INTEGER NOT NULL DEFAULT 0;
UPDATE notifications SET is_ended = 1 WHERE control_number IN (SELECT ends FROM notifications);
DROP INDEX notifications_by_reference;
CREATE INDEX notifications_by_reference ON notifications (reference, is_ended)
    WHERE reference IS NOT NULL;
"""
    + damage.COMMITS_TABLE,
)


class SharedSpool(Spool):
    """One sender and one `replies` may use it at once, each holding its own lock.

    A sender that also holds `all_day` sends whatever other commands add.
    """

    def __init__(
        self,
        connection: sqlite3.Connection,
        writer: Lock,
        sender: Lock,
        follower: Lock,
        all_day: Lock,
    ) -> None:
        super().__init__(connection)
        self._writer = writer
        self.sender = sender
        self.follower = follower
        self.all_day = all_day

    @contextmanager
    def _new_transaction(self) -> Iterator[None]:
        """Keep other commands out until the commit's checkpoint, if it makes one, has ended.

        SQLite frees its own lock before that. Until 3.51.3 it can lose pages if another process
        then commits.
        """
        if not self._writer.take(_BUSY_SECONDS):
            raise GatewayError(
                f"Another command has been writing to the spool for {_BUSY_SECONDS} "
                "seconds: let it go on or end it, and run this again."
            )
        try:
            with super()._new_transaction():
                yield
        finally:
            self._writer.release()


class Summary(NamedTuple):
    folder: Path
    owner: Owner
    is_bound: bool  # to its site: something has left or arrived, or a command is using it
    has_reports: bool


@contextmanager
def open_spool(folder: Path, owner: str, *, moving: bool = False) -> Iterator[SharedSpool]:
    """Open the spool of one account at one site, making it if it is new.

    With `moving`, the owner's addresses replace those that it has.
    """
    with _opened(folder, damage.CHECKED_AT_START_BYTES) as (connection, writer, sender, follower):
        _migrate(connection, folder)
        connection.keep_checksums(folder / "spool.db")
        was = _summary(connection, folder, sender, follower)
        if moving and (sender.is_held_elsewhere() or follower.is_held_elsewhere()):
            raise GatewayError(f"Another command is using the spool {folder}: end it first.")
        claimed = _claim(was, Owner.parse(owner), moving)
        if not was or claimed != was.owner:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                connection.execute("DELETE FROM owner")
                connection.execute("INSERT INTO owner (name) VALUES (?)", (str(claimed),))
        writer.release()
        try:
            with Lock(folder / "all-day.lock") as all_day:
                yield SharedSpool(connection, writer, sender, follower, all_day)
        finally:
            writer.take(_CLOSING_SECONDS)  # for the checkpoint that closing makes


def summary_of(folder: Path) -> Summary | None:
    """Look at a spool, if there is one, and leave it in its format."""
    if not os.path.exists(folder / "spool.db"):  # noqa: PTH110, as Path.exists can raise
        return None
    with _opened(folder, damage.SMALL_BYTES) as (connection, _, sender, follower):
        return (
            _summary(connection, folder, sender, follower) if _format(connection, folder) else None
        )


@contextmanager
def _opened(
    folder: Path, checked_bytes: float
) -> Iterator[tuple[CheckedConnection, Lock, Lock, Lock]]:
    """Give the locks of the writer, which is held, the sender and the follower."""
    require_sqlite(GatewayError)
    path = folder / "spool.db"
    with ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            writer, sender, follower = (
                stack.enter_context(Lock(folder / f"{role}.lock"))
                for role in ("open", "submit", "replies")
            )
            writer.wait()
            # Closing any descriptor of the file would drop the locks of a connection to it.
            if not path.exists():
                _require_not_lost(folder)
                sync_upwards(folder)  # SQLite does as much for the files in it
                path.touch(0o600)
        except OSError as error:
            raise GatewayError(
                f"Cannot use the spool {folder} ({error.strerror}): give another with --spool."
            ) from None
        try:
            damage.check_before_writing(path, checked_bytes)
            connection = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level="IMMEDIATE", factory=CheckedConnection
            )
            yield stack.enter_context(closing(connection)), writer, sender, follower
        except sqlite3.DatabaseError as error:
            raise unusable(folder, error) from None


def _require_not_lost(folder: Path) -> None:
    if ChecksumFile(folder / "spool.db").path.exists():
        raise unusable(folder, damage.Damaged("it is missing"))


def unusable(folder: Path, error: sqlite3.DatabaseError) -> GatewayError:
    if damage.is_damage(error):
        return GatewayError(
            f"Cannot use the spool {folder}, since spool.db is damaged ({error}): move the folder "
            "away, or for a forwarding site restore a backup. Then submit again only files that "
            "you first sent to a gateway in the last seven days, or for TRACE today, which it "
            "knows as resends. Look any other trade up before you report it again."
        )
    return GatewayError(
        f"Cannot use the spool {folder} ({error}): check its disk, and run this again."
    )


def require_spool(folder: Path) -> None:
    if not (folder / "spool.db").is_file():
        _require_not_lost(folder)
        raise GatewayError(f"There is no spool in {folder}: name the folder that holds spool.db.")


@contextmanager
def read_spool(folder: Path) -> Iterator[sqlite3.Connection]:
    """Give one snapshot, and take no lock. One of an earlier format is read from a copy."""
    require_sqlite(GatewayError)
    require_spool(folder)
    try:
        with ExitStack() as stack:
            damage.check_before_opening(path := folder / "spool.db")
            connection = opened = stack.enter_context(
                closing(connect(path, "ro", timeout=_BUSY_SECONDS))
            )
            damage.check(connection, path, damage.SMALL_BYTES)
            if _format(connection, folder) < len(MIGRATIONS):
                opened.backup(connection := stack.enter_context(closing(scratch_database())))
                migrate(connection, _APPLICATION_ID, MIGRATIONS)
            connection.execute("BEGIN")
            yield connection
    except sqlite3.DatabaseError as error:
        raise unusable(folder, error) from None


@contextmanager
def temp_spool() -> Iterator[Spool]:
    """For the offline check, which leaves nothing behind."""
    with closing(scratch_database()) as connection:
        connection.executescript(";".join(MIGRATIONS))
        yield Spool(connection)


def _format(connection: sqlite3.Connection, folder: Path) -> int:
    if (version := format_of(connection, _APPLICATION_ID)) is None:
        raise GatewayError(f"{folder} is not a spool: name another folder with --spool.")
    if version > len(MIGRATIONS):
        raise GatewayError(
            f"The spool {folder} has format {version}, from a later release: upgrade rtrs-gateway."
        )
    return version


def _migrate(connection: sqlite3.Connection, folder: Path) -> None:
    _format(connection, folder)
    make_durable(connection)
    migrate(connection, _APPLICATION_ID, MIGRATIONS)


def _summary(connection: sqlite3.Connection, folder: Path, *roles: Lock) -> Summary | None:
    """The query must suit every format."""
    query = f"SELECT name, ({_HAS_HISTORY}), EXISTS (SELECT 1 FROM reports) FROM owner"
    for name, has_history, has_reports in connection.execute(query).fetchall():
        is_bound = bool(has_history) or any(role.is_held_elsewhere() for role in roles)
        return Summary(folder, Owner.parse(name), is_bound, bool(has_reports))
    return None


def _claim(was: Summary | None, owner: Owner, moving: bool) -> Owner:
    if not was or not was.is_bound or (moving and was.owner.user == owner.user):
        return owner
    if was.owner.shares_an_address_with(owner):
        return was.owner.joined_with(owner)
    cure = f"give {owner} its own --spool"
    if was.owner.user == owner.user:
        cure += ", or if that is the same site, run `rtrs-dealer move`"
    raise GatewayError(f"The spool {was.folder} belongs to {was.owner}: {cure}.")
