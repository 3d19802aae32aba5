"""The store's tables, the views that other programs read, and the form of a stored trade.

A trade is stored as one JSON array, and the views take it apart. Binding 27 columns for each
message would cost more than everything else that a load does.
"""

import re
from zlib import crc32

import msgspec

from feedhandler.support.damage import COMMITS_TABLE
from protocol.feed import Trade

APPLICATION_ID = 0x52545246  # "RTRF"


class _Stored(Trade, frozen=True, array_like=True):
    """The order of `Trade`'s fields is part of the format: a change needs a migration."""


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(_Stored).decode
_astuple, _asdict = msgspec.structs.astuple, msgspec.structs.asdict


def pack(trade: Trade) -> tuple[str, int]:
    """Return a trade's `fields` and `checksum`."""
    fields = _encode(_astuple(trade))
    return fields.decode(), crc32(fields)


def unpack(fields: bytes, checksum: int) -> Trade | None:
    """Return the trade, or None if it is damaged. SQLite itself checks structure, not content."""
    if not isinstance(fields, bytes) or crc32(fields) != checksum:
        return None
    return Trade(**_asdict(_decode(fields)))


def field(name: str) -> str:
    """The SQL for one field of the trade in `lines`."""
    return f"json_extract(lines.fields, '$[{_Stored.__struct_fields__.index(name)}]')"


def _columns(trade_date: str) -> str:
    columns = []
    for name in _Stored.__struct_fields__:
        if name in ("sequence", "control_number", "transaction_type", "unknown_tags"):
            continue
        columns.append(
            f"{trade_date if name == 'trade_date' else field(name)} AS {name.strip('_')}"
        )
        if name == "par":
            columns.append(f"{field(name)} IS NULL AS par_masked")
    return ", ".join(columns)


def _numeric_columns() -> str:
    """CAST gives a column its affinity too, so even `par >= '1000000'` compares numbers."""
    columns = ["lines.control_number AS control_number"]
    for name in _Stored.__struct_fields__:
        if name in ("coupon", "par", "price", "yield_"):
            columns.append(f"CAST({field(name)} AS REAL) AS {name.strip('_')}")
        elif name == "trade_date":
            columns.append("lines.trade_date AS trade_date")
        elif name not in ("sequence", "control_number", "transaction_type", "unknown_tags"):
            columns.append(f"{field(name)} AS {name}")
        if name == "par":
            columns.append(f"{field(name)} IS NULL AS par_masked")
    return f"""{", ".join(columns)},
        lines.trade_date || 'T' || {field("trade_time")} AS traded_at,
        replace(as_of, ' ', 'T') AS as_of,
        strftime('%Y-%m-%dT%H:%M:%f', received_at / 1e6, 'unixepoch') AS received_at_utc"""


# It is on the expression that the views use, so their queries find it, and no row is rewritten.
CUSIP_INDEX = (
    "CREATE INDEX IF NOT EXISTS lines_by_cusip"
    f" ON lines ({field('cusip').replace('lines.', '')}, trade_date)"
)
# The last two terms add nothing, but let a search start from either table.
_STANDING = """latest JOIN lines ON lines.id = latest.line_id
    AND lines.control_number = latest.control_number AND lines.trade_date = latest.trade_date
    WHERE live"""
_RANDOM_ID = "lower(hex(randomblob(16)))"

# Each entry takes a store from the format before it to its own, and is never edited once released.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        # Everything received, never deleted. A row of a comprehensive file has no day or sequence.
        """CREATE TABLE lines (
            id INTEGER PRIMARY KEY,
            kind TEXT NOT NULL DEFAULT 'trade',  -- or open, close, undecodable, row
            day TEXT,
            sequence INTEGER,
            superseded INTEGER NOT NULL DEFAULT 0,
            control_number TEXT,
            trade_date TEXT,
            as_of TEXT,
            cancelled INTEGER,
            checksum INTEGER,
            fields TEXT,
            line BLOB NOT NULL
        )""",
        """CREATE UNIQUE INDEX lines_by_place ON lines (day, sequence)
            WHERE superseded = 0 AND day IS NOT NULL""",
        "CREATE INDEX lines_by_trade ON lines (control_number)",
        # A trade that is not live is a tombstone. An id of 0 means none.
        """CREATE TABLE latest (
            control_number TEXT PRIMARY KEY,
            trade_date TEXT NOT NULL,
            live INTEGER NOT NULL,
            line_id INTEGER NOT NULL,
            message_id INTEGER NOT NULL,
            row_id INTEGER NOT NULL
        ) WITHOUT ROWID""",
        "CREATE INDEX latest_by_date ON latest (trade_date) WHERE live",
        """CREATE TABLE change_log (
            cursor INTEGER PRIMARY KEY, line_id INTEGER NOT NULL, cause INTEGER NOT NULL
        )""",
        "CREATE TABLE watermarks (trade_date TEXT PRIMARY KEY, as_of TEXT NOT NULL) WITHOUT ROWID",
        """CREATE TABLE days (
            day TEXT PRIMARY KEY, close_sequence INTEGER, verified INTEGER NOT NULL DEFAULT 0
        ) WITHOUT ROWID""",
        """CREATE TABLE accepted_gaps (
            day TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER,
            accepted_at TEXT NOT NULL, note TEXT NOT NULL
        )""",
        "CREATE TABLE progress (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID",
        f"""CREATE VIEW trades AS
            SELECT latest.control_number AS control_number, {_columns("latest.trade_date")}
            FROM latest JOIN lines ON lines.id = latest.line_id WHERE live""",
        f"""CREATE VIEW history AS
            SELECT day AS business_date, sequence, as_of,
                CASE kind WHEN 'trade' THEN {field("transaction_type")} END AS transaction_type,
                control_number, {_columns("trade_date")}
            FROM lines WHERE control_number IS NOT NULL AND superseded = 0""",
    ),
    (
        # Microseconds since 1970 in UTC. They are null for what happened under format 1.
        "ALTER TABLE lines ADD COLUMN received_at INTEGER",
        "ALTER TABLE lines ADD COLUMN superseded_at INTEGER",
        "CREATE INDEX lines_by_date ON lines (trade_date)",
        CUSIP_INDEX,
        # Untold, SQLite takes a date to have ten trades, and prefers it to a list of CUSIPs.
        "ANALYZE sqlite_master",
        """INSERT INTO sqlite_stat1 VALUES ('lines', 'lines_by_date', '1000000 50000'),
            ('latest', 'latest_by_date', '1000000 50000')""",
        "ANALYZE sqlite_master",
        # One row. `receipts_since` is the time of the upgrade, or null if there was nothing before.
        "CREATE TABLE identity (store_id TEXT NOT NULL, receipts_since INTEGER)",
        f"""INSERT INTO identity SELECT {_RANDOM_ID}, (
            SELECT strftime('%s', 'now') * 1000000 FROM lines LIMIT 1)""",
        # A copy has its original's id, but each writer stamps the changes that it logs.
        "CREATE TABLE stamps (first_cursor INTEGER PRIMARY KEY, stamp TEXT NOT NULL)",
        f"INSERT INTO stamps VALUES (0, {_RANDOM_ID})",
        # Every edition of a comprehensive file that covered a date. `watermarks` has the newest.
        """CREATE TABLE coverage (
            trade_date TEXT NOT NULL, as_of TEXT NOT NULL, received_at INTEGER,
            PRIMARY KEY (trade_date, as_of)
        ) WITHOUT ROWID""",
        """INSERT OR IGNORE INTO coverage (trade_date, as_of)
            SELECT trade_date, as_of FROM lines WHERE kind = 'row'""",
        # A weekend, or a date with no row in its newest file, had the files of the next date.
        """INSERT OR IGNORE INTO coverage (trade_date, as_of)
            SELECT mark.trade_date, coverage.as_of FROM watermarks AS mark JOIN coverage
            ON coverage.as_of <= mark.as_of AND coverage.trade_date = (
                SELECT min(trade_date) FROM coverage WHERE as_of = mark.as_of
                AND trade_date >= mark.trade_date AND strftime('%w', trade_date) NOT IN ('0', '6'))
        """,
        "INSERT OR IGNORE INTO coverage (trade_date, as_of) SELECT * FROM watermarks",
        # What is left of a pruned trade: its newest message's place, if it had a message, and
        # the date, time and standing of the version that was in force, which may be a file's row.
        """CREATE TABLE pruned (
            control_number TEXT PRIMARY KEY, day TEXT, sequence INTEGER,
            trade_date TEXT NOT NULL, as_of TEXT NOT NULL, live INTEGER NOT NULL,
            is_row INTEGER NOT NULL, line_id INTEGER NOT NULL
        ) WITHOUT ROWID""",
        COMMITS_TABLE,
        "DROP VIEW trades",
        f"""CREATE VIEW trades AS
            SELECT latest.control_number AS control_number, {_columns("latest.trade_date")}
            FROM {_STANDING}""",
        f"CREATE VIEW trades_numeric AS SELECT {_numeric_columns()} FROM {_STANDING}",
        f"""CREATE VIEW history_numeric AS
            SELECT day AS business_date, sequence,
                CASE kind WHEN 'trade' THEN {field("transaction_type")} END AS transaction_type,
                {_numeric_columns()}
            FROM lines WHERE control_number IS NOT NULL AND superseded = 0""",
    ),
)
TABLES = frozenset(re.findall(r"CREATE TABLE (\w+)", ";".join(map(";".join, MIGRATIONS))))
