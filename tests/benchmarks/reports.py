"""Reports in to MT509 out, against release 0.1.0 and an echo; and memory after a long run.

Every side gets the same dealers and payloads, on TLS at QoS 1.
"""

import asyncio
import re
from collections import Counter, defaultdict
from contextlib import AsyncExitStack

import uvloop

from gateway.lab.market import INTER_DEALER
from gateway.lab.reports import read_answer
from tests.benchmarks import lean_client, stock_client
from tests.benchmarks.release import answers_from, both_gateways, both_trees
from tests.benchmarks.rig import (
    NOW,
    PASSWORD,
    Figure,
    child,
    in_turn,
    market_site,
    paired_figure,
    scattered_market,
)
from tests.benchmarks.usage import cpu_figure, cpu_seconds, resident_mb
from tests.support.mosquitto import MISSING, Mosquitto, find_program
from tests.support.sites import GatewayProcess

ROUNDS = 9
REPORTS_A_ROUND = 5_000
KINDS = {"The whole mix": INTER_DEALER, "Customer reports": 0}
IDLE_SECONDS = 0.15  # between one gateway's reports, so that it has finished all that it put off
MOST_MEGABYTES = 250
RELA = re.compile(rb":RELA//(\w+)")


def make_payloads(market, count):
    """Return each participant's payloads, and the answers that each reference should get."""
    payloads, answers = defaultdict(list), {}
    for _ in range(count):
        report = market.report(NOW)
        payloads[report.participant].append(report.payload(PASSWORD))
        answers[report.reference] = report.answers
    return payloads, answers


def last_of(answers):
    """Return a test of whether a message is the last MT509 that some report is owed."""
    owed = Counter({reference.encode(): len(each) for reference, each in answers.items()})

    def completes_a_report(payload):
        if not (found := RELA.search(payload)):
            return False
        owed[found[1]] -= 1
        return owed[found[1]] == 0

    return completes_a_report


def check_answers(received, answers):
    # A reply of the last round comes again if its acknowledgement was lost as the dealer left.
    given = defaultdict(tuple)
    for reference, answer in filter(None, map(read_answer, received)):
        given[reference] += (answer,)
    wrong = [f"{one}: {given[one]}, not {due}" for one, due in answers.items() if given[one] != due]
    assert not wrong, f"{len(wrong)} reports were answered wrongly, such as {wrong[0]}"


def through_gateway(gateway, payloads, answers, client=lean_client):
    port, ca_file = gateway.ports["queue"], gateway.site.ca_file
    answers = answers_from(gateway, answers)
    result = uvloop.run(client.exchange(port, ca_file, payloads, last_of(answers)))
    check_answers(result.received, answers)
    return result


def compare_rates(gateways, targets, market, rounds, reports, client=lean_client):
    """Send the same reports to each gateway in turn, after a round that is not counted.

    The first is ours. `targets` has a figure's name and least ratio for each of the others.
    """

    def run_round(number):
        work = make_payloads(market, reports)
        return in_turn(number, gateways, lambda one: through_gateway(one, *work, client))

    run_round(1)
    before = [cpu_seconds(one) for one in gateways]
    results = list(zip(*map(run_round, range(rounds)), strict=True))
    spent = [cpu_seconds(one) - start for one, start in zip(gateways, before, strict=True)]
    for used, own in zip(spent, results, strict=True):
        used["client"] = sum(one.cpu_seconds for one in own)
    rates = [[one.rate for one in own] for own in results]
    for other, (name, target) in enumerate(targets.items(), 1):
        yield paired_figure(name, rates[0], rates[other], "a second", at_least=target)
        yield cpu_figure((spent[0], spent[other]), rounds * reports)


def report_rate(folder, rounds=ROUNDS, reports=REPORTS_A_ROUND):
    trees = both_trees(folder)
    for number, (kind, share) in enumerate(KINDS.items()):
        market = scattered_market(inter_dealer=share)
        with both_gateways(trees, folder / str(number), market) as gateways:
            name = f"{kind}, against 0.1.0"
            yield from compare_rates(gateways, {name: 1.5}, market, rounds, reports)


def aiomqtt_rate(folder, rounds=5, reports=REPORTS_A_ROUND):
    market, name = scattered_market(), "The whole mix from aiomqtt, against 0.1.0"
    with both_gateways(both_trees(folder), folder, market) as gateways:
        yield from compare_rates(gateways, {name: None}, market, rounds, reports, stock_client)


def mosquitto(site):
    if not find_program():
        raise SystemExit(f"The baseline {MISSING}.")
    settings = (
        "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\n"
        "max_inflight_messages 0\nlog_dest none\n"
    )
    return Mosquitto(site.folder / "broker", site, settings)


def through_mosquitto(site, payloads, *, pipelined):
    with (
        mosquitto(site) as broker,
        child(stock_client.echo, broker.port, site.ca_file, pipelined) as pipe,
    ):
        pipe.recv()
        result = uvloop.run(lean_client.exchange(broker.port, site.ca_file, payloads, bool))
    assert sorted(result.received) == sorted(one for own in payloads.values() for one in own)
    return result


def echo_rate(folder, rounds=5, reports=REPORTS_A_ROUND):
    for (kind, share), target in zip(KINDS.items(), (1.5, 1), strict=True):
        site, market = market_site(folder / str(target), inter_dealer=share)
        rates = []
        with GatewayProcess(site) as gateway:
            through_gateway(gateway, *make_payloads(market, reports))
            for _ in range(rounds):
                payloads, answers = make_payloads(market, reports)
                results = [through_mosquitto(site, payloads, pipelined=False)]
                results.append(through_gateway(gateway, payloads, answers))
                results.append(through_mosquitto(site, payloads, pipelined=True))
                rates.append([one.rate for one in results])
        bare, ours, pipelined = zip(*rates, strict=True)
        yield paired_figure(f"{kind}, against an echo", ours, bare, "a second", at_least=target)
        yield paired_figure("The same, against a pipelined echo", ours, pipelined, "a second")


async def time_lone_reports(gateways, market, reports):
    """Return the milliseconds that each report took, for each gateway."""
    async with AsyncExitStack() as stack:
        sides = []
        for one in gateways:
            login = lean_client.logged_in(one.ports["queue"], one.site.ca_file, market.participants)
            sides.append((await stack.enter_async_context(login), []))
        for _ in range(reports):
            payloads, answers = make_payloads(market, 1)
            for dealers, times in sides:
                await asyncio.sleep(IDLE_SECONDS / len(sides))
                result = await lean_client.send(dealers, payloads, last_of(answers))
                check_answers(result.received, answers)
                times.append(result.seconds * 1e3)
    return [times for _, times in sides]


def idle_report(folder, reports=200):
    market = scattered_market(inter_dealer=0)
    with both_gateways(both_trees(folder), folder, market) as gateways:
        warm_up = make_payloads(market, 500)
        for gateway in gateways:
            through_gateway(gateway, *warm_up)
        ours, theirs = uvloop.run(time_lone_reports(gateways, market, reports))
    yield paired_figure("One report on an idle site, against 0.1.0", ours, theirs, "ms", at_most=1)


def memory(folder, reports=200_000):
    market, sizes = scattered_market(), []
    with both_gateways(both_trees(folder), folder, market) as gateways:
        idle = [resident_mb(one) for one in gateways]
        for sent in range(0, reports, REPORTS_A_ROUND):
            work = make_payloads(market, min(REPORTS_A_ROUND, reports - sent))
            for gateway in gateways:
                through_gateway(gateway, *work)
            sizes.append([resident_mb(one) for one in gateways])
    for name, (ours, theirs) in (
        (f"Memory of all processes over {reports:,} reports", map(max, zip(*sizes, strict=True))),
        ("The same, before the first", idle),
    ):
        cells = (f"{ours:.0f} MB", f"{theirs:.0f} MB", f"{ours / theirs:.2f}x")
        yield Figure(name, *cells, f"< {MOST_MEGABYTES} MB", ours < MOST_MEGABYTES)
