"""The dealer's own record of what it must send and what it has been told: one SQLite file."""

import fcntl
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from gateway.dealer.outcomes import can_retry, read_answer
from gateway.dealer.reports import Report
from gateway.errors import GatewayError
from protocol.iso15022 import MT509

_APPLICATION_ID = int.from_bytes(b"RTDS")
_FORMAT = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE owner (name TEXT NOT NULL);
CREATE TABLE reports (
    id INTEGER PRIMARY KEY,
    reference TEXT NOT NULL UNIQUE,
    payload BLOB NOT NULL,  -- with blanks for the password
    source TEXT NOT NULL,
    line INTEGER NOT NULL,
    from_blotter INTEGER NOT NULL,
    xref TEXT,
    sent INTEGER NOT NULL DEFAULT 0,  -- it may have left
    stored INTEGER NOT NULL DEFAULT 0,  -- the gateway has it on disk
    final INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX unfinished ON reports (id) WHERE NOT final;
CREATE INDEX reports_by_xref ON reports (xref);
CREATE TABLE replies (
    id INTEGER PRIMARY KEY,
    digest BLOB NOT NULL UNIQUE,
    payload BLOB NOT NULL,
    report_id INTEGER,
    shown INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX replies_by_report ON replies (report_id);
CREATE INDEX unshown ON replies (id) WHERE NOT shown;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {_FORMAT};
COMMIT;
"""
_ENTRY = "SELECT id, payload, source, line, from_blotter, sent, stored, final FROM reports"


@dataclass(eq=False)
class Entry:
    id: int
    report: Report
    sent: bool = False
    stored: bool = False
    final: bool = False
    answers: list[MT509] = field(default_factory=list)


@contextmanager
def open_spool(folder: Path, owner: str) -> Iterator["Spool"]:
    """Hold the spool of one account at one gateway, making it if it is new."""
    path = folder / "spool.db"
    with ExitStack() as stack:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            lock = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o600)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        except BlockingIOError:
            raise GatewayError(
                f"Another rtrs-dealer is using the spool {folder}: stop it, or wait for it to end."
            ) from None
        except OSError as error:
            raise GatewayError(
                f"Cannot use the spool {folder} ({error.strerror}): give another with --spool."
            ) from None
        try:
            connection = stack.enter_context(closing(sqlite3.connect(path)))
            _prepare(connection, folder, owner)
            yield Spool(connection)
        except sqlite3.DatabaseError as error:
            raise GatewayError(
                f"Cannot use the spool {folder} ({error}): check its disk, and run this again."
            ) from None


def _prepare(connection: sqlite3.Connection, folder: Path, owner: str) -> None:
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    is_new = not connection.execute("SELECT 1 FROM sqlite_master").fetchall()
    if not is_new and (application, version) != (_APPLICATION_ID, _FORMAT):
        raise GatewayError(
            f"{folder} is not a spool of format {_FORMAT}: upgrade rtrs-gateway, or name another."
        )
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
    )
    if is_new:
        connection.executescript(_SCHEMA)
    with connection:
        # Until something has left or arrived, a mistyped address can still be corrected.
        connection.execute(
            "DELETE FROM owner WHERE NOT EXISTS (SELECT 1 FROM reports WHERE sent)"
            " AND NOT EXISTS (SELECT 1 FROM replies)"
        )
        connection.execute(
            "INSERT INTO owner SELECT ? WHERE NOT EXISTS (SELECT 1 FROM owner)", (owner,)
        )
    [(first,)] = connection.execute("SELECT name FROM owner").fetchall()
    if first != owner:
        raise GatewayError(f"The spool {folder} belongs to {first}: give {owner} its own --spool.")


class Spool:
    """Each method that changes it has reached the disk when it returns."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute

    def add(self, reports: Sequence[Report]) -> list[int]:
        """Keep all of the reports or none, and return their ids. One seen before keeps its id."""
        with self._connection:
            return [self._add(report) for report in reports]

    def _add(self, report: Report) -> int:
        assert report.message is not None
        payload = report.wire()
        place = (report.source, report.line, report.from_blotter)
        self._execute(
            "INSERT OR IGNORE INTO reports (reference, payload, source, line, from_blotter, xref)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            (report.reference, payload, *place, report.message.xref),
        )
        query = "SELECT id, payload FROM reports WHERE reference = ?"
        [(number, kept)] = self._execute(query, (report.reference,)).fetchall()
        if kept != payload:
            raise GatewayError(
                f"{report.place} has the SEME of a different report in the spool: "
                "give it a new one, or use --new-reference."
            )
        answers = self._answers(number)
        if answers and all(map(can_retry, answers)):
            self._execute("UPDATE replies SET report_id = NULL WHERE report_id = ?", (number,))
            self._execute("UPDATE reports SET stored = 0, final = 0 WHERE id = ?", (number,))
        return int(number)

    def entries(self, ids: Iterable[int]) -> list[Entry]:
        """Return these reports and all that are unfinished, in the order that they were added."""
        unfinished = (one for (one,) in self._execute("SELECT id FROM reports WHERE NOT final"))
        entries = []
        for number in sorted({*ids, *unfinished}):
            [row] = self._execute(f"{_ENTRY} WHERE id = ?", (number,)).fetchall()
            report = Report(row[1], row[2], row[3], bool(row[4]))
            sent, stored, final = map(bool, row[5:])
            entries.append(Entry(number, report, sent, stored, final, self._answers(number)))
        return entries

    def _answers(self, report_id: int) -> list[MT509]:
        query = "SELECT payload FROM replies WHERE report_id = ? ORDER BY id"
        payloads = self._execute(query, (report_id,)).fetchall()
        return [answer for (payload,) in payloads if (answer := read_answer(payload))]

    def later_reports(self, entry: Entry) -> set[int]:
        """Return the ids of the reports that followed this one under its X-REF."""
        query = (
            "SELECT id FROM reports WHERE id > ?1"
            " AND xref = (SELECT xref FROM reports WHERE id = ?1)"
        )
        return {number for (number,) in self._execute(query, (entry.id,))}

    def save(self, entries: Iterable[Entry]) -> None:
        with self._connection:
            self._connection.executemany(
                "UPDATE reports SET sent = ?, stored = ?, final = ? WHERE id = ?",
                [(one.sent, one.stored, one.final, one.id) for one in entries],
            )

    def keep(self, payloads: Iterable[bytes]) -> list[tuple[int, MT509]]:
        """Keep each reply once. Return the new answers, each with its report's id."""
        answers = []
        with self._connection:
            for payload in payloads:
                answer, digest = read_answer(payload), sha256(payload).digest()
                self._execute(
                    "INSERT OR IGNORE INTO replies (digest, payload) VALUES (?, ?)",
                    (digest, payload),
                )
                # A reply that came before its report left answers some other use of that SEME.
                query = "SELECT id FROM reports WHERE reference = ? AND sent"
                found = answer and self._execute(query, (answer.related_reference,)).fetchall()
                if answer and found:
                    link = "UPDATE replies SET report_id = ? WHERE digest = ? AND report_id IS NULL"
                    if self._execute(link, (found[0][0], digest)).rowcount:
                        answers.append((found[0][0], answer))
        return answers

    def unshown(self, limit: int) -> list[tuple[int, bytes]]:
        query = "SELECT id, payload FROM replies WHERE NOT shown ORDER BY id LIMIT ?"
        return self._execute(query, (limit,)).fetchall()

    def count_unshown(self) -> int:
        return int(self._execute("SELECT count(*) FROM replies WHERE NOT shown").fetchone()[0])

    def mark_shown(self, reply_id: int) -> None:
        with self._connection:
            self._execute("UPDATE replies SET shown = 1 WHERE id = ?", (reply_id,))

    def mark_answers_shown(self, entries: Iterable[Entry]) -> None:
        with self._connection:
            self._connection.executemany(
                "UPDATE replies SET shown = 1 WHERE report_id = ?", [(one.id,) for one in entries]
            )
