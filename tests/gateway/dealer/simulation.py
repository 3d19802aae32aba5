"""A back office, its spool and the real core, with a link and a process that fail by a seed.

For more seeds than the tests run: python -m tests.gateway.dealer.simulation FIRST COUNT
"""

import sqlite3
import sys
from collections import Counter, deque
from contextlib import closing
from datetime import date, timedelta
from functools import cache
from itertools import takewhile
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from gateway.core.decide import decide
from gateway.core.effects import Journaled, ReplyKept, ReplyQueued
from gateway.core.inputs import Report
from gateway.core.policy import Policy
from gateway.dealer import GatewayError, Status, read_reports
from gateway.dealer.run import Run
from gateway.dealer.spool import Spool
from gateway.dealer.spool_file import temp_spool
from gateway.store.trace import TRADE
from gateway.store.writer import Store
from tests.gateway.dealer.samples import AT
from tests.support.rig import RECORDS, Rig, instant
from tests.support.trace import TRACE_RECORDS, Firms

SIZES = (10, 20, 30)
# How a back office saves its rows. In these, a file holds only the rows since the last.
BATCHES = ("folder", "each file", "one name")
CUMULATIVE = ("one file", "cumulative folder")
NOW, POLICY = instant(AT.isoformat()), Policy()


class Municipal:
    account = "1563"
    refused_if_wrong = ("Modify",)  # an Instruct of any security is stored
    header = "xref,action,par,cusip,side,price,trade_date,trade_time,settlement_date,dealer"
    header += ",participant,capacity"

    @staticmethod
    def line(xref, action, size, is_wrong):
        cusip = "93974DUH9" if is_wrong else "78764HAD6"
        return f"{xref},{action},{size}000,{cusip},S,100,2026-03-02,09:25:00,2026-03-03,ABCD,1563,P"

    @staticmethod
    def standing(store, connection):
        sides = [store.side(number) for (number,) in connection.execute("SELECT id FROM sides")]
        return sorted(
            (one.terms.xref, int(one.terms.par) // 1000) for one in sides if not one.cancelled
        )


class Corporate:
    account = "CLRG"
    refused_if_wrong = ("New", "Modify")
    header = "reference,action,volume,symbol,side,price,trade_date,trade_time,rpid,cpid,capacity"

    @staticmethod
    def line(xref, action, size, is_wrong):
        symbol = "NONE.GA" if is_wrong else "ACME.GB"
        return f"{xref},{action},{size},{symbol},S,99.5,2026-03-02,09:25:00,CLRG,C,P"

    @staticmethod
    def standing(store, connection):
        trades = [
            TRADE.decode(body) for (body,) in connection.execute("SELECT body FROM trace_trades")
        ]
        texts = [one.text for one in trades if one.status == "open"]
        return sorted((one.reference, int(one.volume[:7])) for one in texts)


@cache
def models():
    """Return a site's store and an empty spool, which are quicker to copy than to make."""
    store, empty = sqlite3.connect(":memory:"), sqlite3.connect(":memory:")
    with TemporaryDirectory() as folder, closing(Rig(Path(folder, "store.db"))) as rig:
        Firms(rig, ["CLRG"])
        rig.load(*RECORDS, *TRACE_RECORDS)
        rig.connection.backup(store)
    with temp_spool() as spool:
        spool._connection.backup(empty)
    return store, empty


def random_rows(random):
    """Return rows that often go back to earlier terms, and the trades that they leave standing."""
    rows, standing, xrefs = [], {}, ["A", "B", "C"][: random.randint(1, 3)]
    for _ in range(random.randint(3, 10)):
        xref = random.choice(xrefs)
        if xref in standing and random.random() < 0.2:
            rows.append((xref, "Cancel", standing.pop(xref)))
        else:
            size = random.choice([one for one in SIZES if one != standing.get(xref)])
            rows.append((xref, "Modify" if xref in standing else "New", size))
            standing[xref] = size
    return rows, sorted(standing.items())


def count_as_if_cumulative(earlier, batch):
    """Count the batch's rows that repeat a trade's earlier ones, up to where the trade now stands.

    A cumulative export has the same rows, so nothing can tell that they were meant again.
    """
    count = 0
    for xref, latest in {row[0]: row for row in earlier}.items():
        repeats = takewhile(earlier.__contains__, (row for row in batch if row[0] == xref))
        stands_so = (row == latest or row[1] == latest[1] == "Cancel" for row in repeats)
        count += max((n for n, is_so in enumerate(stands_so, 1) if is_so), default=0)
    return count


class Simulation:
    def __init__(self, seed, folder):
        self.random, self.folder = Random(seed), folder
        self.system = (Municipal, Corporate)[seed % 2]
        self.site = sqlite3.connect(":memory:", isolation_level=None)
        self.disk = sqlite3.connect(":memory:")
        for model, copy in zip(models(), (self.site, self.disk), strict=True):
            model.backup(copy)
        self.store, self.spool = Store(self.site), Spool(self.disk)
        self.store.begin()
        self.waiting = deque()  # replies, until the dealer acknowledges them
        self.seen = Counter()
        self.now = 0.0
        self.story, self.files, self.warnings = [], {}, []

    def close(self):
        self.site.close()
        self.disk.close()

    def standing(self):
        self.store.flush()
        return self.system.standing(self.store, self.site)

    def decide(self, payload):
        effects = decide(self.store, POLICY, NOW, Report(self.system.account, payload, True, False))
        self.store.apply(self.applied(effects))
        [entry] = (one.entry for one in effects if isinstance(one, Journaled))
        replies = [one.reply for one in effects if isinstance(one, ReplyQueued | ReplyKept)]
        self.waiting += [one.payload for one in replies if one.account == self.system.account]
        self.seen["resent" if entry.outcome == "resend" else "decided"] += 1

    def applied(self, effects):
        return effects

    def happens(self, what, chance):
        self.seen[what] += (does := self.random.random() < chance)
        return does

    def attempt(self, reports, replace_unsent=False):
        """Run `submit` once, and return its outcomes, or None if it is killed."""
        run = Run(self.spool, reports, replace_unsent, 0, self.warnings.append, lambda: AT)
        run.connected(self.now)
        on_the_way, receipts = deque(), []
        for _ in range(1000):
            if run.outbox.finished:
                outcomes = run.outcomes()
                if self.happens("kill", 0.05):
                    return None
                run.close(date.today())
                return outcomes
            self.now += 25 if self.happens("stall", 0.02) else 0.1
            on_the_way += [(one.id, one.wire("")) for one in run.take_due(self.now, AT)]
            for _ in range(self.random.randint(0, len(on_the_way))):
                number, payload = on_the_way.popleft()
                self.decide(payload)
                receipts.append(number)
            if self.happens("kill", 0.03):
                return None
            count = self.random.randint(min(1, len(self.waiting)), len(self.waiting))
            self.spool.keep(list(self.waiting)[:count])
            if self.happens("kill", 0.03):  # before the replies are acknowledged
                return None
            if self.happens("cut", 0.06):
                on_the_way.clear()
                run.connected(self.now)
            else:
                for _ in range(count):
                    self.waiting.popleft()
                run.hear(self.now, bool(count or receipts), receipts)
            receipts = []
        raise AssertionError("the run makes no progress")

    def submit(self, paths, *, replace_unsent=False, new_reference=False):
        self.story.append([path.name for path in paths])
        reports = self.read(paths)
        if new_reference:
            reports = [one.with_new_reference() for one in reports]
        outcomes = self.attempt(reports, replace_unsent)
        for _ in range(100):
            if outcomes is not None:
                return outcomes
            again = not new_reference and self.random.random() < 0.7
            outcomes = self.attempt(reports if again else [])
        raise AssertionError("no run finishes")

    def write(self, name, rows, wrong=None):
        self.story.append((name, rows, wrong))
        lines = [self.system.line(*row, n == wrong) for n, row in enumerate(rows)]
        (path := self.folder / name).write_text("\n".join([self.system.header, *lines, ""]))
        self.files[path] = read_reports(path)
        return path

    def read(self, paths):
        return [report for path in paths for report in self.files[path]]

    def play(self):
        rows, last_word = random_rows(self.random)
        habit = self.random.choice(BATCHES + CUMULATIVE)
        ends = [n for n in range(1, len(rows)) if self.random.random() < 0.4] + [len(rows)]
        commands, paths, start = [], [], 0
        for end in ends:
            first = start if habit in BATCHES else 0
            name = "blotter.csv" if habit.startswith("one") else f"{end:02}.csv"
            if habit == "one name" and self.seen["stop"] and rows[first] in rows[:first]:
                name = f"{end:02}.csv"  # or nothing could tell it from an old batch given again
            paths = [*paths, self.folder / name] if "folder" in habit else [self.folder / name]
            if habit == "one name":  # so the earlier batch is gone
                commands.clear()
            self.warnings.clear()
            before = self.seen["decided"]
            self.make_a_mistake(name, paths, rows[first:end], start - first)
            self.write(name, rows[first:end])
            decided = self.seen["decided"]
            try:
                outcomes = self.submit(paths, replace_unsent=True)
            except GatewayError as stop:
                # Only a file without the trade's earlier rows can leave a doubt.
                assert habit in BATCHES, stop
                assert "--new-reference" in str(stop), stop
                assert habit != "folder" or "New" in [row[1] for row in rows[start:end]], stop
                self.report_one_by_one(rows[start:end], start)
            else:
                # A batch that starts with earlier terms may pass for an overlap, with a warning.
                # The spool then does not know it by its file, and its next row may change nothing.
                is_warned = any("is taken for that report" in one for one in self.warnings)
                assert habit in BATCHES or not is_warned, self.warnings
                if (unsent := end - start - (self.seen["decided"] - before)) > 0:
                    self.seen["overlap"] += 1
                    old = count_as_if_cumulative(rows[:start], rows[start:end])
                    assert is_warned or (habit in BATCHES and unsent <= old), (habit, rows, ends)
                overlaps = habit in BATCHES and self.seen["decided"] - decided < end - start
                codes = {found.code for one in outcomes for found in one.findings}
                if not (is_warned and codes == {"UPDATE OF FIELD REQUIRED"}):
                    assert {one.status for one in outcomes} <= {Status.SATISFACTORY}, codes
                if not overlaps:
                    commands.append(paths)
            if self.happens("pruned", 0.1):
                self.spool.prune_reports(date.today() + timedelta(31))
            if commands and self.happens("rerun", 0.3):
                self.rerun(self.random.choice(commands))
            start = end
        for paths in commands[-2:]:
            self.rerun(paths)
        assert self.standing() == last_word, (habit, rows, ends)

    def make_a_mistake(self, name, paths, rows, first_new):
        """Submit an earlier edition of the file, whose last row is then edited."""
        xref, action, _ = rows[-1]
        if [row[0] for row in rows[first_new:]].count(xref) > 1 or first_new < len(rows) - 1:
            return
        try:
            if self.happens("edited unsent", 0.2):  # the gateway is down
                self.write(name, [*rows[:-1], (xref, action, 77)])
                Run(self.spool, self.read(paths), False, 0, print, lambda: AT)
            elif action == "Modify" and self.happens("edited sent", 0.2):
                self.write(name, [*rows[:-1], (xref, action, 70 + self.seen["edited sent"])])
                self.submit(paths)
            elif action in self.system.refused_if_wrong and self.happens("edited refused", 0.2):
                self.write(name, rows, wrong=len(rows) - 1)
                self.submit(paths)
        except GatewayError as stop:
            assert "--new-reference" in str(stop), stop

    def report_one_by_one(self, rows, start):
        self.seen["stop"] += 1
        for number, row in enumerate(rows, start):
            self.submit(
                [self.write(f"again-{number}.csv", [row])], replace_unsent=True, new_reference=True
            )

    def rerun(self, paths):
        before = self.seen["decided"], self.seen["resent"]
        try:
            self.submit(paths)
        except GatewayError as stop:
            # The spool knows a row by the file that it went from. In any other it may be a return.
            assert self.seen["stop"] or self.seen["overlap"], stop
            assert "--new-reference" in str(stop), stop
        assert (self.seen["decided"], self.seen["resent"]) == before, "a rerun sent something"


def simulate(seeds, kind=Simulation):
    """Return how often each thing happened."""
    seen = Counter()
    with TemporaryDirectory() as folder:
        for seed in seeds:
            with closing(kind(seed, Path(folder))) as simulation:
                try:
                    simulation.play()
                except Exception as error:
                    error.add_note(f"seed {seed}: {simulation.story}")
                    raise
                seen += simulation.seen
    return seen


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    sys.stdout.write(f"{dict(simulate(range(first, first + count)))}\n")
