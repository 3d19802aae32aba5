"""A vendor's week, with real processes: `sync` is killed, stays down two business days, and
ends with exactly the trades that the gateway's own files hold."""

import csv
import io
import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pytest

from gateway.core.reference import Role
from gateway.lab.market import Market
from tests.support.clients import queue_client
from tests.support.rig import mt515
from tests.support.sites import ACCOUNTS, DEALERS, GatewayProcess, make_site, wait_for

pytestmark = pytest.mark.process

PASSWORD = ACCOUNTS["1563"][1]
RTRS_FEED = Path(sys.executable).with_name("rtrs-feed")
ENVIRONMENT = {**os.environ, "RTRS_PASSWORD": PASSWORD}
# Thursday to Wednesday, around a weekend and Memorial Day.
DAYS = ["2026-05-21", "2026-05-22", "2026-05-26", "2026-05-27"]
PUBLISH_COLUMNS = slice(18, 20)


def feed_command(*arguments):
    result = subprocess.run(
        [RTRS_FEED, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=ENVIRONMENT,
        timeout=90,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@contextmanager
def running(*arguments):
    with subprocess.Popen([RTRS_FEED, *map(str, arguments)], env=ENVIRONMENT) as process:
        try:
            yield process
        finally:
            process.kill()


def without_publish_time(text):
    rows = list(csv.reader(io.StringIO(text)))
    for row in rows:
        del row[PUBLISH_COLUMNS]
    return sorted(rows)


@pytest.mark.parametrize("options", [[], ["--transport", "web", "--live-first"]])
def test_sync_killed_for_two_business_days_ends_equal_to_the_files(tmp_path, options):
    market = Market.invented(
        5, datetime.fromisoformat(DAYS[0]).date(), securities=100, participants=1
    )
    accounts = {"1563": (Role.PARTICIPANT, PASSWORD), "vendor": (Role.SUBSCRIBER, PASSWORD)}
    site = make_site(tmp_path / "site", accounts, [*market.securities, *market.dealers, *DEALERS])
    store, rebuilt = tmp_path / "synced.db", tmp_path / "rebuilt.db"
    settings = ("web.request_interval_seconds=0", "feed.batch_size=70")

    with GatewayProcess(site, *settings, clock=f"{DAYS[0]}T10:00:00") as gateway:
        connection = [
            *("--host", "127.0.0.1", "--user", "vendor", "--ca", site.ca_file),
            *("--port", gateway.ports["feed"], "--web-port", gateway.ports["web"]),
            *("--retry-seconds", 0.1, "--pace-seconds", 0.01),
        ]
        dealer = queue_client(gateway)

        def trade(day, *by_hand):
            now = datetime.fromisoformat(f"{day}T10:00:00")
            gateway.move_clock(now.isoformat())
            reports = [*(market.report(now) for _ in range(270)), *market.finish(now)]
            dealer.put(*(report.payload(PASSWORD) for report in reports))
            for changes in by_hand:
                dealer.put(mt515(traded="20260521095500", settles="20260522", **changes))

        trade(DAYS[0], {"xref": "LARGE", "par": "9000000,"}, {"xref": "WRONG"}, {"xref": "GONE"})
        with running("sync", store, *connection, *options):
            wait_for(lambda: store.exists() and "MM+" in holdings(store), "the first trades")
            trade(DAYS[0])
        trade(DAYS[0])
        trade(DAYS[1], {"xref": "WRONG", "record": "MDFC", "price": "98,765"})
        trade(DAYS[2], {"xref": "GONE", "record": "CANC"}, {"xref": "LATE", "par": "123000,"})
        trade(DAYS[3])
        gateway.move_clock(f"{DAYS[3]}T21:30:00")
        feed_command("sync", store, *connection, *options, "--until-close")

        # On through the unmasking of the last day's trades, and its T+5 file.
        gateway.move_clock("2026-06-04T21:30:00")
        feed_command("sync", store, *connection, *options, "--until-close")
        gateway.move_clock("2026-06-05T03:00:00")

        def fetch(kind, day):
            path = tmp_path / f"{kind}-{day}"
            feed_command("fetch", kind, day, *connection, "--output", path)
            return path

        later = ["2026-05-28", "2026-05-29", *(f"2026-06-0{day}" for day in (1, 2, 3, 4))]
        feed_command("rebuild", rebuilt, *(fetch("replay", day) for day in reversed(DAYS + later)))
        t5 = "".join(fetch("t5", day).read_text() for day in DAYS)

    assert feed_command("export", store) == feed_command("export", rebuilt)
    held = holdings(store)
    assert without_publish_time(held) == without_publish_time(t5)
    assert held.count("\n") > 1_000
    assert "MM+" not in held
    assert {row[1] for row in csv.reader(io.StringIO(held))} == {"S", "P", "D"}
    by_hand = [row[12:14] for row in csv.reader(io.StringIO(held)) if row[2] == "78764HAD6"]
    assert sorted(by_hand) == [
        ["10000.00", "98.765"],
        ["123000.00", "100.000"],
        ["9000000.00", "100.000"],
    ]


def holdings(store):
    return feed_command("export", store, "--format", "comprehensive")
