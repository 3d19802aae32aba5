"""Loads a comprehensive file, which replaces the trade dates that it covers as of its own time.

That time is known only at the file's end, and one file may hold many dates, or the T+1 and T+5
editions of one date. So the rows wait in a temporary table, on disk, until all have been read.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from feedhandler.store.latest import VERSION_COLUMNS, Revision
from feedhandler.store.omitted import restore_omitted
from feedhandler.store.schema import field, pack
from protocol.business_days import BusinessCalendar
from protocol.feed import FeedError, Trade
from protocol.feed.memo import Memo

_BATCH_ROWS = 5000


def load_editions(
    database: sqlite3.Connection,
    watermarks: dict[str, str],
    rows: Iterable[tuple[Trade, bytes]],
    calendar: BusinessCalendar,
    received_at: int,
) -> tuple[int, int]:
    """Return how many rows were new, and how many trades were removed for being absent.

    Raises `FeedError` if a trade is absent only because its control number has been damaged.
    """
    _stage(database, rows, calendar)
    (last_id,) = database.execute("SELECT coalesce(max(id), 0) FROM lines").fetchone()
    added = database.execute(
        "INSERT INTO lines (kind, control_number, trade_date, as_of, cancelled, checksum, fields,"
        " line, received_at)"
        " SELECT 'row', control_number, trade_date, as_of, 0, checksum, fields, line, ?"
        " FROM staged JOIN editions USING (file_date, published) WHERE NOT EXISTS ("
        "  SELECT 1 FROM lines WHERE control_number = staged.control_number AND kind = 'row'"
        "  AND as_of = editions.as_of AND fields = staged.fields"
        " ) AND NOT EXISTS ("
        "  SELECT 1 FROM pruned WHERE control_number = staged.control_number"
        "  AND as_of >= editions.as_of"
        " ) ORDER BY as_of, control_number",
        (received_at,),
    ).rowcount
    moved = set()
    for trade_date, as_of in database.execute(
        "SELECT DISTINCT trade_date, as_of FROM staged JOIN editions USING (file_date, published)"
    ).fetchall():
        for covered in _covered(date.fromisoformat(trade_date), calendar):
            database.execute(
                "INSERT OR IGNORE INTO coverage VALUES (?, ?, ?)", (covered, as_of, received_at)
            )
            if as_of > watermarks.get(covered, ""):
                watermarks[covered] = as_of
                moved.add(covered)
    database.executemany(
        "INSERT OR REPLACE INTO watermarks VALUES (?, ?)", [(day, watermarks[day]) for day in moved]
    )
    query = f"SELECT {VERSION_COLUMNS} FROM lines WHERE id > ? ORDER BY id LIMIT {_BATCH_ROWS}"
    while batch := database.execute(query, (last_id,)).fetchall():
        Revision(database, watermarks).add_rows(batch)
        last_id = batch[-1][0]
    restore_omitted(database, moved)
    removed = sum(_remove_absent(database, watermarks, day) for day in sorted(moved))
    database.execute("DELETE FROM staged")
    database.execute("DELETE FROM editions")
    return added, removed


def _stage(
    database: sqlite3.Connection, rows: Iterable[tuple[Trade, bytes]], calendar: BusinessCalendar
) -> None:
    database.execute(
        "CREATE TEMP TABLE IF NOT EXISTS staged (file_date, control_number, published, time,"
        " trade_date, fields, checksum, line,"
        " UNIQUE (file_date, control_number, published, time, checksum))"
    )
    database.execute(
        "CREATE TEMP TABLE IF NOT EXISTS editions"
        " (file_date, published, as_of, PRIMARY KEY (file_date, published))"
    )
    file_dates = Memo[date, str](lambda day: calendar.on_or_after(day).isoformat())
    database.executemany(
        "INSERT OR IGNORE INTO staged VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (
            (
                file_dates[trade.trade_date],
                trade.control_number,
                trade.publish_date.isoformat(),
                trade.publish_time.isoformat(),
                trade.trade_date.isoformat(),
                *pack(trade),
                line,
            )
            for trade, line in rows
        ),
    )
    # Our choice: a date's rows are one edition, as of the latest stamp among them, so that no row
    # removes its neighbours. Only where a trade recurs is each publish date an edition of its own.
    database.execute(
        "INSERT INTO editions SELECT file_date, published, CASE WHEN file_date IN ("
        "  SELECT file_date FROM staged GROUP BY file_date, control_number"
        "  HAVING min(published) < max(published)"
        " ) THEN stamp ELSE max(stamp) OVER (PARTITION BY file_date) END"
        " FROM (SELECT file_date, published, published || ' ' || max(time) AS stamp"
        "  FROM staged GROUP BY file_date, published)"
    )


def _covered(trade_date: date, calendar: BusinessCalendar) -> Iterator[str]:
    """Our choice: a file also covers the days without business just before its date."""
    yield trade_date.isoformat()
    while not calendar.is_business_day(trade_date := trade_date - timedelta(days=1)):
        yield trade_date.isoformat()


def _remove_absent(database: sqlite3.Connection, watermarks: dict[str, str], day: str) -> int:
    query = (
        "SELECT latest.control_number FROM latest JOIN lines ON id = line_id"
        " WHERE live AND latest.trade_date = ? AND latest.control_number > ? AND as_of < ?"
        f" ORDER BY 1 LIMIT {_BATCH_ROWS}"
    )
    removed, last = 0, ""
    while absent := [key for (key,) in database.execute(query, (day, last, watermarks[day]))]:
        for control_number in absent:
            _refuse_renumbered(database, control_number)
        Revision(database, watermarks).recompute(absent)
        removed, last = removed + len(absent), absent[-1]
    return removed


def _refuse_renumbered(database: sqlite3.Connection, control_number: str) -> None:
    """A spreadsheet drops leading zeros and keeps 15 digits, which need not make two rows clash."""
    digits = control_number.lstrip("0")
    damaged = digits[:15].ljust(len(digits), "0")
    if damaged == control_number or not digits.isdigit():
        return
    terms = ", ".join(map(field, ("cusip", "trade_type", "trade_date", "trade_time", "price")))
    query = f"SELECT {terms} FROM latest JOIN lines ON id = line_id WHERE latest.control_number = ?"
    # A number that a message has carried is a real one.
    row = database.execute(f"{query} AND live AND NOT message_id", (damaged,)).fetchone()
    if row and row == database.execute(query, (control_number,)).fetchone():
        raise FeedError(
            f"the stored trade {control_number} has the control number {damaged} here, "
            "as when a spreadsheet has saved the file"
        )
