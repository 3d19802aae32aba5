"""A dealer's desk at a real gateway, and a real `rtrs-feed sync` of that gateway's feed."""

import csv
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path

from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from gateway.dealer.spool_file import open_spool, summary_of
from tests.gateway.dealer.samples import run
from tests.gateway.dealer.test_sending import rows
from tests.support.sites import ACCOUNTS, wait_for
from tests.support.tampering import editing

CUSTOMER = {
    "side": "Sell",
    "cusip": "93974DUH9",
    "par": "10000",
    "price": "99.5",
    "trade_date": "2026-03-02",
    "trade_time": "09:25:00",
    "settlement_date": "2026-03-03",
    "dealer": "ABCD",
    "participant": "1563",
    "capacity": "Principal",
}
SELLER = {"kind": "Inter-dealer", "contra_dealer": "WXYZ", "contra_participant": "1511"}
BUYER = SELLER | {
    "side": "Buy",
    "dealer": "WXYZ",
    "participant": "1511",
    "contra_dealer": "ABCD",
    "contra_participant": "1563",
}


class Desk:
    def __init__(self, gateway, folder, user="1563", password=None, row=CUSTOMER):
        self.gateway, self.folder, self.user, self.row = gateway, folder, user, row
        self.password = password or ACCOUNTS[user][1]
        self.spool = folder / f"spool-{user}"
        self.files = 0

    def link(self):
        where = ["--host", "127.0.0.1", "--port", self.gateway.ports["queue"], "--user", self.user]
        return [*where, "--ca", self.gateway.site.ca_file, "--spool", self.spool]

    def send(self, *words):
        return run(*words, *self.link(), "--quiet-seconds", 0.05, password=self.password)

    def blotter(self, *changes):
        self.files += 1
        path, lines = self.folder / f"{self.user}-{self.files}.csv", [self.row | x for x in changes]
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list({name: None for line in lines for name in line}))
            writer.writeheader()
            writer.writerows(lines)
        return path

    def submit(self, *changes):
        return self.send("submit", self.blotter(*changes))

    def amend(self, xref, *settings):
        return self.send("amend", xref, *(word for one in settings for word in ("--set", one)))

    def collect(self):
        run("replies", *self.link(), "--idle-seconds", 0.15, password=self.password)

    def image(self):
        words = [*self.link(), "--idle-seconds", 0.05, "--format", "json"]
        return map(json.loads, run("image", *words, password=self.password).stdout.splitlines())

    def ask(self, command, *words):
        """Return the exit status, the rows and standard error."""
        result = run(command, "--spool", self.spool, "--format", "json", *words)
        return result.exit_code, list(map(json.loads, result.stdout.splitlines())), result.stderr

    def prune(self, days=31):
        day = date.today() + timedelta(days=days)
        with open_spool(self.spool, str(summary_of(self.spool).owner)) as spool:
            spool.prune_reports(day)
            spool.prune_replies(day)

    def sql(self, query):
        with editing(self.spool / "spool.db") as spool:
            return spool.execute(query).fetchall()

    def feed(self):
        """Return the tags of each trade message that the gateway has published."""
        lines = rows(self.gateway, "SELECT line FROM feed_log ORDER BY position")
        tags = (dict(t.split("=") for t in line.decode().strip().split(",")) for (line,) in lines)
        return [one for one in tags if one["1"] == "T"]


def picked(found, *names):
    return [tuple(row[name] for name in names) for row in found]


@contextmanager
def syncing(gateway, store):
    """Give a function that waits until the store has all that was published, and returns it."""
    ports = ["--port", gateway.ports["feed"], "--web-port", gateway.ports["web"]]
    words = [store, "--host", "127.0.0.1", *ports, "--user", "vendor", "--ca", gateway.site.ca_file]
    command = [Path(sys.executable).with_name("rtrs-feed"), "sync", *map(str, words)]
    environment = os.environ | {"RTRS_PASSWORD": ACCOUNTS["vendor"][1]}

    def is_level():
        [(published,)] = rows(gateway, "SELECT count(*) FROM feed_log")
        try:
            with StoreReader(store) as reader:
                return reader.day(date(2026, 3, 2)).last_sequence == published - 1
        except StoreError:
            return False

    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield lambda: wait_for(is_level, "the sync") and store
        finally:
            process.kill()
