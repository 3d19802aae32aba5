"""A PostgreSQL table with one row for each trade that stands.

Every write is one transaction, which takes a lock, checks the position and moves it. A snapshot
over an existing table changes rows in place: TRUNCATE would show some readers an empty table, and
swapping in a new one would lose the views, grants and indexes that its owner has added.
"""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from operator import itemgetter
from typing import Any

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.sql import Identifier

from feedhandler.sinks.sink import (
    ANSWER_SECONDS,
    Credentials,
    Overtaken,
    Packed,
    Position,
    SinkError,
    Unreachable,
)
from feedhandler.sinks.watchdog import Watchdog
from feedhandler.store.arrow import COLUMNS
from feedhandler.store.reader import Change
from feedhandler.store.schema import pack
from feedhandler.support.passwords import password_in
from protocol.feed import Trade, TransactionType

log = logging.getLogger("feedhandler")

_Row = tuple[Any, ...]

# `numeric` has no scale, because PostgreSQL would round to one in silence.
_TYPES = {
    "text": "text",
    "date": "date",
    "time": "time without time zone",
    "flag": "boolean",
    "rate": "numeric",
    "money": "numeric",
}
_SHAPE = [f"{name} {_TYPES[kind]}" for name, kind in COLUMNS.items()]
_FIELDS = [*(name.strip("_") for name in Trade.__struct_fields__), "par_masked"]
_PAR = _FIELDS.index("par")
_in_column_order = itemgetter(*map(_FIELDS.index, COLUMNS))
_decode = msgspec.json.Decoder().decode

_POSITIONS = "rtrs_positions"
_LONGEST_NAME_BYTES = 63
_LOCK = "SELECT pg_advisory_xact_lock(hashtext('rtrs-feed publish'), hashtext($1))"
# Without these, a host that has vanished holds a publisher for a quarter of an hour or more.
_TIMEOUTS = {"keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
_INDEXED_A_SECOND = 10_000  # rows, by the slowest server
_MISFITS = (psycopg.DataError, psycopg.IntegrityError, psycopg.errors.RaiseException)


def _row(fields: bytes) -> _Row:
    values = _decode(fields)
    values.append(values[_PAR] is None)
    row: _Row = _in_column_order(values)
    if b"\\u0000" in fields and any("\0" in str(value) for value in row):
        log.warning("trade %s has a NUL, which PostgreSQL cannot hold: it is a space there", row[0])
        return tuple(each.replace("\0", " ") if isinstance(each, str) else each for each in row)
    return row


def _cause(error: psycopg.Error) -> str:
    return " ".join((error.diag.message_primary or str(error)).split()).rstrip(".")


class PostgresqlSink:
    def __init__(
        self, url: str, table: str, credentials: Credentials, answer_seconds: float = ANSWER_SECONDS
    ) -> None:
        """Raises `ValueError` for a URL or a name that cannot be used."""
        try:
            self._settings: dict[str, Any] = conninfo_to_dict(url)
        except psycopg.Error:  # its text repeats the URL
            raise ValueError(
                "--to is not a URL that PostgreSQL reads: write postgresql://USER@HOST/DATABASE."
            ) from None
        *schema, name = parts = table.split(".", 1)
        if name == _POSITIONS or not all(
            0 < len(part.encode()) <= _LONGEST_NAME_BYTES for part in parts
        ):
            raise ValueError(
                f"--table must be NAME or SCHEMA.NAME, each of 1 to {_LONGEST_NAME_BYTES} bytes, "
                f"and not {_POSITIONS}."
            )
        self._bare_name, self._table = name, Identifier(*parts).as_string()
        self._positions = Identifier(*schema, _POSITIONS).as_string()
        self.name = f"the table {self._table} at {url.partition('?')[0]}"
        self._credentials, self._answer_seconds = credentials, answer_seconds
        self._connection: psycopg.Connection[_Row] | None = None
        self._seen: _Row | None = None
        self._writing: list[_Row] = []

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._watchdog.close()
        self._connection = None

    def position(self, resync: bool) -> Position | None:
        with self._transaction():
            self._seen = self._read()
        if self._seen is None or resync:
            return None
        *position, emptied = self._seen
        if emptied:
            raise SinkError(f"Something else has emptied {self.name}: add --resync to fill it.")
        return Position(*position)

    def begin(self, at: Position, pruned_before: date | None) -> bool:
        with self._transaction() as database:
            older = f"SELECT 1 FROM {self._table} WHERE trade_date < $1 LIMIT 1"
            if self._seen and pruned_before and database.execute(older, [pruned_before]).fetchone():
                raise SinkError(
                    f"A resync would delete the trades before {pruned_before} from {self.name}, "
                    "since the store has pruned them: move those rows to another table first, or "
                    "choose another --table."
                )
            database.execute(_LOCK, [_POSITIONS])
            if not self._exists(self._positions):
                # A regclass follows a rename and a dump, but not a new table of the same name.
                database.execute(
                    f"""CREATE TABLE {self._positions} (
                        published regclass PRIMARY KEY, store_id text NOT NULL,
                        cursor bigint NOT NULL, stamp text NOT NULL, has_rows boolean NOT NULL,
                        updated_at timestamptz NOT NULL)"""
                )
        return False

    def load(self, at: Position, batches: Iterable[list[Packed]]) -> None:
        batches = self._timed(batches)
        with self._moving_to(at) as database:
            if self._seen is None:
                self._create()
                for batch in batches:
                    self._writing = [_row(fields) for fields, _ in batch]
                    with database.cursor().copy(f"COPY {self._table} FROM STDIN") as copy:
                        for row in self._writing:
                            copy.write_row(row)
                self._add_key()
                return
            last, delete = "", f"DELETE FROM {self._table} WHERE control_number > $1"
            for batch in batches:
                rows = [_row(fields) for fields, _ in batch]
                database.execute(
                    f"{delete} AND control_number <= $2 AND control_number <> ALL($3)",
                    [last, rows[-1][0], [row[0] for row in rows]],
                    prepare=False,  # only a plan made for these values hashes the list
                )
                self._upsert(rows)
                last = rows[-1][0]
            database.execute(delete, [last])

    def apply(self, changes: list[tuple[Change, Position]]) -> None:
        trades = {each.trade.control_number: each.trade for each, _ in changes if not each.stale}
        gone = {
            key for key, each in trades.items() if each.transaction_type is TransactionType.CANCEL
        }
        rows = [_row(pack(each)[0].encode()) for key, each in trades.items() if key not in gone]
        with self._moving_to(changes[-1][1]) as database:
            database.execute(
                f"DELETE FROM {self._table} WHERE control_number = ANY($1)", [list(gone)]
            )
            self._upsert(rows)

    def _timed(self, batches: Iterable[list[Packed]]) -> Iterator[list[Packed]]:
        """Give each batch its own time, which leaves out the store's, and the key more."""
        rows = 0
        self._watchdog.stop()
        for batch in batches:
            self._watchdog.start(self._answer_seconds)
            yield batch
            self._watchdog.stop()
            rows += len(batch)
        self._watchdog.start(self._answer_seconds + rows // _INDEXED_A_SECOND)

    @property
    def _database(self) -> psycopg.Connection[_Row]:
        if self._connection is None:
            files = self._credentials
            given = {
                "password": files.password_file and password_in(files.password_file),
                "sslmode": files.ca and "verify-full",
                "sslrootcert": files.ca,
                "sslcert": files.certificate,
                "sslkey": files.key or files.certificate,
                "client_encoding": "UTF8",
            }
            settings: dict[str, Any] = {
                "fallback_application_name": "rtrs-feed publish",
                "connect_timeout": os.environ.get("PGCONNECT_TIMEOUT", 10),
                **_TIMEOUTS,
                **self._settings,
                **{key: str(value) for key, value in given.items() if value},
            }
            # Raw, so that a % in a table's name is not taken for a parameter.
            self._connection = psycopg.connect(
                autocommit=True, cursor_factory=psycopg.RawCursor, **settings
            )
            self._watchdog = Watchdog(self._connection.fileno())
            # The position must be read as it is after the wait for the lock.
            self._connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        return self._connection

    @contextmanager
    def _transaction(self) -> Iterator[psycopg.Connection[_Row]]:
        self._writing = []
        try:
            database = self._database
            self._watchdog.start(self._answer_seconds)
            try:
                with database.transaction():
                    # So that a publisher which has frozen cannot keep the lock from another, and
                    # one that has given up leaves no session waiting for a lock.
                    database.execute(
                        "SET LOCAL idle_in_transaction_session_timeout = '5min';"
                        f" SET LOCAL lock_timeout = {math.ceil(self._answer_seconds * 1000 / 2)}"
                    )
                    database.execute(_LOCK, [self._bare_name])
                    yield database
            except _MISFITS:
                self._name_misfit(self._writing)
                raise
            finally:
                self._watchdog.stop()
        except psycopg.errors.LockNotAvailable:
            raise Unreachable("another session holds a lock that it needs: see pg_locks") from None
        except psycopg.Error as error:
            if self._connection and (waited := self._watchdog.expired_after):
                raise Unreachable(f"no answer in {waited:g} s, which --timeout sets") from None
            if isinstance(error, psycopg.OperationalError) or (
                self._connection and self._connection.broken
            ):
                raise Unreachable(_cause(error)) from None
            raise SinkError(
                f"PostgreSQL refuses to write {self.name} ({_cause(error)}): put that right "
                "there, or choose another --table."
            ) from None

    @contextmanager
    def _moving_to(self, at: Position) -> Iterator[psycopg.Connection[_Row]]:
        with self._transaction() as database:
            if self._read() != self._seen:
                raise Overtaken
            yield database
            database.execute(
                f"""INSERT INTO {self._positions} VALUES (
                    to_regclass($1), $2, $3, $4, {self._has_rows}, clock_timestamp()
                ) ON CONFLICT (published) DO UPDATE SET
                    (published, store_id, cursor, stamp, has_rows, updated_at) = ROW(excluded.*)""",
                [self._table, at.store_id, at.cursor, at.stamp],
            )
        self._seen = (at.store_id, at.cursor, at.stamp, False)

    @property
    def _has_rows(self) -> str:
        return f"(SELECT max(control_number) IS NOT NULL FROM {self._table})"

    def _exists(self, table: str) -> bool:
        return self._database.execute("SELECT to_regclass($1)", [table]).fetchone() != (None,)

    def _read(self) -> _Row | None:
        """The position, and whether the table has been emptied since. None if there is no table."""
        if not self._exists(self._table):
            return None
        execute, table = self._database.execute, [self._table]
        ours = f"FROM {self._positions} WHERE published = to_regclass($1)"
        if not (self._exists(self._positions) and execute(f"SELECT 1 {ours}", table).fetchone()):
            raise SinkError(
                f"rtrs-feed publish did not make {self.name}, and leaves it alone: choose "
                "another --table, or drop that one."
            )
        columns = execute(
            "SELECT attname || ' ' || format_type(atttypid, atttypmod) FROM pg_attribute"
            " WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            table,
        )
        if (shape := [column for (column,) in columns]) != _SHAPE:
            faults = [f"it lacks {each}" for each in _SHAPE if each not in shape]
            faults += [f"it has {each}" for each in shape if each not in _SHAPE]
            raise SinkError(
                f"The columns of {self.name} have been altered "
                f"({'; '.join(faults) or 'their order differs'}): change them back, or drop the "
                "table to have it made again."
            )
        query = f"SELECT store_id, cursor, stamp, has_rows AND NOT {self._has_rows} {ours}"
        return execute(query, table).fetchone()

    def _create(self) -> None:
        # "C" orders control numbers as the store does.
        columns = ", ".join([f'{_SHAPE[0]} COLLATE "C" NOT NULL', *_SHAPE[1:]])
        self._database.execute(f"CREATE TABLE {self._table} ({columns})")

    def _add_key(self) -> None:
        self._database.execute(f"ALTER TABLE {self._table} ADD PRIMARY KEY (control_number)")

    def _upsert(self, rows: list[_Row]) -> None:
        self._writing = rows
        records = msgspec.json.encode([dict(zip(COLUMNS, row, strict=True)) for row in rows])
        self._database.execute(
            f"""INSERT INTO {self._table} AS held
                SELECT * FROM json_populate_recordset(NULL::{self._table}, $1::json)
                ON CONFLICT (control_number) DO UPDATE SET ({", ".join(COLUMNS)}) = ROW(excluded.*)
                WHERE held IS DISTINCT FROM excluded""",
            [records.decode()],
        )
        self._writing = []

    def _name_misfit(self, rows: list[_Row]) -> None:
        """Write the rows singly, keeping none, and raise for the first that is refused."""
        with self._database.transaction(force_rollback=True):
            if self._seen is None:
                self._create()
                self._add_key()
            for row in rows:
                self._watchdog.start(self._answer_seconds)
                try:
                    self._upsert([row])
                except _MISFITS as error:
                    raise SinkError(
                        f"Trade {row[0]} does not fit {self.name} ({_cause(error)}): change the "
                        "table or the database so that it does, and run this again."
                    ) from None
