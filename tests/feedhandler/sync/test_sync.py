"""`Sync` with a real store, against a model source on the virtual clock."""

import sqlite3
from contextlib import asynccontextmanager
from datetime import date, datetime, timedelta
from unittest.mock import Mock

import pytest
import trio
from click.testing import CliRunner

from feedhandler import GapError, Lag, LoginError, Position, StateChanged
from feedhandler.cli import main
from feedhandler.store.database import StoreError
from feedhandler.store.writer import FeedStore
from feedhandler.sync import audit
from feedhandler.sync.day_status import DayStatus
from feedhandler.sync.job import Sync
from feedhandler.sync.metrics import _Collector
from feedhandler.transport import hours
from feedhandler.transport.web_errors import refusal
from protocol.business_days import EASTERN, BusinessCalendar
from protocol.feed import decode
from protocol.feed.files import encode_comprehensive
from tests.feedhandler.recovery.model import (
    FRIDAY,
    MONDAY,
    OPEN,
    TUESDAY,
    Site,
    history,
    trade_line,
)
from tests.feedhandler.recovery.simulation.source import Source, Web

pytestmark = pytest.mark.trio


class Rig:
    def __init__(self, store):
        self.store = store
        self.source = Source(0)
        self.source.stormy = False
        self.web = Web(self.source)
        self.events = []

    def serve(self, site):
        self.source.site = site
        return site

    def sync(self, **options):
        source = self.source
        options |= {"committed": self.events.extend, "dial": source.dial}
        return Sync(self.store, source.settings(), self.web, **options)

    async def until_close(self, **options):
        job = self.sync(until_close=True, **options)
        with trio.fail_after(3600):
            await job.run()
        return job.figures

    @asynccontextmanager
    async def running(self, **options):
        job = self.sync(**options)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(job.run)
            nursery.start_soon(self.source.idle, 10**6)
            yield job.figures
            nursery.cancel_scope.cancel()

    def lines(self, day):
        return [line for _, line in self.store.lines(day)]

    @property
    def checkpoint(self):
        return DayStatus(self.store, BusinessCalendar()).resume_at()

    def command(self, name, *arguments):
        """Run it while no sync has the store."""
        self.store.close()
        result = CliRunner().invoke(main, [name, str(self.store.path), *arguments])
        self.store = FeedStore(self.store.path)
        return result


@pytest.fixture
def rig(tmp_path):
    rig = Rig(FeedStore(tmp_path / "trades.db"))
    yield rig
    rig.store.close()


def closed(*days):
    site = history(*days)
    site.close()
    return site


async def test_a_lone_trade_is_committed_at_once_and_a_backlog_in_batches(rig, autojump_clock):
    site = rig.serve(Site(12_000))
    async with rig.running() as figures:
        await trio.sleep(10)
        assert rig.checkpoint == Position(MONDAY, 12_001)
        assert 3 <= figures.counts["commits"] <= 5
        rig.source.broadcast(*site.publish())
        await trio.sleep(0.1)
        assert rig.checkpoint == Position(MONDAY, 12_002)


async def test_it_looks_for_the_next_open_every_two_minutes(rig, autojump_clock):
    site = rig.serve(closed((MONDAY, 1)))
    async with rig.running():
        await trio.sleep(1190)
        assert rig.source.logins == pytest.approx(range(0, 1200, 120), abs=6)
        site.open(TUESDAY)
        site.publish()
        await trio.sleep(30)
    states = [event.state.value for event in rig.events if isinstance(event, StateChanged)]
    assert states == ["connecting", "catching up", "live", "day closed", "catching up", "live"]
    assert rig.lines(TUESDAY) == [OPEN, *site.log]


@pytest.mark.parametrize("restarts", [True, False])
@pytest.mark.parametrize(
    "true_trades",
    [
        [trade_line(1, price="99.000"), trade_line(2), trade_line(3)],
        [trade_line(1), trade_line(2)],
        [trade_line(n) for n in range(1, 6)],
    ],
)
async def test_a_finished_day_is_corrected_from_its_replay_file(
    rig, autojump_clock, true_trades, restarts
):
    site = rig.serve(closed((MONDAY, 3)))
    file = [OPEN, *true_trades, b"1=C,2=%d,3=210000" % (len(true_trades) + 1)]

    def next_day():
        site.files[MONDAY] = file
        site.open(TUESDAY)
        site.publish()
        site.close()

    if restarts:
        await rig.until_close()
        next_day()
        figures = await rig.until_close()
    else:
        async with rig.running() as figures:
            await trio.sleep(1000)
            next_day()
            await trio.sleep(1000)
    assert (rig.lines(MONDAY), rig.store.day(MONDAY).verified) == (file, True)
    assert list(rig.store.trades(MONDAY)) == [decode(line) for line in true_trades]
    assert figures.counts["days_corrected"] == 1


async def test_a_socket_that_disagrees_with_a_checked_day_cannot_change_it(rig, autojump_clock):
    site = rig.serve(closed((FRIDAY, 5)))
    file = site.files[FRIDAY] = [OPEN, *site.log[:2], b"1=C,2=3,3=210000"]
    site.roll_to(FRIDAY + timedelta(1))
    for _ in range(2):
        await rig.until_close()
        assert rig.lines(FRIDAY) == file


async def test_a_429_at_start_up_does_not_excuse_an_earlier_days_check(rig, autojump_clock):
    site = rig.serve(closed((MONDAY, 1)))
    await rig.until_close()
    site.open(TUESDAY)
    site.publish()
    site.close()
    download = rig.web.download

    async def too_frequent(*request):
        rig.web.download = download
        raise refusal(429, "source", "vendor", "it")

    rig.web.download = too_frequent
    figures = await rig.until_close()
    assert (rig.store.day(MONDAY).verified, figures.state.state) == (True, "day closed")


async def test_a_flawed_file_never_overrules_a_whole_day(rig, autojump_clock):
    site = rig.serve(closed((MONDAY, 3)))
    async with rig.running():
        await trio.sleep(60)
        held = rig.lines(MONDAY)
        site.files[MONDAY] = [OPEN, trade_line(1, price="99.000")]
        site.roll_to(TUESDAY)
        await trio.sleep(2000)
    assert rig.lines(MONDAY) == held
    assert "2026-03-02: its replay file is cut short" in rig.command("status").stdout


async def test_a_file_without_trades_never_empties_a_day(rig, autojump_clock, monkeypatch):
    monkeypatch.setattr(audit, "log", log := Mock())
    site = rig.serve(closed((MONDAY, 3)))
    async with rig.running():
        await trio.sleep(60)
        held = rig.lines(MONDAY)
        site.files[MONDAY] = [OPEN, b"1=C,2=1,3=210000"]
        site.roll_to(TUESDAY)
        await trio.sleep(2000)
    assert (rig.lines(MONDAY), rig.store.count_trades()) == (held, 3)
    assert "has no trades" in log.warning.call_args.args[-1]
    assert "2026-03-02: its replay file has no trades" in rig.command("status").stdout


@pytest.mark.parametrize("live_first", [True, False])
async def test_a_file_without_trades_leaves_a_part_day_a_gap(rig, autojump_clock, live_first):
    site = rig.serve(history((MONDAY, 3)))
    async with rig.running():
        await trio.sleep(60)
    site.close()
    site.files[MONDAY] = [OPEN, b"1=C,2=1,3=210000"]
    site.open(TUESDAY)
    site.publish()
    site.close()
    with pytest.raises(GapError, match="its replay file has no trades"):
        await rig.until_close(live_first=live_first)
    assert len(list(rig.store.trades(MONDAY))) == 3
    assert rig.command("status").exit_code == 1


async def test_a_web_port_that_swallows_requests_does_not_hold_up_the_socket(rig, autojump_clock):
    async def swallow(*request):
        await trio.sleep_forever()

    site = rig.serve(closed((MONDAY, 1)))
    await rig.until_close()
    rig.web.get_next = rig.web.download = swallow
    site.open(TUESDAY)
    site.publish()
    async with rig.running():
        await trio.sleep(10)
        for _ in range(3):
            assert rig.lines(TUESDAY) == site.log
            rig.source.broadcast(*site.publish())
            await trio.sleep(0.1)


async def test_live_first_stores_today_while_a_file_is_late_and_resumes_in_either_mode(
    rig, autojump_clock
):
    site = rig.serve(closed((FRIDAY, 2), (MONDAY, 2), (TUESDAY, 2)))
    rig.source.late_files.add(FRIDAY)
    async with rig.running(since=FRIDAY, live_first=True) as figures:
        await trio.sleep(1)
        assert rig.lines(TUESDAY)[1:3] == site.log
        await trio.sleep(60)
        assert (rig.store.days(), figures.days_owed) == ([MONDAY, TUESDAY], 1)
    status = rig.command("status")
    assert (status.exit_code, "all of 2026-02-27 is missing" in status.stdout) == (1, True)
    with pytest.raises(trio.TooSlowError):
        await rig.until_close()
    rig.source.late_files.clear()
    await rig.until_close()
    assert rig.lines(FRIDAY) == site.files[FRIDAY]
    assert rig.command("status").exit_code == 0


@pytest.mark.parametrize("live_first", [True, False])
@pytest.mark.parametrize("status", [402, 403])
async def test_a_gap_stops_every_run_until_it_is_accepted(rig, autojump_clock, live_first, status):
    site = rig.serve(closed((FRIDAY, 2), (MONDAY, 2)))
    site.files[FRIDAY] = status
    for _ in range(2):
        with pytest.raises(GapError, match=f"all of 2026-02-27 is missing .*{status}"):
            await rig.until_close(since=FRIDAY, live_first=live_first)
    assert rig.command("status").exit_code == 1
    assert rig.command("accept-gap", "2026-02-27", "--note", "too old").exit_code == 0
    await rig.until_close(live_first=live_first)
    assert rig.checkpoint == Position(MONDAY, 3, closed=True)
    result = rig.command("status")
    assert (result.exit_code, "(too old)" in result.stdout) == (0, True)


async def test_days_that_the_source_never_had_can_be_accepted_together(rig, autojump_clock):
    rig.serve(closed((TUESDAY, 1)))
    with pytest.raises(trio.TooSlowError):
        await rig.until_close(since=FRIDAY)
    assert "awaiting a replay file: 2026-02-27" in rig.command("status").stdout
    result = rig.command("accept-gap", "2026-02-27", "--to", "2026-03-02")
    assert len(result.stdout.splitlines()) == 2
    await rig.until_close()
    assert rig.command("accept-gap", "2026-03-03").stderr.startswith("Error: Nothing is missing")


async def test_a_pruned_day_is_said_to_be_unchecked(rig, autojump_clock, tmp_path, caplog):
    site = rig.serve(closed((MONDAY, 2), (TUESDAY, 1)))
    with rig.store.transaction():
        for sequence in (0, 1, 3):
            rig.store.add(MONDAY, sequence, site.files[MONDAY][sequence])
    rig.command("accept-gap", "2026-03-02")
    assert rig.command("prune", "--before=2026-03-03", f"--archive={tmp_path}/old").exit_code == 0
    await rig.until_close()
    reason = f"it was pruned to the archive {tmp_path}/old"
    assert f"2026-03-02 cannot be checked: {reason}" in caplog.text
    assert f"unchecked   2026-03-02: {reason}" in rig.command("status").stdout


async def test_since_adds_earlier_days_and_never_skips_later_ones(rig, autojump_clock):
    site = rig.serve(closed((FRIDAY, 1), (MONDAY, 1)))
    await rig.until_close(since=date(2062, 3, 2))
    assert rig.store.days() == []
    await rig.until_close(since=MONDAY)
    await rig.until_close(since=FRIDAY)
    for day in (TUESDAY, TUESDAY + timedelta(1)):
        site.open(day)
        site.publish()
    site.close()
    await rig.until_close(since=site.day)
    assert rig.store.days() == [FRIDAY, MONDAY, TUESDAY, site.day]


async def test_it_goes_on_from_a_store_that_was_built_from_files(rig, autojump_clock):
    site = rig.serve(closed((FRIDAY - timedelta(1), 1), (FRIDAY, 1), (MONDAY, 2), (TUESDAY, 1)))
    with rig.store.transaction():
        for day in (FRIDAY - timedelta(1), MONDAY):
            for sequence, line in enumerate(site.files[day]):
                rig.store.add(day, sequence, line)
            rig.store.settle_day(day, sequence)
    await rig.until_close()
    assert rig.lines(FRIDAY) == site.files[FRIDAY]
    assert rig.store.count_trades() == 5


async def test_it_goes_on_from_a_comprehensive_file(rig, autojump_clock):
    site = rig.serve(closed((FRIDAY, 1), (MONDAY, 2), (TUESDAY, 1)))
    trade = decode(site.files[FRIDAY][1])
    with rig.store.transaction():
        rig.store.load_comprehensive([(trade, encode_comprehensive(trade).rstrip())])
    await rig.until_close()
    assert (rig.store.days(), rig.store.count_trades()) == ([MONDAY, TUESDAY], 4)


async def test_on_a_full_disk_the_checkpoint_never_passes_the_data(rig, autojump_clock):
    site = rig.serve(closed((MONDAY, 7000)))
    rig.store._database.execute("PRAGMA max_page_count = 1000")
    with pytest.raises(StoreError, match="make room"):
        await rig.until_close()
    with sqlite3.connect(rig.store.path) as database:
        ((held,),) = database.execute("SELECT count(*) FROM history")
    database.close()
    assert 0 < held < 7000
    assert rig.checkpoint == Position(MONDAY, held + 1)
    rig.store._database.execute("PRAGMA max_page_count = 100000")
    await rig.until_close()
    assert rig.lines(MONDAY)[1:-1] == site.log


@pytest.mark.parametrize("polling", [True, False])
async def test_a_refusal_by_the_web_api_is_fatal_only_to_what_depends_on_it(
    rig, autojump_clock, polling
):
    async def refuse(*request):
        raise refusal(401, "source", "vendor", "it")

    rig.serve(Site(1))
    rig.web.get_next = refuse
    if polling:
        with pytest.raises(LoginError):
            await rig.sync(polling=True).run()
        status = rig.command("status")
        assert (status.exit_code, "failed: source refused the login" in status.stdout) == (1, True)
    else:
        async with rig.running() as figures:
            await trio.sleep(60)
        assert rig.checkpoint == Position(MONDAY, 2)
        assert "cannot ask whether the day has closed" in figures.state.detail


@pytest.mark.parametrize("polling", [True, False])
async def test_a_long_backfill_does_not_put_off_the_next_attempt(rig, autojump_clock, polling):
    days = [BusinessCalendar().add(MONDAY, -count) for count in range(30, -1, -1)]
    site = rig.serve(history(*((day, 1) for day in days)))
    get_next, rig.source.listening = rig.web.get_next, False

    async def fail(*request):
        raise refusal(500, "source", "vendor", "it")

    rig.web.get_next = fail
    async with rig.running(since=days[0], live_first=True, polling=polling):
        await trio.sleep(20)
        assert 0 < len(rig.store.days()) < 10
        rig.web.get_next, rig.source.listening = get_next, True
        await trio.sleep(25)
        assert rig.lines(MONDAY)[1:] == site.log
        await trio.sleep(300)
    assert rig.store.days() == days


async def test_one_file_that_keeps_failing_does_not_hold_up_the_others(rig, autojump_clock):
    site = rig.serve(history((FRIDAY, 1), (MONDAY, 1), (TUESDAY, 1)))
    site.files[FRIDAY] = 500
    async with rig.running(since=FRIDAY, live_first=True):
        await trio.sleep(300)
    assert rig.store.days() == [MONDAY, TUESDAY]


def gauge(figures, name):
    metrics = {metric.name: metric for metric in _Collector(figures).collect()}
    return metrics[f"rtrs_feed_{name}"].samples[0].value


def status_meanwhile(rig):
    return CliRunner().invoke(main, ["status", str(rig.store.path)])


@pytest.mark.parametrize("polling", [True, False])
@pytest.mark.parametrize("answer", [500, 550])
async def test_a_wait_for_a_replay_file_shows_everywhere(rig, autojump_clock, answer, polling):
    site = rig.serve(history((FRIDAY, 2), (MONDAY, 2), (TUESDAY, 1)))
    file, site.files[FRIDAY] = site.files[FRIDAY], answer
    async with rig.running(since=FRIDAY, polling=polling) as figures:
        await trio.sleep(100)
        site.publish(1500)
        await trio.sleep(100)
        assert (figures.lag, gauge(figures, "days_owed")) == (Lag(4, 1501), 2)
        status = status_meanwhile(rig)
        assert (status.exit_code, "all of 2026-02-27 is missing" in status.stdout) == (1, True)
        site.close()
        site.open(TUESDAY + timedelta(1))
        site.publish(7)
        await trio.sleep(100)
        assert (figures.lag, gauge(figures, "days_owed")) == (Lag(5, 7), 3)
        site.files[FRIDAY] = file
        await trio.sleep(600)
        assert (figures.lag, gauge(figures, "days_owed")) == (Lag(0, 0), 0)
        assert (status_meanwhile(rig).exit_code, rig.store.count_trades()) == (0, 1512)


async def test_a_wait_shows_though_the_source_has_no_trade_yet(rig, autojump_clock):
    site = rig.serve(history((MONDAY, 2), (TUESDAY, 0)))
    site.files[MONDAY] = 550
    async with rig.running(since=MONDAY) as figures:
        await trio.sleep(100)
        assert (gauge(figures, "days_owed"), status_meanwhile(rig).exit_code) == (1, 1)


async def test_a_wait_for_a_weekends_answer_shows_too(rig, autojump_clock):
    site = rig.serve(history((FRIDAY, 1), (MONDAY, 1)))
    site.files[FRIDAY + timedelta(1)] = 429
    async with rig.running(since=FRIDAY):
        await trio.sleep(100)
        assert (rig.store.count_trades(), status_meanwhile(rig).exit_code) == (1, 1)


@pytest.fixture
def set_time(monkeypatch):
    """Have the client's clock read this now, and run on with the virtual one."""

    def set_to(text):
        start = datetime.fromisoformat(text).replace(tzinfo=EASTERN)
        start -= timedelta(seconds=trio.current_time())
        monkeypatch.setattr(
            hours, "client_now", lambda: start + timedelta(seconds=trio.current_time())
        )

    return set_to


@pytest.mark.parametrize("now", ["2026-02-27T22:00", "2026-02-28T12:00", "2026-03-02T01:00"])
async def test_the_next_open_is_found_whatever_our_clock_says(rig, autojump_clock, set_time, now):
    """The source's clock may be simulated and moved on, or ours may be wrong."""
    site = rig.serve(closed((FRIDAY, 1)))
    set_time(now)
    async with rig.running():
        await trio.sleep(600)
        site.open(MONDAY)
        site.publish()
        await trio.sleep(130)
    assert rig.lines(MONDAY) == [OPEN, *site.log]


async def test_a_source_that_never_comes_back_after_close_shows(rig, autojump_clock, set_time):
    rig.serve(closed((MONDAY, 1)))
    set_time("2026-03-03T05:50:00")
    async with rig.running() as figures:
        await trio.sleep(60)
        rig.source.listening = False
        await trio.sleep(480)
        assert gauge(figures, "unreachable") == 0
        await trio.sleep(120)
        assert (figures.state.state, gauge(figures, "unreachable")) == ("day closed", 1)
        rig.source.listening = True
        await trio.sleep(130)
        assert gauge(figures, "unreachable") == 0
