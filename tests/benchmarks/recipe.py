"""The baseline for `publish`: the script that release 0.1.0's manual gave, less `--follow`."""

import json
import subprocess
import sys
from pathlib import Path

import psycopg

TABLES = """
CREATE TABLE IF NOT EXISTS trades (
    control_number text PRIMARY KEY, cusip text, trade_date date, trade_time time,
    par numeric, price numeric, yield numeric);
CREATE TABLE IF NOT EXISTS trades_cursor (cursor bigint NOT NULL);
INSERT INTO trades_cursor SELECT 0 WHERE NOT EXISTS (SELECT FROM trades_cursor)
"""
DELETE = "DELETE FROM trades WHERE control_number = %s"
INSERT = "INSERT INTO trades SELECT * FROM json_populate_record(NULL::trades, %s::json)"

store, url = sys.argv[1:]
with psycopg.connect(url, autocommit=True) as db:
    db.execute("SELECT pg_advisory_lock(hashtext('trades_cursor'))")  # one follower at a time
    db.execute(TABLES)
    (cursor,) = db.execute("SELECT cursor FROM trades_cursor").fetchone()
    command = [
        Path(sys.executable).with_name("rtrs-feed"),
        "changes",
        store,
        "--after",
        str(cursor),
    ]
    feed = subprocess.Popen(command, stdout=subprocess.PIPE)
    try:
        rest = b""
        while data := feed.stdout.read1(65536):  # whatever has arrived is one transaction
            *lines, rest = (rest + data).split(b"\n")
            with db.pipeline(), db.transaction():
                for line in lines:
                    change = json.loads(line)
                    cursor = change["cursor"]
                    if not change["stale"]:
                        db.execute(DELETE, [change["control_number"]])
                        if change["transaction_type"] != "C":
                            text = change["description"]  # PostgreSQL's text cannot hold a NUL
                            change["description"] = text and text.replace("\0", " ")
                            db.execute(INSERT, [json.dumps(change)])
                db.execute("UPDATE trades_cursor SET cursor = %s", [cursor])
    finally:
        feed.terminate()
