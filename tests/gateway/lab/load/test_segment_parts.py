"""A segment's clock, its share of a plan, and its record of lines."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.lab.load.figures import Figures, new_histogram
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import Faults, SubscriberConfig
from gateway.lab.load.plan import TICKS_A_SECOND, Plan
from gateway.lab.load.segments import between, clocks
from gateway.lab.load.segments.line_record import LineRecord
from gateway.lab.load.segments.segment import Segment, share_of
from gateway.lab.load.targets import Target

PLAN = Plan(100, 5, 11, 2, 3, 10, 1000, 1, None, 10, None)
DELAYS = st.integers(0, 50_000)


@given(st.lists(st.tuples(DELAYS, DELAYS), min_size=32, max_size=32), st.integers(0, 10**15))
def test_the_stated_error_covers_any_path_however_lopsided(delays, epoch):
    now, trips = 0, iter(delays)

    def ask():
        nonlocal now
        out, back = next(trips)
        now += out + back
        return epoch + now - back

    reading = clocks.measure(ask, lambda: now)
    assert abs(reading.epoch - epoch) <= reading.error <= sum(delays[0]) / 2 + 1


def test_drift_during_a_run_counts_as_error():
    assert clocks.Reading(1000, 0, 30).error_until(clocks.Reading(1500, 0, 20)) == 520


@pytest.mark.parametrize(("error", "kept"), [(None, False), (250_001, False), (250_000, True)])
def test_time_since_publication_needs_a_clock_that_is_known_to_be_right(monkeypatch, error, kept):
    monkeypatch.setattr(clocks, "ask_the_kernel", lambda: clocks.Reading(0, 0, error))
    start = clocks.monotonic_microseconds() + 600 * 10**6
    segment = Segment(replace(PLAN, dealers=0), 1, 2, start)
    config = SubscriberConfig(specs=[], password="", feed=None, web=None)
    with segment.at_feed(Target("a feed", config)):
        segment.watch(LatencyJoin(figures := Figures(0, 1), [], [], alone=False))
    for name in ("published", "spread"):
        figures.bucket(0).latencies[name][5] += 1
    figures.close_all(1)
    assert set(figures.latencies()) == ({"published", "spread"} if kept else {"spread"})


def test_a_segment_is_not_behind_before_its_turn(monkeypatch):
    monkeypatch.setattr(clocks, "ask_the_kernel", lambda: clocks.Reading(0, 0, 0))
    segment = Segment(replace(PLAN, rate=0.5), 2, 2, clocks.monotonic_microseconds() + 600 * 10**6)
    figures = Figures(0, 10, segment.share.schedule())
    config = SubscriberConfig(specs=[], password="", feed=None, web=None)
    with segment.at_feed(Target("a feed", config)):
        segment.watch(LatencyJoin(figures, [], [], alone=False))
    figures.close_until(7 * TICKS_A_SECOND)
    assert [one.behind for one in figures.timeline] == [0, 0, 1, 1, 1, 1, 2]


@pytest.mark.parametrize("of", [1, 2, 3, 5])
def test_the_shares_add_up_to_the_plan(of):
    shares = [share_of(PLAN, number, of) for number in range(1, of + 1)]
    for name in ("rate", "dealers", "subscribers", "slow", "pollers", "reports"):
        assert sum(getattr(one, name) for one in shares) == pytest.approx(getattr(PLAN, name))


@given(st.lists(st.dictionaries(st.integers(0, 10**9), st.integers(1, 10**12)), max_size=4))
def test_encoded_histograms_add_exactly(parts):
    added, whole = new_histogram(), new_histogram()
    for part in parts:
        one = new_histogram()
        for value, count in part.items():
            one.record(value, count)
            whole.record(value, count)
        added.add_encoded(one.encode())
    assert added.encode() == whole.encode()


def compared(second, altered=None):
    """The first segment has lines 1 to 9,999."""
    records, faults = [LineRecord(), LineRecord()], Faults()
    for position in range(1, 10_000):
        records[0].add(position, b"%d a" % position, 0, None)
    for position in second:
        records[1].add(position, b"%d %c" % (position, b"ab"[position == altered]), 0, None)
    notes = between.check_lines([one.seen(0, None) for one in records], faults)
    return faults.examples, notes


@pytest.mark.parametrize(
    ("altered", "words"),
    [(300, "line 300"), (600, "line 600"), (5000, "lines 4864 to 5119"), (9500, "line 9500")],
)
def test_one_altered_byte_is_found_between_segments_that_began_and_ended_apart(altered, words):
    said = f"segments 1 and 2 got {words} with different bytes"
    assert compared(range(300, 9501), altered) == ({"differing": [said]}, [])


def test_lines_that_could_not_be_compared_are_counted():
    faults, [note] = compared(range(5110, 10_000))
    assert not faults and note.startswith("10 lines were not compared")


def test_a_long_run_keeps_a_bounded_sample_that_still_joins():
    records = [LineRecord(), LineRecord()]
    for position in range(50_000):
        owner = position % 3 == 0
        for record, is_own in zip(records, (owner, not owner), strict=True):
            record.add(position, b"", position + 700, position if is_own else None)
    seen = [one.seen(0, None) for one in records]
    latency, _ = between.latency_across(seen, [0.1, 0.1])
    assert (latency.count, latency.p50, latency.max) == (12_500, 7, 7)
