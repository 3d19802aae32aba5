"""The store's tables, the views that other programs read, and the form of a stored trade.

A trade is stored as one JSON array, and the views take it apart. Binding 27 columns for each
message would cost more than everything else that a load does.
"""

from zlib import crc32

import msgspec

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
)
