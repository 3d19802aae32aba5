"""The checks on a stream, and the join of lines to reports, with no process or socket."""

from datetime import UTC, datetime

import pytest

from gateway.lab.load.figures import Figures
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import SubscriberSpec, WorkerStats, line_key
from gateway.lab.load.plan import TICKS_A_SECOND, Plan, ReadMode
from gateway.lab.load.stream import DAY, Stream, Tape
from gateway.lab.load.verdict import judge
from gateway.lab.reports import Shown
from protocol import feed

MS = TICKS_A_SECOND // 1000
OPEN, HEARTBEAT = b"1=O,2=0,3=060000\r\n", b"1=H,3=093000\r\n"


def line(sequence, price=None):
    return (
        f"1=T,2={sequence},4=20260302{sequence:08},5=S,6=I,7=93974DUH9,14=20260302,15=093000,"
        f"16=20260303,17=5000.00,18={price or 100 + sequence}.000,23=20260302,24=093001,25=1.10\r\n"
    ).encode()


def lines(*sequences):
    return b"".join(map(line, sequences))


def close(sequence):
    return b"1=C,2=%d,3=210000\r\n" % sequence


def faults_of(data, size, last=5, whole=None):
    """Another subscriber has had the whole stream first, so the quick comparison is in play."""
    tape = Tape()
    for number, given in ((1, whole or lines(1, 2, 3, 4, 5)), (2, data)):
        stream = Stream(SubscriberSpec(number, ReadMode.PROMPT, "vendor"), tape)
        stream.owe_from(1)
        for start in range(0, len(given), size):
            stream.take(given[start : start + size], 1)
        stream.finish(last)
    said = [one for some in tape.stats.faults.examples.values() for one in some]
    assert all(one.startswith("subscriber 2 (vendor) ") for one in said)
    return [one.removeprefix("subscriber 2 (vendor) ") for one in said]


SIZES = pytest.mark.parametrize("size", [1, len(line(1)), 300, 10_000])


@SIZES
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (lines(1, 2) + HEARTBEAT + lines(3, 4, 5), []),
        (lines(2, 3, 4, 5), ["never got line 1"]),
        (lines(1, 4, 5), ["never got lines 2 to 3"]),
        (lines(1, 2, 3, 4), ["never got line 5, at the end of the run"]),
        (lines(1, 2, 3, 4, 5)[:-1], ["never got line 5, at the end of the run"]),
        (b"", ["never got lines 1 to 5, at the end of the run"]),
        (lines(1, 2, 2, 3, 4, 5), ["got line 2 again"]),
        (lines(1, 3, 2, 4, 5), ["got line 2 after line 3"]),
        (
            lines(1, 2) + b"1=T,2\r\n" + lines(3, 4, 5),
            ["was sent a line after line 2 that cannot be read: '1=T,2'"],
        ),
    ],
)
def test_each_fault_of_a_stream_is_named(data, expected, size):
    assert faults_of(data, size) == expected


@SIZES
def test_one_changed_byte_is_found(size):
    (fault,) = faults_of(lines(1, 2) + line(3, price=109) + lines(4, 5), size)
    assert fault.startswith("got line 3 as ") and "18=109.000" in fault and "18=103.000" in fault


@SIZES
def test_numbers_start_again_with_a_new_day(size):
    whole = lines(1, 2) + close(3) + OPEN + line(1, price=90)
    assert faults_of(whole, size, DAY + 1, whole) == []
    assert faults_of(whole.replace(OPEN, b""), size, DAY + 1, whole) == ["never got line 0"]
    no_close = faults_of(whole.replace(close(3), b""), size, DAY + 1, whole)
    assert no_close == ["got an Open, but no Close after line 2"]


def key(sequence):
    return line_key(Shown.of(feed.decode(line(sequence)[:-2])))


def new_join(subscribers=("subscribers 1",), alone=True):
    return LatencyJoin(Figures(0, 10), ["dealers 1"], list(subscribers), alone=alone)


def seen(as_of, *published, arrivals=None):
    numbered = [(position, data, as_of) for position, data in enumerate(published, 1)]
    return WorkerStats(
        as_of,
        lines=numbered,
        arrivals=arrivals or {},
        lowest_awaited=len(published) + 1,
        listening=1,
    )


def test_latency_runs_from_due_even_if_the_line_is_heard_of_first():
    join = new_join()
    arrivals = {ReadMode.PROMPT: [1, 2, 15 * MS], ReadMode.SLOW: [1, 2, 900 * MS]}
    join.take("subscribers 1", seen(950 * MS, line(1), line(2), arrivals=arrivals))
    join.take(
        "dealers 1", WorkerStats(990 * MS, expected=[(key(1), 5 * MS, "A"), (key(2), 12 * MS, "B")])
    )
    join.finish(judge=True)
    measured = join.figures.latencies()
    assert (measured["feed"].count, measured["feed"].p50, measured["feed"].max) == (2, 3, 10)
    assert measured["slow"].max == pytest.approx(895, rel=0.001)
    assert not join.faults.counts


@pytest.mark.parametrize(
    ("published", "alone", "kinds"),
    [
        ([], True, {"no line": 1}),
        ([line(1, price=99)], True, {"no line": 1, "unexplained": 1}),
        ([line(1), line(2, price=101)], False, {"doubled": 1}),
        ([line(1), line(2)], False, {}),
    ],
)
def test_lines_are_held_against_the_reports(published, alone, kinds):
    join = new_join(alone=alone)
    join.take("dealers 1", WorkerStats(20 * MS, expected=[(key(1), MS, "A")]))
    join.take("subscribers 1", seen(10 * MS, *published))
    join.finish(judge=True)
    assert join.faults.counts == kinds


def test_processes_must_agree_on_the_bytes():
    join = new_join(["subscribers 1", "subscribers 2"])
    join.take("dealers 1", WorkerStats(20 * MS, expected=[(key(1), MS, "A")]))
    join.take("subscribers 1", seen(10 * MS, line(1)))
    join.take("subscribers 2", seen(10 * MS, line(1).replace(b"24=093001", b"24=093002")))
    assert join.faults.counts == {"differing": 1}


@pytest.mark.parametrize(
    ("lag_ms", "cpu_seconds", "answered", "limit"),
    [
        (1, 0.1, 200, []),
        (60, 0.1, 200, ["generator"]),
        (1, 1.9, 200, ["generator"]),
        (1, 0.1, 100, ["gateway"]),
    ],
)
def test_the_result_says_what_was_the_limit(lag_ms, cpu_seconds, answered, limit):
    plan = Plan(100, 4, 0, 0, 0, 2, 1000, 1, None, 10, None)
    join = LatencyJoin(Figures(0, 2, plan.schedule()), ["dealers 1"], [], alone=True)
    latencies = {"generator_lag": [lag_ms * MS] * 200, "reply": [70 * MS] * answered}
    stats = WorkerStats(2000 * MS, cpu_seconds=cpu_seconds, latencies=latencies)
    stats.counts.update(sent=200, sending_ticks=2000 * MS)
    join.take("dealers 1", stats)
    join.finish(judge=True)
    assert judge(plan, "a site", datetime.now(UTC), 2, join, False).limited_by == limit


def test_reports_that_were_never_sent_fail_the_run():
    """The generator stalled to the end, so all that it did send was quick."""
    join = LatencyJoin(Figures(0, 2), ["dealers 1"], [], alone=True)
    stats = WorkerStats(5000 * MS, latencies={"reply": [MS] * 100})
    stats.counts.update(sent=100, unsent=100, sending_ticks=5000 * MS)
    join.take("dealers 1", stats)
    join.finish(judge=True)
    plan = Plan(100, 4, 0, 0, 0, 2, 1000, 1, None, 10, 50)
    result = judge(plan, "a site", datetime.now(UTC), 5, join, False)
    assert (result.verdict, result.summary) == ("failed", "Unsent: 100.")
