"""Each kind of store, killed and stopped, and what its user does next."""

import shutil
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import NamedTuple

from click.testing import CliRunner

from feedhandler.cli import main as feed_main
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from gateway.cli.dealer import main as dealer_main
from gateway.cli.main import main as gateway_main
from gateway.dealer.admission import admit
from gateway.dealer.machine.states import State
from gateway.dealer.spool_file import open_spool
from gateway.dealer.watch.ledger import open_ledger, read_aside
from gateway.site.folder import Site
from tests.feedhandler.store.samples import MONDAY, OPEN, line
from tests.gateway.dealer.samples import report
from tests.gateway.reporting.test_checking import answer
from tests.support.backups import SiteRig
from tests.support.rig import contents
from tests.support.sites import ACCOUNTS, make_site

COMMITS = 6
OWNER = "1563@127.0.0.1:8883"


class Refused(Exception):
    """A command has ended with a sentence."""


class Kind(NamedTuple):
    make: Callable[[Path, Callable[[], None]], None]  # calls back while the store is still open
    files: str
    steps: tuple[Callable[[Path], object], ...]


def command(main, *words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    if "Error:" in result.output:
        raise Refused(result.output)
    return result.output


def make_feed_store(folder, meanwhile):
    for first in (0, COMMITS):  # so that the file has trades which its log has not
        with FeedStore(folder / "trades.db") as store:
            for commit in range(first, first + COMMITS):
                with store.transaction():
                    store.add(MONDAY, 0, OPEN)
                    for number in range(commit * 9 + 1, commit * 9 + 10):
                        store.add(MONDAY, number, line(number, number))
            if first:
                meanwhile()


def _held(store):
    changes = [(one.cursor, one.trade) for one in store.changes()]
    found = list(store.trades(MONDAY, ["012345AB1"]))
    return found, changes, list(store.lines(MONDAY)), store.day(MONDAY)


def query(folder):
    with StoreReader(folder / "trades.db") as store:
        return _held(store)


def add_a_line(folder):
    if not (folder / "trades.db").exists():  # whoever deletes a store wants a new one
        raise Refused("There is no store at trades.db")
    with FeedStore(folder / "trades.db") as store, store.transaction():
        store.add(MONDAY, 200, line(200, 1, "M", price=99))
        return _held(store)


def verify_feed_store(folder):
    return command(feed_main, "verify", folder / "trades.db").endswith("is sound.\n")


def _reports(first, stop):
    return [report(xref=f"X{number}") for number in range(first, stop)]


def make_spool(folder, meanwhile):
    for first in (0, COMMITS):
        with open_spool(folder, OWNER) as spool, open_ledger(folder, print) as ledger:
            for number, one in enumerate(_reports(first, first + COMMITS), first):
                (entry,) = admit(spool, [one], False, print)
                if number % 2:
                    entry.state = State.FINAL
                    spool.save([entry])
                    spool.keep([answer(one, "AFFM//AFFI")])
                    spool.mark_told([entry], spool.last_reply(), date(2026, 3, 2))
                ledger.save_signature(Path(f"{number}.csv"), f"{number} bytes")
            if first:
                meanwhile()


def submit_again(folder):
    """What would be sent, and what is known to need no sending."""
    with open_spool(folder, OWNER) as spool:
        entries = admit(spool, _reports(0, 2 * COMMITS + 1), False, print)
        return [(one.id, one.report.payload, one.state, one.replies) for one in entries]


def dealer_status(folder):
    return command(dealer_main, "status", "--spool", folder).split()


def watch_again(folder):
    aside = read_aside(folder)
    with open_ledger(folder, print) as ledger:
        return aside, ledger.signatures()


def make_gateway(folder, meanwhile):
    shutil.rmtree(folder)
    site = make_site(folder, {"1563": ACCOUNTS["1563"]})
    for day in (2, 3):
        with SiteRig(site, f"2026-03-0{day}T09:30:00") as rig:
            for number in range(COMMITS):
                rig.send(xref=f"X{day}{number}")
            if day == 3:
                rig.build_files()
                meanwhile()


def serve(folder):
    """What it holds as it starts, and the numbers that the next report gets."""
    with SiteRig(Site(folder), "2026-03-03T09:31:00") as rig:
        rig.send(xref="NEXT", seme="NEXT")
    tables = contents(rig.path)
    tables["counters"] = [row for row in tables["counters"] if row[0] != "stamp"]
    return tables


def verify_site(folder):
    return command(gateway_main, "verify", folder).endswith("is sound.\n")


def back_up(folder):
    return command(gateway_main, "backup", folder, folder / "backup.zip").rpartition(": ")[2]


KINDS = {
    "feed store": Kind(make_feed_store, "*", (query, verify_feed_store, add_a_line)),
    "spool": Kind(make_spool, "*", (dealer_status, watch_again, submit_again)),
    "site": Kind(make_gateway, "data/**/*", (verify_site, back_up, serve)),
}
