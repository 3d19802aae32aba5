"""One seed: some days of trading with faults, then none until all is delivered, then the checks."""

import sqlite3
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest.mock import patch

import msgspec
from structlog.testing import capture_logs

from feedhandler.support import checked_connection
from gateway.base.errors import GatewayError
from gateway.core import inputs
from gateway.core.records import File
from gateway.core.reference import Account
from gateway.feed import fan_out
from gateway.files.builder import content, file_name
from gateway.server.commands import commands_for, import_records
from gateway.site.folder import Site
from gateway.store import batch_log, checkpointer, database, writer
from gateway.store.checks import check_store
from tests.gateway.engine.simulation.clients import Dealer, Subscriber
from tests.gateway.engine.simulation.disk import MOMENTS, STORE, Disk, Fault, Mishap
from tests.gateway.engine.simulation.host import Ended, Host
from tests.gateway.engine.simulation.story import DAYS, Story
from tests.support.rig import PAR_BOND, instant, tags
from tests.support.sites import ACCOUNTS, DEALERS

_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
_MOST_TURNS = 500  # to deliver everything, once nothing fails

# Each kind of operation, and how many of them a fault may let by.
KINDS = {
    "write batches": 8,
    "sync batches": 8,
    "write head": 12,
    "write wal": 150,
    "sync wal": 5,
    "truncate wal": 2,
    f"write {STORE}": 30,
    f"sync {STORE}": 2,
    "write checksums": 4,
    "sync checksums": 2,
}
_ERRORS_OF_A_FAULT_OR_STOP = ("commit failed", "a reply queue cannot be read")


@cache
def new_site():
    with TemporaryDirectory(dir=_MEMORY) as folder:
        site = Site.create(Path(folder, "site"), ())
        import_records(site, (PAR_BOND, *DEALERS))
        with commands_for(site) as run:
            for name, (role, _) in ACCOUNTS.items():
                run(inputs.AddAccount(Account(name, role, "unused", 0)))
        files = {path.name: path.read_bytes() for path in site.store_file.parent.glob(f"{STORE}*")}
        return files, site.settings(["feed.login_interval_seconds=0"])


def _instant(day, time):
    return instant(f"{day}T{time}")


class Checkpointer:
    """The writer's thread, whose work is done all at once, some turns after it starts."""

    def __init__(self, random, target, args):
        self._turns, self._work = random.randrange(8), [partial(target, *args)]

    def start(self):
        pass

    def is_alive(self):
        self._turns -= 1
        if self._turns < 0:
            self.join()
        return bool(self._work)

    def join(self):
        while self._work:
            self._work.pop()()


class World:
    def __init__(self, random, disk, settings, faults):
        self.random, self.disk, self.settings = random, disk, settings
        self.store_file = disk.folder / STORE
        self.day, self.now = DAYS[0], _instant(DAYS[0], "09:30")
        self.story = Story(random)
        self.dealers = {name: Dealer(name, random) for name in ("1563", "1511")}
        self.subscribers = [Subscriber(n, random, lambda: self.day) for n in ("vendor", "other")]
        self.struck = []  # each fault, and whether it was in recovery
        self._clients = [*self.dealers.values(), *self.subscribers]
        self._script = self._play()
        self._is_healed = self._is_over = self._is_recovering = False
        self._faults_left = 0 if faults else random.randint(2, 5)
        self._query = None
        disk.faults = list(faults)

    def run(self):
        try:
            while not self._is_over:
                self._serve()
        finally:
            self._end_query()
        self._check()

    def _serve(self):
        disk, self._is_recovering = self.disk, True
        if self._faults_left and self.struck and self.random.random() < 0.6:
            self._plan_fault()
        try:
            if self.random.random() < 0.1:  # as a command would, before `serve`
                database.open_for_reading(self.store_file).close()
            self.host = Host(self)
            self.host.run()
        except Ended:
            pass
        except GatewayError as refusal:
            has_failed = len(disk.struck) > len(self.struck)
            assert disk.down or (has_failed and "check its disk" in str(refusal)), refusal
        self._note_faults()
        if not (disk.down or self._is_over) and self.random.random() < 0.5:
            disk.down = Mishap.POWER_CUT
        if disk.down is Mishap.POWER_CUT:
            self._end_query()
        disk.come_back()
        for client in self._clients:
            client.link = None

    def _plan_fault(self):
        random, kind = self.random, self.random.choice([*KINDS, None])
        most = KINDS.get(kind, 60)
        if self._is_recovering and random.random() < 0.5:
            kind, most = None, 8
        mishap = random.choice((*Mishap, Mishap.POWER_CUT))
        failures = random.choice((1, 1, 2, 3, 8))
        moment = random.choice(MOMENTS)
        self.disk.faults = [Fault(mishap, kind, random.randrange(most), moment, failures)]

    def _note_faults(self):
        for fault in self.disk.struck[len(self.struck) :]:
            self.struck.append((*fault, self._is_recovering))
            self._faults_left = max(self._faults_left - 1, 0)

    def recovered(self):
        self._note_faults()
        self._is_recovering = False

    def turn(self, host):
        self._note_faults()
        if self._faults_left and (not self.disk.faults or self.random.random() < 0.03):
            self._plan_fault()
        for client in self._clients:
            client.turn(host, is_flaky=not self._is_healed)
        if host.gateway.site_status.active:
            next(self._script, None)

    def last_turn(self):
        for client in self._clients:
            if client.link:
                client.read()

    def _move_to(self, day, time):
        self.now = _instant(day, time)
        self.host.gateway.clock.move_to(self.now)

    def _report(self, most):
        for _ in range(self.random.randint(1, most)):
            for _ in range(self.random.choice((1, 1, 1, 2, 4))):
                report = self.story.next_report(self.day)
                self.dealers[report.account].unacknowledged.append(report.payload)
            for _ in range(self.random.randint(1, 4)):
                self._meddle()
                yield

    def _meddle(self):
        """A long query holds checkpoints back, and may outlast a gateway that is killed."""
        chance = self.random.random()
        if chance < 0.01:
            self.host.stop()
        elif self._query and chance < 0.15:
            self._end_query()
        elif not self._query and chance < 0.05:
            self._query = sqlite3.connect(f"file:{self.store_file}?mode=ro", uri=True)
            self._query.execute("BEGIN").execute("SELECT count(*) FROM journal").fetchall()

    def _end_query(self):
        if self._query:
            self._query.close()
            self._query = None

    def _play(self):
        days = DAYS[: self.random.choice((1, 2, 2, 3))]
        for day in days:
            self.day = day
            self._move_to(day, "09:30")
            yield from self._report(12 // len(days))
            if day != days[-1]:
                self._move_to(day, "21:30")
                yield from self._report(2)  # these wait for the next Open
        self._is_healed, self._faults_left, self.disk.faults = True, 0, []
        self.disk.failures_left = 0
        yield from self._until(self._is_answered, "a report is unanswered")
        if self._replies_wait():  # one whose acknowledgement was not stored waits for a new login
            for dealer in self.dealers.values():
                dealer.hang_up()
        yield from self._until(lambda: not self._replies_wait(), "a reply stays in its queue")
        yield from self._until(self._is_delivered, "a subscriber lacks a line of today")
        yield from self._until(lambda: self.host.gateway.sequencer._takes_more, "a stop never ends")
        self._move_to(DAYS[len(days)], "05:00")
        self.host.gateway.sequencer.submit(inputs.MarkTime(), lambda _: None)
        self._is_over = True
        self.host.stop()

    def _until(self, condition, complaint):
        for _ in range(_MOST_TURNS):
            if condition():
                return
            yield
        raise AssertionError(complaint)

    def _is_answered(self):
        if any(dealer.unacknowledged for dealer in self.dealers.values()):
            return False
        return all(
            one.reference in self.dealers[one.account].answered for one in self.story.reports
        )

    def _replies_wait(self):
        return any(self.host.gateway.reply_queues.depths().values())

    def _is_delivered(self):
        wanted = range(1, self.host.gateway.feed.log.last_trade_sequence() + 1)
        return all((self.day, n) in one.trades for one in self.subscribers for n in wanted)

    def _check(self):
        """The replay files are what a subscriber fills earlier days from."""
        with closing(database.open_for_reading(self.store_file)) as store:
            database.check_pages(store, self.store_file)
            assert list(check_store(store)) == []
            rows = store.execute("SELECT CAST(body AS BLOB) FROM files ORDER BY day").fetchall()
            files = [msgspec.json.decode(body, type=File) for (body,) in rows]
            replays = [
                b"".join(content(store, file)).splitlines()
                for file in files
                if file_name(file.kind, file.day).startswith("replay")
            ]
        trades, others = {}, set()
        for day, lines in zip(DAYS[: DAYS.index(self.day) + 1], replays, strict=True):
            kinds = ["O", *"T" * (len(lines) - 2), "C"]
            assert [(one[1], int(one[2])) for one in map(tags, lines)] == [
                (kind, sequence) for sequence, kind in enumerate(kinds)
            ]
            trades |= {(day, sequence): line for sequence, line in enumerate(lines[1:-1], 1)}
            others |= {lines[0], lines[-1]}
        for one in self.subscribers:
            assert one.trades.items() <= trades.items(), "a line that went out has changed"
            assert one.others <= others, "an Open or a Close that went out has changed"
        control_numbers = self.story.check_lines(trades.values())
        replies = {name: dealer.replies.values() for name, dealer in self.dealers.items()}
        self.story.check_replies(replies, control_numbers)


def simulate(seed, *faults):
    """Return the world as it ended, or raise `AssertionError`. `faults` replace the seed's own."""
    files, settings = new_site()
    random = Random(seed)
    secrets = SimpleNamespace(token_bytes=random.randbytes, randbits=random.getrandbits)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(dir=_MEMORY)))
        for name, data in files.items():
            (folder / name).write_bytes(data)
        disk = stack.enter_context(closing(Disk(folder, random)))
        for module, name, value in (
            (batch_log, "secrets", secrets),
            (writer, "secrets", secrets),
            (checkpointer, "_COMMITS_A_CHECKPOINT", random.choice((1, 2, 3, 8))),
            (checkpointer, "Thread", partial(Checkpointer, random)),
            (database, "_WAIT_SECONDS", 0),
            (fan_out, "thread_time", float),
            (checked_connection, "keep_checking", lambda *_: None),
        ):
            stack.enter_context(patch.object(module, name, value))
        events = stack.enter_context(capture_logs())
        stack.enter_context(disk.in_use())
        world = World(random, disk, settings, faults)
        try:
            world.run()
            errors = {one["event"] for one in events if one["log_level"] in ("error", "exception")}
            assert errors <= set(_ERRORS_OF_A_FAULT_OR_STOP), errors
        except Exception as error:
            error.add_note(f"seed {seed}, after {disk.struck}")
            raise
    return world
