"""`feedhandler.Store` at two sizes, against DuckDB on our Parquet export and `pandas.read_sql`.

RTRS_BENCH_TRADES sets the smaller size. Both stores have days of one size, and one has ten times
as many. The first day is loaded as usual, and the rest are copies of it under other dates.
"""

import os
import random
import sqlite3
import statistics
import subprocess
from contextlib import closing
from datetime import date
from zlib import crc32

import duckdb
import pandas

import feedhandler
from feedhandler.store.writer import FeedStore
from protocol.business_days import BusinessCalendar
from protocol.cusip import cusip_check_digit
from tests.benchmarks.feed_handler import COMMAND, seconds, trade_lines
from tests.benchmarks.rig import Figure, ratio_figure

SMALL = int(os.environ.get("RTRS_BENCH_TRADES", "1000000"))
DAYS, ROUNDS = 25, 15
TRADES_A_DAY = SMALL // DAYS
FIRST = date(2026, 3, 2)
MONTH = (FIRST, date(2026, 3, 31))
CUSIP = f"999999AB{cusip_check_digit('999999AB')}"
EVERY = 2000  # of a day's trades, one in so many is in CUSIP: 20 a day, which few bonds reach

COPY_DAY = """
INSERT INTO lines (id, day, sequence, control_number, trade_date, as_of, cancelled, checksum,
    fields, line, received_at)
SELECT id + :ids, :day, sequence, :digits || substr(control_number, 9), :day,
    :day || substr(as_of, 11), 0, crc32(CAST(moved AS BLOB)), moved, line, received_at
FROM (SELECT *, replace(replace(fields, '2026-03-02', :day), '"20260302', '"' || :digits) AS moved
    FROM lines WHERE id <= :count LIMIT -1)
"""
COPY_LATEST = """
INSERT INTO latest SELECT control_number, trade_date, 1, id, id, 0 FROM lines WHERE id > :ids
"""


def build(path, days):
    with FeedStore(path) as store, store.transaction():
        for sequence, line in enumerate(trade_lines(FIRST, TRADES_A_DAY, random.Random(1)), 1):
            fields = line.split(b",")
            fields[2], fields[4] = b"4=20260302%08d" % sequence, b"6=I"
            if sequence % EVERY == 1:
                fields[5] = f"7={CUSIP}".encode()
            store.add(FIRST, sequence, b",".join(fields))
    with closing(sqlite3.connect(path)) as database:
        database.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY;"
            "PRAGMA cache_size = -200000; DROP INDEX lines_by_cusip"
        )
        database.create_function("crc32", 1, crc32)
        for index in range(1, days):
            day = BusinessCalendar().add(FIRST, index)
            values = {"day": f"{day}", "digits": f"{day:%Y%m%d}"}
            values |= {"ids": index * TRADES_A_DAY, "count": TRADES_A_DAY}
            database.execute(COPY_DAY, values)
            database.execute(COPY_LATEST, values)
        database.commit()
    with FeedStore(path) as store:  # which builds the index again
        assert store.count_trades() == days * TRADES_A_DAY
    subprocess.run([COMMAND, "export", path, "--output", f"{path}.parquet"], check=True)


def questions(path, store, duck, database):
    """Each as a pair of our way and the baseline's, which are checked to give the same trades."""
    month = f"FROM '{path}.parquet' WHERE cusip = ? AND trade_date BETWEEN ? AND ?"
    last = (
        f"FROM '{path}.parquet' WHERE cusip = ?"
        " ORDER BY trade_date DESC, trade_time DESC, control_number DESC LIMIT 1"
    )
    day = f"SELECT * FROM trades WHERE trade_date = '{MONTH[1]}'"
    pairs = {
        "month": (
            lambda: store.trades(CUSIP, *MONTH).to_pandas(),
            lambda: duck.execute(month, [CUSIP, *MONTH]).df(),
        ),
        "last trade": (
            lambda: store.last(CUSIP).control_number,
            lambda: duck.execute(last, [CUSIP]).fetchone()[0],
        ),
        "day": (
            lambda: store.trades(start=MONTH[1], end=MONTH[1]).to_pandas(),
            lambda: pandas.read_sql(day, database),
        ),
    }
    for name, pair in pairs.items():
        answers = [each() for each in pair]
        if name != "last trade":
            answers = [sorted(frame.control_number) for frame in answers]
        assert answers[0] and answers[0] == answers[1]
    return pairs


def measure(path):
    """The median seconds of each question, ours and the baseline's, in alternating rounds."""
    with (
        feedhandler.Store(path) as store,
        duckdb.connect() as duck,
        closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database,
    ):
        duck.execute("SET parquet_metadata_cache = true")
        medians = {}
        for name, pair in questions(path, store, duck, database).items():
            rounds = [[seconds(each) for each in pair] for _ in range(ROUNDS)]
            medians[name] = [statistics.median(each) for each in zip(*rounds, strict=True)]
        return medians


def at_most(name, ours, baseline, target):
    times = (f"{each * 1000:.2f} ms" for each in (ours, baseline))
    ratio = ours / baseline
    return Figure(name, *times, f"{ratio:.2f}x", f"<= {target}x", ratio <= target)


def queries(folder):
    paths = {days * TRADES_A_DAY: folder / f"{days}.db" for days in (DAYS, 10 * DAYS)}
    for size, path in paths.items():
        build(path, size // TRADES_A_DAY)
    sizes = {size: measure(path) for size, path in paths.items()}
    small, large = sizes.values()
    for name in ("month", "last trade"):
        yield at_most(f"A CUSIP's {name}, at ten times the size", large[name][0], small[name][0], 2)
        for size, medians in sizes.items():
            yield at_most(f"A CUSIP's {name} in {size:,}, against DuckDB", *medians[name], 1)
    for size, medians in sizes.items():
        rates = (TRADES_A_DAY / each for each in medians["day"])
        yield ratio_figure(f"A day to pandas in {size:,}, against read_sql", *rates, "a second", 3)
