"""A cluster's report rate against release 0.1.0's and one site's, and how soon a standby serves."""

import time
from contextlib import contextmanager

from protocol import mqtt
from tests.benchmarks.release import TreeGateway, both_trees, site_of
from tests.benchmarks.reports import REPORTS_A_ROUND, compare_rates
from tests.benchmarks.rig import NOW, PASSWORD, Figure, scattered_market
from tests.support.clients import QueueClient
from tests.support.nats import Nats
from tests.support.sites import copy_site, wait_for

TARGETS = {"A cluster's rate, against 0.1.0's": 1, "The same, against one site": 0.5}


def seconds_to_take_over(dying, heir, report):
    """From SIGKILL until the other site has acknowledged a report."""

    def logged_in():
        client = QueueClient(heir)
        return client.log_in(report.participant, PASSWORD) is mqtt.ConnectCode.ACCEPTED and client

    wait_for(lambda: heir.get("/readyz")[1] == "the site is a standby\n", "a standby")
    started = time.perf_counter()
    dying.kill()
    wait_for(heir.is_ready, "the standby to take over")
    wait_for(logged_in, "a login").put(report.payload(PASSWORD))
    return time.perf_counter() - started


@contextmanager
def two_sites(tree, model, folder):
    """Yield the active site and the standby, on NATS nodes of their own."""
    east, west = (copy_site(model, folder / name) for name in ("east", "west"))
    with Nats(folder / "nats") as nats, TreeGateway(tree, east, *nats.settings()) as active:
        wait_for(active.is_ready, "the first site to be active")
        with TreeGateway(tree, west, *nats.settings()) as standby:
            yield active, standby


def cluster(folder, rounds=7, reports=REPORTS_A_ROUND, takeovers=3):
    market, times = scattered_market(), []
    checkout, release = both_trees(folder)
    site = site_of(checkout, folder / "alone", market)
    old_site = site_of(release, folder / "old", market)
    with two_sites(checkout, site, folder / "ours") as (active, standby):
        with (
            two_sites(release, old_site, folder / "theirs") as (theirs, _),
            TreeGateway(checkout, site) as alone,
        ):
            yield from compare_rates((active, theirs, alone), TARGETS, market, rounds, reports)
        for _ in range(takeovers):
            times.append(seconds_to_take_over(active, standby, market.report(NOW)))
            active, standby = standby, active.start()
    name = f"Slowest of {takeovers} takeovers"
    yield Figure(name, f"{max(times):.1f} s", "", "", "< 10 s", max(times) < 10)
