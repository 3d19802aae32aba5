"""Lines and rows written out by hand, in the layouts of Appendix A."""

import sqlite3
from contextlib import closing
from datetime import date

from click.testing import CliRunner

from feedhandler.cli import main
from feedhandler.store.schema import APPLICATION_ID, MIGRATIONS
from feedhandler.support.sqlite_library import migrate

MONDAY, TUESDAY = date(2026, 3, 2), date(2026, 3, 3)
OPEN = b"1=O,2=0,3=060000"
HEADER = (
    b"RTRS Control Number, Trade Type, CUSIP, Security Description, Dated Date, Coupon, "
    b"Maturity Date, When Issued, Assumed Settlement Date, Trade Date, Time of Trade, "
    b"Settlement Date, Par Traded, Dollar Price, Yield, Brokers Broker, Weighted Price, "
    b"LOP or Takedown, Publish Date, Publish Time, Version, Unable to Verify Dollar Price, "
    b"Alternative Trading System, Non-Transaction-Based Compensation\r\n"
)


def line(sequence, trade, action="I", *, price=100, day=MONDAY, traded=MONDAY, at="101500"):
    return (
        f"1=T,2={sequence},4={trade:016},5=S,6={action},7=012345AB1,8=WTR REV,9=20200401,10=5.000,"
        f"11=20400401,14={traded:%Y%m%d},15=074500,16=20260304,17=10000.00,18={price}.500,"
        f"19=-0.250,23={day:%Y%m%d},24={at},25=1.10,27=Y"
    ).encode()


def row(trade, *, price=100, day=TUESDAY, traded=MONDAY, at="050000"):
    return (
        f"{trade:016},S,012345AB1,WTR REV,20200401,5.000,20400401,,,{traded:%Y%m%d},074500,"
        f"20260304,10000.00,{price}.500,-0.250,,,,{day:%Y%m%d},{at},1.10,,Y,\r\n"
    ).encode()


def close(sequence):
    return b"1=C,2=%d,3=210000" % sequence


def replay(*lines):
    return b"\r\n".join([OPEN, *lines, close(len(lines) + 1), b""])


def prices(store):
    return {int(trade.control_number): int(trade.price) for trade in store.trades()}


def followed(store, *, skip_stale=False):
    """What a consumer of the changes ends with."""
    held = {}
    for change in store.changes(limit=10**6):
        if skip_stale and change.stale:
            continue
        held[int(change.trade.control_number)] = int(change.trade.price)
        if change.trade.transaction_type == "C":
            del held[int(change.trade.control_number)]
    return held


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def sql(path, query, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(query, values).fetchall()


def in_format_1(path):
    """Return a copy of a store that has only what release 0.1.0 would have kept."""
    copy = path.with_name("format 1.db")
    with closing(sqlite3.connect(copy, isolation_level=None)) as old:
        old.execute("PRAGMA journal_mode = WAL")
        migrate(old, APPLICATION_ID, [";".join(MIGRATIONS[0])])
        old.execute("ATTACH ? AS new", (str(path),))
        for (table,) in sql(copy, "SELECT name FROM sqlite_master WHERE type = 'table'"):
            columns = ", ".join(each[1] for each in old.execute(f"PRAGMA table_info({table})"))
            old.execute(f"INSERT INTO main.{table} SELECT {columns} FROM new.{table}")
    return copy
