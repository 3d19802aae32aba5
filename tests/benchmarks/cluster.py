"""A cluster's report rate against one site's, and how soon a standby takes reports."""

import statistics
import time

from gateway.lab.market import INTER_DEALER
from protocol import mqtt
from tests.benchmarks.reports import REPORTS_A_ROUND, ROUNDS, make_payloads, through_gateway
from tests.benchmarks.rig import NOW, PASSWORD, Figure, market_site, ratio_figure
from tests.support.clients import QueueClient
from tests.support.nats import Nats
from tests.support.sites import GatewayProcess, copy_site, wait_for

TAKEOVERS = 3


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


def cluster(folder):
    site, market = market_site(folder / "alone", inter_dealer=INTER_DEALER)
    copies = [copy_site(site, folder / name) for name in ("east", "west")]
    with (
        Nats(folder / "nats") as nats,
        GatewayProcess(site) as alone,
        GatewayProcess(copies[0], *nats.settings()) as active,
    ):
        wait_for(active.is_ready, "the first site to be active")
        with GatewayProcess(copies[1], *nats.settings()) as standby:
            rounds = []
            for _ in range(ROUNDS):
                work = make_payloads(market, REPORTS_A_ROUND)
                rounds.append([through_gateway(one, *work).rate for one in (active, alone)])
            ours, baseline = map(statistics.median, zip(*rounds, strict=True))
            yield ratio_figure("Cluster mode against one site", ours, baseline, "a second", 0.5)

            times = []
            for _ in range(TAKEOVERS):
                times.append(seconds_to_take_over(active, standby, market.report(NOW)))
                active, standby = standby, active.start()
    name = f"Slowest of {TAKEOVERS} takeovers"
    yield Figure(name, f"{max(times):.1f} s", "", "", "< 10 s", max(times) < 10)
