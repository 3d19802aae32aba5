"""`load --feed-only`: its lines, their checks and their times, and the server that sends them."""

import json
import ssl
from collections import Counter
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from http.client import HTTPSConnection
from types import SimpleNamespace

import psutil
import pytest
from msgspec import structs

from gateway.lab.load import deliveries
from gateway.lab.load.deliveries import FEED_SERVER, Deliveries
from gateway.lab.load.figures import Bucket, Figures
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import Allow, Go, SubscriberSpec, WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND, Plan, ReadMode, ticks
from gateway.lab.load.publisher import sample_lines
from gateway.lab.load.schedule import Stage
from gateway.lab.load.stream import Stream, Tape
from gateway.lab.load.temp_site import feed_only_site
from gateway.lab.load.verdict import judge
from protocol import feed
from protocol.feed.web import GET_NEXT_PATHS
from tests.gateway.lab.load.test_load import refusal, running
from tests.support.clients import subscriber

DAY = date(2026, 3, 2)
PLAN = Plan(
    rate=1000,
    dealers=0,
    subscribers=2,
    slow=0,
    pollers=0,
    seconds=3,
    reports=10**9,
    seed=1,
    processes=None,
    drain_seconds=10,
    max_p99_ms=None,
    feed_only=True,
)
HEARTBEAT = b"1=H,3=100000\r\n"


@pytest.fixture(scope="module")
def sample():
    return sample_lines(1, DAY, trades=300)


@pytest.fixture(scope="module")
def synthetic(sample):
    return PLAN.synthetic_feed(sample)


def trades(lines):
    return [feed.decode(line[:-2]) for line in lines]


def test_a_line_is_the_gateways_own_but_for_its_numbers_and_times(sample, synthetic):
    lines, originals = synthetic.lines(1, 3001), trades(sample)
    assert [feed.encode(trade) for trade in trades(lines)] == lines
    for index, trade in enumerate(trades(lines)):
        original = originals[index % len(originals)]
        varying = ("sequence", "control_number", "trade_time", "publish_time")
        assert structs.replace(trade, **{n: getattr(original, n) for n in varying}) == original
        assert (trade.sequence, trade.publish_time) == (index + 1, time(10, 0, index // 1000))
        assert timedelta(0) <= trade.published_at - trade.traded_at


@pytest.mark.parametrize("rate", [0.5, 1000, None])
def test_each_trade_is_new_and_each_correction_is_of_one_that_stands(sample, rate):
    standing, kinds = {}, Counter()
    plan = replace(PLAN, rate=rate, seconds=6000)
    for trade in trades(plan.synthetic_feed(sample).lines(1, 3001)):
        kinds[trade.transaction_type] += 1
        if trade.transaction_type == "I":
            assert standing.setdefault(trade.control_number, trade) is trade
            continue
        first = standing[trade.control_number]
        assert (trade.cusip, trade.trade_time) == (first.cusip, first.trade_time)
        if trade.transaction_type == "C":
            standing[trade.control_number] = None
    assert kinds["I"] > 2700 and kinds["M"] and kinds["C"]


def test_a_lines_time_follows_the_stages(sample):
    plan = replace(PLAN, stages=(Stage(2, 2, 1), Stage(0, 0, 60), Stage(1, 1, 2)))
    times = [trade.publish_time for trade in trades(plan.synthetic_feed(sample).lines(1, 5))]
    assert times == [time(10), time(10), time(10, 1, 1), time(10, 1, 2)]


def test_a_percent_sign_in_a_description_stays_text(sample):
    first = structs.replace(trades(sample)[0], description="5% BONDS %d %b")
    lines = PLAN.synthetic_feed([feed.encode(first)]).lines(1, 3)
    assert [trade.description for trade in trades(lines)] == ["5% BONDS %d %b"] * 2


def changed(line):
    return line.replace(b",25=1.10", b",25=1.11")


# Line 1025 begins a block. A lone subscriber has no other to be compared with.
@pytest.mark.parametrize("size", [1, 97, 16_384, 10**6])
@pytest.mark.parametrize(
    ("mangle", "kinds", "said"),
    [
        (lambda a, b: a + b, {}, ""),
        (lambda a, b: a + HEARTBEAT + b, {}, ""),
        (lambda a, b: b, {"lost": 1}, "never got line 1024"),
        (lambda a, b: a + a + b, {"repeated": 1}, "got line 1024 again"),
        (lambda a, b: b + a, {"out of order": 1}, "got line 1024 after line 1025"),
        (lambda a, b: changed(a) + b, {"differing": 1}, "got line 1024 as "),
        (lambda a, b: a + changed(b), {"differing": 1}, "got line 1025 as "),
        (lambda a, b: a + b"x" + b, {"unreadable": 1, "lost": 1}, "never got line 1025"),
    ],
)
def test_each_fault_is_found_in_chunks_of_any_size(synthetic, size, mangle, kinds, said):
    before, after = b"".join(synthetic.lines(1020, 1024)), b"".join(synthetic.lines(1026, 1030))
    data = before + mangle(*synthetic.lines(1024, 1026)) + after
    stream = Stream(SubscriberSpec(1, ReadMode.PROMPT, "vendor"), tape := Tape(synthetic))
    stream.owe_from(1020)
    for start in range(0, len(data), size):
        stream.take(data[start : start + size], 1)
    stream.finish(1029)
    assert tape.stats.faults.counts == kinds and said in str(tape.stats.faults.examples)
    assert sum(tape.stats.arrivals[ReadMode.PROMPT][1::3]) == 10 - kinds.get("lost", 0)
    assert (tape.newest, tape.lines) == (1029, {})


def test_a_line_past_the_last_is_a_fault(synthetic):
    stream = Stream(SubscriberSpec(1, ReadMode.PROMPT, "vendor"), tape := Tape(synthetic))
    stream.owe_from(1)
    stream.take(b"".join(synthetic.lines(1, 3002)), 1)
    assert (tape.stats.faults.counts, tape.newest) == ({"unexplained": 1}, 3000)


def test_each_delivery_is_timed_from_its_batch_and_counts_towards_the_rate():
    timed, bucket = Deliveries(replace(PLAN, subscribers=3, slow=1)), Bucket()
    timed.published(bucket, [(3, 100), (2, 200), (5, 300)])
    timed.arrived(bucket, ReadMode.PROMPT, [1, 4, 250, 1, 1, 150])
    timed.forget_before(2)
    timed.arrived(bucket, ReadMode.PROMPT, [2, 5, 400])
    timed.arrived(bucket, ReadMode.SLOW, [2, 9, 1300])
    assert bucket.latencies["feed"] == {150: 3, 50: 2, 300: 2, 200: 2, 100: 1}
    assert bucket.latencies["slow"] == {1200: 2, 1100: 2, 1000: 5}
    assert bucket.counts == {"sent": 10, "lines": 10, "answered": 5}


def test_batches_that_are_merged_to_save_memory_never_read_early(monkeypatch):
    monkeypatch.setattr(deliveries, "_MOST_BATCHES", 8)
    timed, bucket = Deliveries(PLAN), Bucket()
    timed.published(bucket, [(1, due) for due in range(9)])
    timed.arrived(bucket, ReadMode.PROMPT, [1, 9, 10])
    assert sorted(bucket.latencies["feed"].elements()) == [2, 3, 4, 5, 6, 8, 8, 10, 10]


def test_flat_out_the_feed_keeps_a_second_ahead_of_the_slower_of_client_and_subscribers():
    assert Deliveries(replace(PLAN, client=True)).allow_more(0) is None
    timed, bucket = Deliveries(replace(PLAN, rate=None, client=True)), Bucket()
    assert (timed.allow_more(0), timed.allow_more(1)) == (Allow(4096), None)
    timed.arrived(bucket, ReadMode.PROMPT, [1, 50_000, 2])
    assert timed.allow_more(2) is None
    timed.arrived(bucket, ReadMode.CLIENT, [1, 10, 3, 20_001, 10_000, 3])
    assert timed.allow_more(3) == Allow(60_000)
    timed.arrived(bucket, ReadMode.PROMPT, [50_001, 10_000, 4])
    timed.arrived(bucket, ReadMode.CLIENT, [30_001, 29_000, 4])
    assert timed.allow_more(2 * TICKS_A_SECOND) == Allow(59_000 + 4096)


def judged(plan, published_by, received_by, **published):
    """Two subscribers get 3,000 lines. The times are in seconds."""
    figures = Figures(0, plan.seconds, plan.schedule())
    join = LatencyJoin(
        figures, [FEED_SERVER], ["subscribers 1"], alone=True, feed_only=Deliveries(plan)
    )
    sent, end = int(published_by * TICKS_A_SECOND), int(received_by * TICKS_A_SECOND)
    sending = Counter(sending_ticks=sent)
    join.take(
        FEED_SERVER, WorkerStats(sent, True, batches=[(3000, 0)], counts=sending, **published)
    )
    join.take(
        "subscribers 1", WorkerStats(end, True, arrivals={ReadMode.PROMPT: [1, 3000, end] * 2})
    )
    join.finish(judge=True)
    return judge(plan, "a site", datetime.now(UTC), published_by, join, interrupted=False)


def test_a_feed_that_falls_behind_is_named_as_the_limit():
    result = judged(PLAN, 3, 6, latencies={"generator_lag": [2 * TICKS_A_SECOND]})
    assert (result.sent, result.answered, result.deliveries) == (3000, 3000, 6000)
    assert 500 <= result.reports_a_second < 600 and result.shortfall
    assert result.limited_by == ["gateway"]


def test_a_prompt_feed_is_not_blamed_for_what_falls_short_downstream():
    result = judged(PLAN, 3, 6, latencies={"hop_0": [TICKS_A_SECOND // 1000]})
    assert result.shortfall and result.limited_by == []


def test_flat_out_the_rate_is_that_of_delivery_however_short_the_run():
    assert judged(replace(PLAN, rate=None), 0.001, 0.2).reports_a_second == 15_000


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        (("--dealers", 2), "drop --dealers"),
        (("--host", "127.0.0.1", "--user", "vendor"), "drop --site and the connection options"),
        (("--subscribers", 0), "give --subscribers above 0"),
        (("--rate", "max", "--subscribers", 2, "--slow", 2), "give more --subscribers"),
    ],
)
def test_what_cannot_go_with_it_is_refused(options, cure):
    assert cure in refusal("--feed-only", *options, status=2)


@pytest.mark.process
def test_snapshots_and_the_web_api_give_the_live_lines_long_after_they_left_the_cache():
    total = 60_000
    with feed_only_site(replace(PLAN, rate=None, seconds=600, reports=total)) as target:
        config = target.subscribers
        user, tls = config.specs[0].user, ssl.create_default_context(cafile=config.feed.ca)
        gateway = SimpleNamespace(
            host="127.0.0.1", ports={"feed": config.feed.port}, tls=tls, sockets=[]
        )
        with closing(subscriber(gateway, user, config.password)) as client:
            assert target.publisher.recv() is None
            target.publisher.send(Go(ticks()))
            live = client.lines(total)
            assert client.snapshot(1000, 1100)[1:-1] == live[999:1100]
            assert client.snapshot(total, total + 5)[1:-1] == live[-1:]
        with closing(HTTPSConnection("127.0.0.1", config.web.port, context=tls)) as web:
            login = {"credentials": f"{user},{config.password}"}
            web.request("GET", f"{GET_NEXT_PATHS[0]}?beginSequence=0", headers=login)
            page = json.load(web.getresponse())
    assert [int(line.split(",")[1][2:]) for line in live] == list(range(1, total + 1))
    records = [one["Message"] for one in page["Subscription"]["Records"]]
    assert records == ["1=O,2=0,3=100000", *live[:499]]  # a new site opens as it starts


@pytest.mark.process
def test_every_kind_of_subscriber_gets_every_line_of_a_shaped_run(tmp_path):
    options = ("--stages", "0-4000:0.5,0:0.1,10000:0.2", "--json", data := tmp_path / "load.json")
    with running("--feed-only", "--subscribers", 4, "--slow", 1, "--pollers", 1, *options) as load:
        output, _ = load.communicate()
    result = json.loads(data.read_text())
    assert (load.returncode, result["faults"]) == (0, []), output
    assert result["sent"] == result["answered"] == result["lines"] == 3000
    samples = {name: result["latency_ms"][name]["count"] for name in ("feed", "slow", "web")}
    assert samples == {"feed": 6000, "slow": 3000, "web": 3000}
    assert "3,000 lines published" in output and "report" not in output


@pytest.mark.process
def test_a_feed_server_that_dies_is_an_error_and_leaves_nothing(tmp_path):
    with running("--feed-only", "--seconds", 600, TMPDIR=str(tmp_path)) as load:
        children = psutil.Process(load.pid).children()
        (server,) = (one for one in children if "load.publisher" in " ".join(one.cmdline()))
        server.kill()
        output, errors = load.communicate()
    assert load.returncode == 1 and "PASSED" not in output
    assert "feed server ended, so the run proves nothing" in errors
    assert not list(tmp_path.iterdir())
