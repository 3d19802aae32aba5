"""Builds a site with a week of TRACE trades, through the real sequencer."""

import sqlite3
from contextlib import closing
from datetime import datetime, timedelta
from itertools import count, cycle, islice

from msgspec.structs import replace

from gateway.base.instants import instant_of
from gateway.core.inputs import Report
from gateway.core.reference import Firm, Role
from gateway.lab.corporate import EXAMPLE_BOND
from protocol import ctci
from tests.benchmarks.history import OPENS_AT, REPORTS_A_CHUNK, Chunk, Sequenced
from tests.benchmarks.rig import NOW, PASSWORD
from tests.support.corporate_market import CorporateMarket
from tests.support.sites import make_site

DAYS = 5
QUIET_FIRM = "QUIT"
TRACE_NOW = datetime(2026, 3, 6, 12)
_BONDS = 200
_TERMS = 5_000  # which are used over and over, since a yield is slow to work out


def trace_site(folder, trades):
    firms = tuple(Firm(f"FRM{letter}", clearing_number="0100") for letter in "ABCD")
    market = CorporateMarket(1, NOW.date(), _BONDS, firms)
    firms += (Firm(QUIET_FIRM, clearing_number="0100"),)
    accounts = {firm.mpid: (Role.FIRM, PASSWORD) for firm in firms}
    accounts["regulator"] = Role.REGULATOR, PASSWORD
    site = make_site(folder, accounts, [EXAMPLE_BOND, *market.bonds, *firms])
    references = (f"T{number:09d}" for number in count(1))
    with closing(Sequenced(site, fsync=False)) as sequenced:
        sequenced.start_clock(OPENS_AT)
        for days_ago in reversed(range(DAYS)):
            now = TRACE_NOW - timedelta(days=days_ago)
            at = instant_of(now.date(), now.time())
            terms = islice(cycle([market.trade(now) for _ in range(_TERMS)]), trades // DAYS)
            entries = (ctci.Entry(replace(one, reference=next(references))) for one in terms)
            sent = (
                (one.trade.rpid, market.message(one.trade.rpid, one, now.date())) for one in entries
            )
            while some := [(Report(*one, True), at) for one in islice(sent, REPORTS_A_CHUNK)]:
                sequenced.take(Chunk(some, 0))
    with closing(sqlite3.connect(site.store_file)) as store:
        assert store.execute("SELECT count(*) FROM trace_trades").fetchone() == (trades,)
    return site
