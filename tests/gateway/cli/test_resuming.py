"""How a restored site goes on: its numbers, and the days that subscribers may have seen further."""

import asyncio
from contextlib import asynccontextmanager
from datetime import date, datetime
from itertools import count

import pytest

from feedhandler import Diverged, Feed, Gap, Received, Trade
from gateway.base.clock import RealClock
from gateway.engine.payloads import make_report
from gateway.ops import backup, resume
from gateway.server import modes
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.folder import Site
from tests.support.backups import SiteRig
from tests.support.inter_dealer import sell
from tests.support.rig import RECORDS, contents, instant, mt515, tags
from tests.support.sites import ACCOUNTS, FREE_PORTS, MONDAY

SETTINGS = (*FREE_PORTS[1::2], "feed.login_interval_seconds=0", "web.request_interval_seconds=0")


class Host:
    """The host's clock."""

    def __init__(self, monkeypatch):
        self.now = instant(MONDAY)
        for module in (backup, resume):
            monkeypatch.setattr(module, "read_host_time", lambda: self.now)
        monkeypatch.setattr(
            modes, "RealClock", lambda not_before: RealClock(not_before, self.read, self.read)
        )

    def read(self):
        return self.now

    def at(self, text):
        self.now = instant(text)


@pytest.fixture
def host(monkeypatch):
    return Host(monkeypatch)


@pytest.fixture
def backed_up(run, host, new_site, tmp_path):
    """Takes a backup of `new_site` after one trade on Monday, and returns the site's rig."""

    def backed_up(*, simulated, at=MONDAY):
        rig = SiteRig(new_site, MONDAY, simulated=simulated)
        rig.load(*RECORDS)
        rig.send()
        rig.move_to(at)
        host.at(at)
        run("backup", new_site.folder, tmp_path / "backup")
        return rig

    return backed_up


@pytest.fixture
def restored(run, tmp_path):
    names = count()

    def restored(*choice):
        site = Site(tmp_path / f"restored{next(names)}")
        run("restore", site.folder, tmp_path / "backup")
        if choice:
            run("resume", site.folder, *choice)
        return site

    return restored


def serving(site, clock=None, *settings):
    simulation = Simulation(datetime.fromisoformat(clock), 0) if clock else None
    return run_gateway(site, site.settings([*SETTINGS, *settings]), StandAlone(simulation))


@pytest.mark.parametrize("simulated", [True, False])
def test_no_number_is_issued_twice_though_one_backup_is_restored_twice(
    backed_up, restored, host, run, tmp_path, simulated
):
    def issue(rig, days=("2026-03-02", "2026-03-03")[: 1 + simulated]):
        for day in days:
            rig.move_to(f"{day}T09:40:00")
            for _ in range(3):
                rig.send(xref=f"X{next(xrefs)}")
                sell(rig, xref=f"X{next(xrefs)}")
        replies = [one.reply.payload.decode() for one in rig.queued]
        seen = {
            line for reply in replies for line in reply.split() if line[6:10] in kinds_of_number
        }
        assert {line[6:10] for line in seen} == kinds_of_number
        issued.extend(seen)

    xrefs, issued, kinds_of_number = count(100), [], {"SEME", "TRRF", "LIST"}
    with backed_up(simulated=simulated) as rig:
        issue(rig)
    for generation in range(4):
        host.now += 1_000_000
        site = restored("--reopen", "2026-03-02")
        with SiteRig(site, MONDAY, simulated=simulated, host_time=host.now) as rig:
            if generation == 1:  # the last two come from a backup of a restored site
                run("backup", site.folder, tmp_path / "backup")
            issue(rig)
        run("verify", site.folder)
    assert len(set(issued)) == len(issued)
    assert {line[12:18] for line in issued if "LIST" not in line} == {"202603"}
    assert {len(line[12:]) for line in issued} == {10, 16}


def test_a_site_serves_only_once_the_operator_has_chosen(backed_up, restored, host, run, fails):
    backed_up(simulated=False).close()
    host.at("2026-03-06T10:00:00")  # Friday
    site = restored()
    before = contents(site.store_file)
    sentence = fails("serve", site.folder, *FREE_PORTS)
    for words in ("from 2026-03-02 on", "--reopen 2026-03-06", "--skip-to 2026-03-09"):
        assert words in sentence
    assert contents(site.store_file) == before
    assert "may have seen" in fails("resume", site.folder, "--skip-to", "2026-03-06")
    assert "not a business day" in fails("resume", site.folder, "--skip-to", "2026-03-07")
    assert "is past" in fails("resume", site.folder, "--reopen", "2026-02-27")
    assert "either" in fails("resume", site.folder, status=2)

    assert "From 2026-03-02 until then" in run("resume", site.folder, "--reopen", "2026-03-06")
    with SiteRig(site, "2026-03-06T10:00:00", simulated=False, host_time=host.now) as rig:
        rig.modify(price="101,")
        rig.move_to("2026-03-09T10:00:00")
        assert [tags(line)[1] + tags(line)[2] for line in rig.lines] == ["O0", "T1", "C2", "O0"]
        assert rig.rows("SELECT DISTINCT day FROM files") == [("2026-03-06",)]
        rig.build_files()
    run("verify", site.folder)
    assert "nothing to resume" in fails("resume", site.folder, "--reopen", "2026-03-09")


def test_no_comprehensive_file_speaks_for_a_day_that_was_given_up(backed_up, restored, host):
    backed_up(simulated=True, at="2026-03-03T09:30:00").close()
    site = restored("--skip-to", "2026-03-04")
    with SiteRig(site, "2026-03-04T09:30:00", host_time=host.now) as rig:
        rig.send(xref="AGAIN", traded="20260303092500", settles="20260304")
        rig.send(xref="NEW", traded="20260304092500", settles="20260305")
        assert [line[14] for line in rig.tape()] == ["20260303", "20260304"]
        rig.move_to("2026-04-06T09:30:00")
        rig.build_files()
    for kind in ("T1", "T5", "T20"):
        (row,) = (site.files / f"{kind}-04MAR2026.TXT").read_text().splitlines()
        assert ",20260304,092500," in row
    assert not [*site.files.glob("*03MAR*"), *site.files.glob("*2026-03-03*")]


@pytest.mark.parametrize(
    ("simulated", "now", "asks"),
    [(False, "2026-03-03T05:59", False), (False, "2026-03-03T06:00", True), (True, MONDAY, True)],
)
def test_a_closed_day_needs_no_choice_until_the_next_may_have_opened(
    backed_up, host, run, tmp_path, simulated, now, asks
):
    backed_up(simulated=simulated, at="2026-03-02T21:01:00").close()
    host.at(now)
    assert ("from 2026-03-03 on" in run("restore", tmp_path / "new", tmp_path / "backup")) is asks


def test_a_backup_from_before_the_first_day_asks_only_in_the_place_of_a_site_that_served(
    run, fails, new_site, restored, tmp_path
):
    async def serve(site):
        async with serving(site, MONDAY) as gateway:
            assert gateway.site_status.active

    run("backup", new_site.folder, tmp_path / "backup")
    site = restored()
    asyncio.run(serve(site))
    for _ in range(2):
        run("restore", site.folder, tmp_path / "backup")
        assert "--reopen" in fails("serve", site.folder, "--clock", MONDAY, *FREE_PORTS)
    run("resume", site.folder, "--reopen", "2026-03-02")
    asyncio.run(serve(site))


@pytest.mark.asyncio
async def test_a_site_that_skips_is_inactive_until_that_days_open(backed_up, restored, host):
    backed_up(simulated=False, at="2026-03-02T21:01:00").close()
    host.at("2026-03-03T12:00:00")
    site = restored("--skip-to", "2026-03-04")
    async with serving(site) as gateway, asyncio.timeout(30):
        assert gateway.status.why_not_ready() == "the site waits for the Open of 2026-03-04"
        activated = asyncio.Event()
        gateway.site_status.watch(activated.set)
        host.at("2026-03-04T06:00:00")
        await activated.wait()
        assert gateway.feed.log.day.business_date == date(2026, 3, 4)
        assert await gateway.reader.lines(4, 5) == [b"1=O,2=0,3=060000\r\n"]
        assert {day for _, day in await gateway.reader.files()} == {date(2026, 3, 2)}


async def trade(gateway, *xrefs):
    for xref in xrefs:
        password = ACCOUNTS["1563"][1].encode()
        await gateway.sequencer.execute(make_report("1563", password, mt515(xref=xref), 9999))


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """An idle web client never answers a gateway that is closing."""
    monkeypatch.setattr("gateway.net.listener.SHUTDOWN_SECONDS", 0.05)


async def story(events, length):
    return [await events.get() for _ in range(length)]


@asynccontextmanager
async def failing_over(old, new, clock=MONDAY):
    """Our feed handler sees three trades on `old`. Then `new` serves on the same ports."""

    async def listen(ports):
        login = {"user": "vendor", "password": ACCOUNTS["vendor"][1], "ca": old.ca_file}
        options = {"web_port": ports["web"], "retry_seconds": 0.02, "accept_gaps": True}
        options["pace_seconds"] = 0
        async with Feed("127.0.0.1", ports["feed"], **login, **options) as feed:
            async for event in feed.events():
                if isinstance(event, Received) and isinstance(event.message, Trade):
                    events.put_nowait(event.message.sequence)
                elif isinstance(event, Diverged | Gap):
                    events.put_nowait(event)

    events = asyncio.Queue()
    async with asyncio.timeout(30), asyncio.TaskGroup() as group:
        async with serving(old, MONDAY) as gateway:
            await trade(gateway, "LOST1", "LOST2")
            listening = group.create_task(listen(gateway.ports))
            assert await story(events, 3) == [1, 2, 3]
        ports = [f"{name}.port={port}" for name, port in gateway.ports.items()]
        async with serving(new, clock, *ports) as gateway:
            yield gateway, events
            listening.cancel()


@pytest.mark.asyncio
@pytest.mark.parametrize("new_trades", [1, 3])
async def test_a_subscriber_is_told_where_a_reopened_day_differs(
    backed_up, restored, new_site, new_trades
):
    backed_up(simulated=True).close()
    async with failing_over(new_site, restored("--reopen", "2026-03-02")) as (gateway, events):
        await trade(gateway, *(f"NEW{number}" for number in range(new_trades)))
        if new_trades == 1:  # until Close, the site might only be behind
            while not any(one.user for one in gateway.feed.connections):
                await asyncio.sleep(0.01)  # the socket sends Close only to those who are there
            gateway.clock.move_to(instant("2026-03-02T21:00:00"))
        expected = [Diverged(date(2026, 3, 2), 2), *range(2, 2 + new_trades)]
        assert await story(events, len(expected)) == expected


@pytest.mark.asyncio
@pytest.mark.process
async def test_one_that_misses_the_close_of_a_shorter_day_is_told_before_the_next_days_trades(
    backed_up, restored, new_site
):
    backed_up(simulated=True).close()
    site = restored("--reopen", "2026-03-02")
    async with serving(site, MONDAY) as gateway:
        await trade(gateway, "NEW")
    async with failing_over(new_site, site, "2026-03-02T21:30:00") as (gateway, events):
        while not any(one.user for one in gateway.feed.connections):
            await asyncio.sleep(0.01)
        gateway.clock.move_to(instant("2026-03-03T09:30:00"))
        await trade(gateway, "TUESDAY")
        assert await story(events, 3) == [Diverged(date(2026, 3, 2), 2), 2, 1]


@pytest.mark.asyncio
async def test_a_subscriber_keeps_what_it_saw_of_a_day_that_is_given_up(
    backed_up, restored, new_site
):
    backed_up(simulated=True).close()
    async with failing_over(new_site, restored("--skip-to", "2026-03-03")) as (gateway, events):
        await trade(gateway, "NEW")
        gap, first = await story(events, 2)
    assert (gap.day, gap.first, gap.last, first) == (date(2026, 3, 2), 4, None, 1)
