"""Builds a site with a long history, for benchmarks of how a cost grows with the store.

Every row is the gateway's own: generated reports go through the real sequencer, a business day
after another, with each Open and Close played and each reply consumed. To be quick,
the generator has a process of its own, and the build has large batches and cache and no fsync.
"""

import gc
import shutil
import sqlite3
import sys
import time
from collections import defaultdict, deque
from contextlib import closing, contextmanager
from itertools import count, islice

import msgspec

from gateway.base.instants import instant_of
from gateway.core import inputs
from gateway.core.effects import LinePublished, ReplyQueued
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Sequencer, Submission
from gateway.lab.market import INTER_DEALER
from gateway.lab.universe import invent_securities
from gateway.server.commands import import_records
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.writer import Store
from protocol import BusinessCalendar
from tests.benchmarks.rig import NOW, PASSWORD, ScatteredMarket, child, market_site

TRADES_A_DAY = 70_000
PARTICIPANTS = 40
REPORTS_A_CHUNK = 500
OPENS_AT = instant_of(NOW.date(), NOW.time().replace(hour=6, minute=0))


class Chunk(msgspec.Struct):
    """Reports with their receipt times, and how many lines they should cause, unmasking aside."""

    reports: list[tuple[inputs.Report, int]]
    lines: int


class Sequenced:
    """A site's real store and sequencer, without its sockets."""

    def __init__(self, site, *, fsync=True):
        connection = database.open_for_writing(site.store_file)
        if not fsync:
            connection.executescript("PRAGMA synchronous = OFF; PRAGMA cache_size = -524288")
        seconds = time.monotonic if fsync else lambda: 0.0  # which never cuts a batch short
        self._store = Store(connection)
        self._sequencer = Sequencer(self._store, site.settings([]).policy(), seconds)
        gc.freeze()  # as `serve` does
        gc.set_threshold(20_000)

    def close(self):
        self._store.close()

    def start_clock(self, at):
        self._drain(deque([Submission(inputs.StartClock(simulated=True), at)]), None)

    def move_to(self, at):
        self._drain(deque([Submission(inputs.MarkTime(), at)]), at)

    def take(self, chunk):
        """Decide the reports and consume their replies. A wrong count of lines raises."""
        inbox = deque(Submission(report, at) for report, at in chunk.reports)
        lines = self._drain(inbox, inbox[-1].at)
        assert lines == chunk.lines, f"{lines} lines were published, not {chunk.lines}"

    def _drain(self, inbox, now):
        lines, more_is_due, queued = 0, False, defaultdict(list)
        while inbox or more_is_due:
            result = self._sequencer.run(inbox, now)
            assert not (result.storage_failed or self._sequencer.tick_failure)
            assert not any(one.error for one in result.submissions)
            more_is_due = result.more_is_due
            for effect in result.batch.effects if result.batch else ():
                if type(effect) is ReplyQueued:
                    queued[effect.reply.account].append(effect.position)
                elif type(effect) is LinePublished:
                    lines += effect.line.startswith(b"1=T") and b",6=R," not in effect.line
            if not inbox:
                inbox += (Submission(inputs.ConsumeReplies(*one), 0) for one in queued.items())
                queued.clear()
        return lines


def generate(pipe, folder):
    """Make the site, then answer each request with chunks of reports and an empty message."""
    _, invented = market_site(folder, participants=PARTICIPANTS)
    calendar = BusinessCalendar()
    days = (calendar.add(NOW.date(), offset) if offset else NOW.date() for offset in count())
    now = NOW

    def trades(market, wanted):
        nonlocal now
        while wanted > 0:
            # A few more than are wanted, since some sides never match.
            for report in market.day(next(days), min(TRADES_A_DAY, wanted * 51 // 50 + 10)):
                wanted -= report.shown is not None and report.shown.transaction_type == "I"
                now = report.due
                yield report
                if wanted == 0:
                    break
        yield from market.finish(now)

    sources = {
        "trades": trades,
        "unmatched": lambda market, wanted: (market.unmatched(now) for _ in range(wanted)),
        "reports": lambda market, wanted: (market.report(now) for _ in range(wanted)),
    }
    pipe.send([security.cusip for security in invented.securities])
    # A new market corrects no earlier trade, and a higher seed gives it references of its own.
    for seed in count(1):
        source, wanted, share = pipe.recv()
        market = ScatteredMarket(seed, invented.securities, invented.dealers, inter_dealer=share)
        reports = sources[source](market, wanted)
        while some := list(islice(reports, REPORTS_A_CHUNK)):
            chunk = Chunk([received(one) for one in some], sum(bool(one.shown) for one in some))
            pipe.send_bytes(msgspec.msgpack.encode(chunk))
        pipe.send_bytes(b"")


def received(report):
    given = make_report(report.participant, PASSWORD.encode(), report.payload(PASSWORD), 16_384)
    return given, instant_of(report.due.date(), report.due.time())


class History:
    """A site that grows on request. `now` is the instant of its last report."""

    def __init__(self, site, pipe):
        self.site, self.now = site, OPENS_AT
        self._pipe = pipe
        self._traded = set(pipe.recv())
        with closing(Sequenced(site)) as sequenced:
            sequenced.start_clock(self.now)

    def add_trades(self, wanted, inter_dealer=INTER_DEALER):
        """Publish at least `wanted` more trades, from the next business day on."""
        self._add("trades", wanted, inter_dealer)

    def add_unmatched(self, wanted):
        """Add them last, since RTTM purges a side after two business days."""
        self._add("unmatched", wanted, INTER_DEALER)

    def fill_securities(self, total):
        """Import securities that never trade, until the site has `total`."""
        invented = invent_securities(2, NOW.date(), total)
        new = (one for one in invented if one.cusip not in self._traded)
        others = islice(new, total - len(self._traded))
        import_records(self.site, sorted(others, key=lambda one: one.cusip))

    def next_reports(self, wanted):
        """Return chunks of the whole mix at `now`, not yet sent. They suit any copy too."""
        return list(self._chunks("reports", wanted, INTER_DEALER))

    def copy(self, folder):
        shutil.copytree(self.site.folder, folder)
        return Site(folder)

    def _chunks(self, *request):
        self._pipe.send(request)
        while data := self._pipe.recv_bytes():
            yield msgspec.msgpack.decode(data, type=Chunk)

    def _add(self, *request):
        with closing(Sequenced(self.site, fsync=False)) as sequenced:
            for number, chunk in enumerate(self._chunks(*request), 1):
                sequenced.take(chunk)
                self.now = chunk.reports[-1][1]
                if number % 200 == 0:
                    print(f"  {number * REPORTS_A_CHUNK:,} reports stored", file=sys.stderr)


@contextmanager
def history(folder):
    """Yield the `History` of a new site. Its accounts and traded securities are `market_site`'s."""
    with child(generate, folder) as pipe:
        yield History(Site(folder), pipe)


def census(site):
    """Return how many trades, unmatched sides and securities a site holds."""
    queries = (
        "SELECT count(*) FROM trades",
        "SELECT count(*) FROM comparisons JOIN sides ON id = side_id"
        " WHERE due_on IS NOT NULL AND trade_id IS NULL",
        "SELECT count(*) FROM reference WHERE kind = 'security'",
    )
    with closing(sqlite3.connect(site.store_file)) as store:
        return tuple(store.execute(query).fetchone()[0] for query in queries)
