"""The latency benchmark with `rtrs-gateway load` as its client, which is what a user sees.

Today's `load` drives both releases. It cannot add its accounts to a store of 0.1.0, so each site is
made with them, and the load is aimed here.
"""

from contextlib import nullcontext
from datetime import date
from unittest.mock import patch

from gateway.base.worker_process import WorkerProcess
from gateway.lab.load import dealers, run, worker
from gateway.lab.load.messages import (
    Address,
    DealerConfig,
    SubscriberConfig,
    SubscriberSpec,
)
from gateway.lab.load.plan import Plan, ReadMode
from gateway.lab.load.targets import Target
from gateway.lab.reports import read_answer
from protocol import BusinessCalendar
from tests.benchmarks.release import FOLLOWED_BY, both_gateways, both_trees
from tests.benchmarks.rig import (
    PASSWORD,
    Figure,
    ScatteredMarket,
    in_turn,
    paired_figure,
    scattered_market,
)
from tests.benchmarks.usage import cpu_figure, cpu_seconds

RATE, SUBSCRIBERS = 1000, 100
WARM_UP_SECONDS = 3


def answer_of_either_release(payload):
    found = read_answer(payload)
    return None if found and found[1].status in FOLLOWED_BY.values() else found


def work():
    """A worker of `load`, with scattered references."""
    with patch.multiple(dealers, Market=ScatteredMarket, read_answer=answer_of_either_release):
        worker.work()


def start_worker(_, **options):
    return WorkerProcess(f"{__name__}:work", **options)


def target_of(gateway, market, plan):
    feed, queue, web = (
        Address(gateway.host, (gateway.host,), gateway.ports[name], gateway.site.ca_file)
        for name in ("feed", "queue", "web")
    )
    specs = [SubscriberSpec(n + 1, ReadMode.PROMPT, "vendor") for n in range(plan.subscribers)]
    senders = DealerConfig(
        plan=plan,
        queue=queue,
        password=PASSWORD,
        securities=market.securities,
        dealers=market.dealers,
        unmatched=[],
        calendar=BusinessCalendar(),
        offering_day=date.min,
    )
    receivers = SubscriberConfig(specs=specs, password=PASSWORD, feed=feed, web=web)
    return Target(gateway.site.folder.name, receivers, senders, gateway.site, alone=True)


def load(gateway, market, plan):
    with patch.object(run, "WorkerProcess", start_worker):
        result = run.run_load(plan, nullcontext(target_of(gateway, market, plan)), foreign=False)
    assert result.verdict == "passed" and not result.unsent, (result.summary, result.faults)
    return result


def load_latency(folder, rounds=5, seconds=8, rate=RATE, subscribers=SUBSCRIBERS):
    market = scattered_market()
    settings = ("site.beta=true", f"feed.connections_per_user={2 * subscribers}")

    def run_round(number, seconds):
        plan = Plan(
            rate=rate,
            dealers=len(market.participants),
            subscribers=subscribers,
            slow=0,
            pollers=0,
            seconds=seconds,
            reports=rate * seconds,
            seed=number,
            processes=None,
            drain_seconds=30,
            max_p99_ms=None,
        )
        return in_turn(number, gateways, lambda one: load(one, market, plan))

    with both_gateways(both_trees(folder), folder, market, *settings, speed=1) as gateways:
        run_round(1, min(WARM_UP_SECONDS, seconds))
        before = [cpu_seconds(one) for one in gateways]
        results = list(zip(*(run_round(2 + n, seconds) for n in range(rounds)), strict=True))
        spent = [cpu_seconds(one) - start for one, start in zip(gateways, before, strict=True)]
    for name, quantile, target in (
        (f"p99 to {subscribers} subscribers as `load` measures it, against 0.1.0", "p99", None),
        ("The median", "p50", None),
    ):
        times = ([getattr(one.latency_ms["feed"], quantile) for one in own] for own in results)
        yield paired_figure(name, *times, "ms", at_most=target)
    # A gateway that falls behind has a tail that grows with the round's length.
    behind = (f"{sum(bool(one.shortfall) for one in own)} of {rounds}" for own in results)
    yield Figure("Rounds that fell short of the rate", *behind, "", "none", None)
    for used, own in zip(spent, results, strict=True):
        used["load"] = sum(part.cpu_share * one.seconds for one in own for part in one.processes)
    yield cpu_figure(spent, sum(one.sent for one in results[0]))
