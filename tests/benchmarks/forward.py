"""A forwarding site in front of a gateway, against sending direct; and its memory in an outage."""

import statistics
import time

from gateway.server.admin import ReadStatus
from gateway.server.commands import statuses_after
from tests.benchmarks import reports
from tests.benchmarks.rig import PASSWORD, Figure, market_site, ratio_figure
from tests.benchmarks.usage import cpu_seconds, resident_mb
from tests.support.clients import queue_client
from tests.support.forwarding import ForwardProcess, to_gateway
from tests.support.sites import GatewayProcess, copy_site, wait_for

ROUNDS = 3
MOST_GROWTH = 1.25


def rates(model, market, folder, count):
    """Each way has a gateway of its own, since an account's replies go to one subscriber."""
    with (
        GatewayProcess(copy_site(model, folder / "direct")) as direct,
        GatewayProcess(copy_site(model, folder / "upstream")) as upstream,
        ForwardProcess(copy_site(model, folder / "forward"), *to_gateway(upstream)) as site,
    ):
        rounds = []
        for size in (count // 10, *[count] * ROUNDS):  # the first has each account log in
            work = reports.make_payloads(market, size)
            rounds.append([reports.through_gateway(one, *work).rate for one in (site, direct)])
        spent = [cpu_seconds(one).total() for one in (site, direct)]
    ours, baseline = map(statistics.median, zip(*rounds[1:], strict=True))
    yield ratio_figure("Forwarded, against sending direct", ours, baseline, "a second", 0.5)
    each = [seconds * 1e6 / (count * (ROUNDS + 0.1)) for seconds in spent]
    yield ratio_figure("The site's processor time, against a gateway's", *each, "µs each", None)


def memory(model, market, folder, count):
    """Reports pile up with upstream down. The peak includes a restart and sending them all."""
    upstream = GatewayProcess(copy_site(model, folder / "late"))
    with ForwardProcess(copy_site(model, folder / "waiting"), *to_gateway(upstream)) as site:
        clients = {name: queue_client(site, name, PASSWORD) for name in market.participants}
        sizes = []
        for step in range(10):
            for name, payloads in reports.make_payloads(market, count)[0].items():
                for start in range(0, len(payloads), 500):
                    clients[name].put(*payloads[start : start + 500])
            if step in (0, 9):
                sizes.append(resident_mb(site))
        site.kill()
        with upstream:
            site.start()
            peak = 0
            for name in clients:
                queue_client(site, name, PASSWORD)

            def is_sent():
                nonlocal peak
                peak = max(peak, resident_mb(site))
                time.sleep(0.5)
                [status] = statuses_after(site.site, ReadStatus())
                return not any(one.waiting or one.unanswered for one in status.forward.accounts)

            wait_for(is_sent, "the backlog to go", 1200)
    few, many = sizes
    for name, size, target in (
        (f"Memory with {10 * count:,} waiting, against {count:,}", many, MOST_GROWTH),
        ("Its peak while they are sent, after a restart", peak, None),
    ):
        met = size <= few * target if target else None
        bound = f"<= {target}x" if target else "none"
        yield Figure(name, f"{size:.0f} MB", f"{few:.0f} MB", f"{size / few:.2f}x", bound, met)


def forward(folder, count=10_000):
    model, market = market_site(folder / "model", inter_dealer=0)
    yield from rates(model, market, folder, count)
    yield from memory(model, market, folder, count)
