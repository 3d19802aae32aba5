"""Two sites and three NATS nodes fail in turn, while a dealer submits and a vendor follows by DNS.

The dealer has only a list of both sites.
Each fault has a business day to itself, and ends with the same demands on all that was published.
"""

import json
import math
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, timedelta
from pathlib import Path

import pytest

from gateway.base.errors import GatewayError
from tests.feedhandler.dns_server import Zone
from tests.support.clients import FeedClient, tags
from tests.support.nats import Nats, own_address
from tests.support.ports import free_ports
from tests.support.proxy import Proxy
from tests.support.rig import RECORDS, mt515
from tests.support.sites import ACCOUNTS, GatewayProcess, copy_site, make_site, wait_for

REPORTS = 1200
NAME = "feed.rtrs.test"
STANDBY = "the site is a standby\n"
PROGRAMS = Path(sys.executable).parent


class Twin(Proxy):
    """Shares another proxy's limit."""

    def __init__(self, target, other):
        self._other = other
        super().__init__(target)

    @property
    def rate_limit(self):
        return self._other.rate_limit

    @rate_limit.setter
    def rate_limit(self, value):
        self._other.rate_limit = value


class World:
    def __init__(self, folder, stack):
        self.folder = folder
        self.days = (date(2026, 3, day) for day in (2, 3, 4, 5, 9))  # each settles the next day
        self.nats = stack.enter_context(Nats(folder / "nats"))
        hosts = [own_address(), own_address()]
        model = make_site(folder / "model", records=RECORDS, hosts=[NAME, *hosts])
        ports = dict(zip(("feed", "queue", "web"), free_ports(3, hosts[0]), strict=True))
        self.ca = model.ca_file
        self.sites, self.links = [], {}
        for name, host in zip(("east", "west"), hosts, strict=True):
            links = [self._closed(stack, Proxy(node.address)) for node in self.nats.nodes]
            site = GatewayProcess(
                copy_site(model, folder / name),
                *self.nats.settings([("127.0.0.1", link.port) for link in links]),
                *("cluster.lease_seconds=2", "web.request_interval_seconds=0"),
                "feed.heartbeat_seconds=0.5",
                clock="2026-03-02T05:00:00",
                host=host,
            )
            site.ports = ports
            self.sites.append(stack.enter_context(site))
            self.links[site] = links

        self.zone = Zone()
        stack.callback(self.zone.stop)
        self.queue = self._closed(stack, Proxy((hosts[0], ports["queue"])))
        west = self._closed(stack, Twin((hosts[1], ports["queue"]), self.queue))
        self.queues = f"127.0.0.1:{self.queue.port},127.0.0.1:{west.port}"
        self.seen = []  # every trade line that any site has sent to a subscriber
        self._over = threading.Event()
        stack.callback(self._over.set)
        for site in self.sites:
            threading.Thread(target=self._steer_towards, args=(site,), daemon=True).start()
            threading.Thread(target=self._watch, args=(site,), daemon=True).start()

    def _closed(self, stack, proxy):
        stack.callback(proxy.close)
        return proxy

    def _steer_towards(self, site):
        while not self._over.wait(0.2):
            if site.is_ready():
                self.zone.text = f"{NAME}. 0 IN A {site.host}"

    def _watch(self, site):
        while not self._over.wait(0.2):
            with suppress(OSError), FeedClient(site).socket as connection:
                connection.sendall(f"1=L,200=other,201={ACCOUNTS['other'][1]}\r\n".encode())
                for line in connection.makefile("rb"):
                    if line.startswith(b"1=T") and line.endswith(b"\r\n"):
                        self.seen.append(line.decode().rstrip())

    def active(self):
        return wait_for(
            lambda: next(filter(GatewayProcess.is_ready, self.sites), None), "a site", 60
        )

    def settled(self):
        """Return the active site, once the other could take over from it."""

        def has_a_standby():
            site = self.active()
            other = self.other_than(site)
            return other.get("/readyz")[1] == STANDBY and site.is_ready() and site

        return wait_for(has_a_standby, "a standby", 60)

    def other_than(self, site):
        return self.sites[1 - self.sites.index(site)]

    @contextmanager
    def program(self, user, name, *arguments):
        output = self.folder / f"{name}.out"
        with output.open("w") as out, output.with_suffix(".log").open("w") as log:
            process = subprocess.Popen(
                [PROGRAMS / name, *map(str, arguments), "--user", user, "--ca", self.ca],
                env=os.environ | {"RTRS_PASSWORD": ACCOUNTS[user][1]},
                stdout=out,
                stderr=log,
            )
        process.lines = lambda: output.read_text().splitlines()
        process.log = output.with_suffix(".log").read_text
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def move_clock(self, to):
        def moved():
            with suppress(GatewayError):  # on a busy machine, a lease can run out at any time
                self.active().move_clock(to)
                return True

        wait_for(moved, "the clock to move", 60)

    @contextmanager
    def in_mid_traffic(self):
        """Let the second third of the reports go, and the last only once the block has struck."""
        self.queue.rate_limit = self.third_bytes
        wait_for(lambda: self.queue.rate_limit < self.third_bytes * 0.75, "reports to flow", 60)
        yield
        self.queue.rate_limit = math.inf


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with ExitStack() as stack:
        yield World(tmp_path_factory.mktemp("failover"), stack)


def kill_the_active_site(world):
    site = world.settled()
    with world.in_mid_traffic():
        site.kill()
    wait_for(world.other_than(site).is_ready, "the standby to take over", 60)
    site.start()


def pause_it_past_its_lease(world):
    site = world.settled()
    with world.in_mid_traffic():
        site.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(world.other_than(site).is_ready, "the standby to take over", 60)
    finally:
        site.process.send_signal(signal.SIGCONT)
    wait_for(lambda: site.get("/readyz")[1] == STANDBY, "the woken site to step down", 60)


def cut_it_off_from_nats(world):
    def subscribed():
        site = world.settled()
        watcher = FeedClient(site)
        return "SUCCESSFUL" in watcher.log_in() and (site, watcher)

    site, watcher = wait_for(subscribed, "a subscription", 60)
    with world.in_mid_traffic():
        for link in world.links[site]:
            link.cut = True
    try:
        assert watcher.rest()[-1].endswith("DATA CENTER NOT ACTIVE")
        wait_for(world.other_than(site).is_ready, "the standby to take over", 60)
        assert not site.is_ready()
    finally:
        for link in world.links[site]:
            link.cut = False


def kill_the_streams_leader(world):
    leader = world.nats.leader()
    with world.in_mid_traffic():
        leader.kill()
    try:
        others = [node for node in world.nats.nodes if node is not leader]
        wait_for(lambda: any(node.leads() for node in others), "an election", 60)
        world.settled()  # on the two nodes that are left
    finally:
        leader.start()


def kill_everything(world):
    everything = [*world.sites, *world.nats.nodes]
    with world.in_mid_traffic():
        for one in everything:
            one.process.kill()
    for one in everything:
        one.kill()
    world.nats.start()
    with ThreadPoolExecutor() as pool:
        list(pool.map(GatewayProcess.start, world.sites))


@pytest.mark.timeout(240)
@pytest.mark.parametrize(
    "fault",
    [
        kill_the_active_site,
        pause_it_past_its_lease,
        cut_it_off_from_nats,
        kill_the_streams_leader,
        kill_everything,
    ],
)
@pytest.mark.process
def test_no_trade_is_lost_doubled_or_changed(world, fault):
    day = next(world.days)
    world.move_clock(f"{day}T09:30:00")
    site = world.settled()
    wait_for(lambda: world.active().host in world.zone.text, "DNS to name the active site")
    dates = {"traded": f"{day:%Y%m%d}092500", "settles": f"{day + timedelta(days=1):%Y%m%d}"}
    pars = [1000 * (number + 1) for number in range(REPORTS)]
    file = world.folder / "reports.txt"
    file.write_bytes(
        b"\r\n".join(mt515(xref=f"{day:%m%d}X{par}", par=f"{par},", **dates) for par in pars)
    )
    world.seen.clear()
    world.queue.rate_limit = world.third_bytes = file.stat().st_size // 3

    with (
        world.program(
            *("vendor", "rtrs-feed", "tail", "--format", "wire", "--until-close", "--host", NAME),
            *("--port", site.ports["feed"], "--web-port", site.ports["web"]),
            *("--nameserver", world.zone.address, "--retry-seconds", 0.3, "--pace-seconds", 0.1),
            *("--silence-seconds", 3),
        ) as vendor,
        world.program(
            *("1563", "rtrs-dealer", "submit", file, "--format", "json", "--timeout", 90),
            *("--host", world.queues, "--spool", world.folder / "spool"),
        ) as dealer,
    ):
        wait_for(lambda: vendor.lines() and world.queue.rate_limit <= 0, "the first trades", 60)
        fault(world)
        assert dealer.wait(120) == 0, dealer.log()
        world.move_clock(f"{day}T21:10:00")
        assert vendor.wait(60) == 0, vendor.log()

    world.move_clock(f"{day + timedelta(days=1)}T05:00:00")
    name = f"data/files/replay.{day}.log"
    paths = [one.site.folder / name for one in world.sites]
    wait_for(lambda: all(path.exists() for path in paths), "both replay files")
    assert paths[0].read_bytes() == paths[1].read_bytes()
    published = paths[0].read_text().splitlines()[1:-1]
    assert [int(tags(line)[2]) for line in published] == list(range(1, REPORTS + 1))
    assert sorted(tags(line)[17] for line in published) == sorted(f"{par}.00" for par in pars)
    assert vendor.lines() == published
    assert world.seen
    assert set(world.seen) <= set(published)
    answered = [json.loads(line)["control_number"] for line in dealer.lines()]
    assert sorted(answered) == sorted(tags(line)[4] for line in published)
    assert [one.faults() for one in world.sites] == [[], []]
