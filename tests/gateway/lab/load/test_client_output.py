"""How a client's output and each hop are judged, with no process or socket."""

from collections import Counter
from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import pytest

from gateway.lab.load import client_output, downstream_verdict, stream
from gateway.lab.load.client_output import ClientOutput
from gateway.lab.load.hops import Hop
from gateway.lab.load.messages import Faults
from gateway.lab.load.plan import CLIENT_READER, TICKS_A_SECOND, Plan, ReadMode
from gateway.lab.load.result import Process
from gateway.lab.load.stream import Tape
from gateway.lab.load.synthetic_feed import SyntheticFeed
from tests.gateway.lab.load.test_checks import HEARTBEAT, OPEN, line, lines

DAY = date(2026, 3, 2)
PLAN = replace(Plan(100, 1, 1, 0, 0, 1, 100, 1, None, 10, None), client=True, max_lag_seconds=2)


def owed(first=3, published=range(3, 8)):
    tape = Tape()
    for number in published:
        tape.add(number, line(number), 0)
    output = ClientOutput(tape)
    output.owe_from(DAY, first)
    return output, tape


def faults_of(tape):
    examples = tape.stats.faults.examples
    return [(kind, one.removeprefix("the client ")) for kind in examples for one in examples[kind]]


def judged(data, size=10_000):
    """Lines 3 to 7 were published in the run."""
    output, tape = owed()
    for start in range(0, len(data), size):
        output.take(data[start : start + size], 1)
    output.finish(1, 7)
    return tape


def backwards(one):
    return b",".join(reversed(one.rstrip().split(b","))) + b"\n"


ALL = lines(3, 4, 5, 6, 7)
SIZES = pytest.mark.parametrize("size", [1, 300, 10_000])


@SIZES
@pytest.mark.parametrize(
    "data",
    [
        ALL,
        ALL.replace(b"\r", b""),
        ALL.replace(b"\r", b"\r\r"),
        ALL.decode().encode("utf-8-sig"),
        ALL.decode().encode("utf-16"),
        b"".join(map(backwards, ALL.splitlines())),
        b"starting\n\n" + OPEN + lines(3, 4) + HEARTBEAT + lines(5, 6, 7),
        line(5).replace(b"23=20260302", b"23=20260227") + lines(1, 2) + ALL,
    ],
)
def test_a_faithful_client_has_each_line_timed_once(data, size):
    tape = judged(data, size)
    assert faults_of(tape) == []
    assert sum(tape.stats.arrivals[ReadMode.CLIENT][1::3]) == tape.stats.counts["client_lines"] == 5


@SIZES
@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        (lines(3, 5, 6, 7), "lost", "never got line 4"),
        (lines(4, 5, 6, 7), "lost", "never got line 3"),
        (lines(3, 4), "lost", "never got lines 5 to 7, at the end"),
        (ALL[:-9], "lost", "never got line 7, at the end"),
        (b'{"sequence": 3}\n', "lost", "never got lines 3 to 7"),
        (lines(3, 4, 4, 5, 6, 7), "repeated", "got line 4 again"),
        (ALL + line(7), "repeated", "got line 7 again"),
        (lines(3, 5, 4, 6, 7), "out of order", "got line 4 after line 5"),
        (line(3) + line(4, 99) + lines(5, 6, 7), "differing", "wrote line 4 as '1=T,2=4,"),
        (line(3)[:60] + b"\n" + lines(4, 5, 6, 7), "differing", "wrote line 3 as"),
        (line(3) + line(900) + lines(4, 5, 6, 7), "unexplained", "never published: '1=T,2=900,"),
        (b"1=T,4=7\n" + ALL, "unexplained", "never published"),
    ],
)
def test_each_flaw_is_the_one_fault(data, kind, words, size):
    [(found, said)] = faults_of(judged(data, size))
    assert found == kind and words in said


def test_what_is_ignored_is_counted():
    counts = judged(b"starting\n\n" + lines(1, 2) + ALL).stats.counts
    assert (counts["client_other_lines"], counts["client_earlier_lines"]) == (1, 2)


def test_a_line_without_an_end_is_not_kept():
    assert faults_of(judged(b"x" * 100_000))[0][0] == "unreadable"


def test_a_client_ahead_of_the_start_and_the_reference_keeps_its_own_times():
    tape = Tape()
    output = ClientOutput(tape)
    output.take(lines(2, 3), 10)
    output.owe_from(DAY, 3)
    output.take(line(4), 20)
    assert not tape.stats.arrivals
    for number in (3, 4):
        tape.add(number, line(number), 30)
    output.check(40)
    assert (tape.stats.arrivals[ReadMode.CLIENT], faults_of(tape)) == ([3, 1, 10, 4, 1, 20], [])


@pytest.mark.parametrize(("seconds", "most_bytes"), [(6, 10**6), (0, 1)])
def test_a_line_waits_only_within_bounds(monkeypatch, seconds, most_bytes):
    monkeypatch.setattr(client_output, "_MOST_WAITING_BYTES", most_bytes)
    output, tape = owed()
    output.take(line(900), 0)
    output.check(seconds * TICKS_A_SECOND)
    assert list(tape.stats.faults.counts) == ["unexplained"]


def test_a_repeat_of_a_line_that_all_have_passed_is_still_found():
    output, tape = owed()
    output.take(ALL, 1)
    tape.forget_before(8)
    output.take(backwards(line(4)), 2)
    assert faults_of(tape) == [("repeated", "got line 4 again")]


def test_a_client_too_far_behind_to_check_does_not_pass(monkeypatch):
    monkeypatch.setattr(stream, "MOST_LINES_KEPT", 2)
    output, tape = owed()
    tape.forget_before(3)
    output.take(ALL, 1)
    assert "unchecked" in tape.stats.faults.counts


def test_with_feed_only_the_lines_are_known_beforehand():
    synthetic = SyntheticFeed([line(1), line(2)], None, 4)
    one, two, three, four, five = synthetic.lines(1, 6)
    output = ClientOutput(tape := Tape(synthetic))
    output.owe_from(DAY, 1)
    output.take(one + backwards(two) + three.replace(b"17=5", b"17=6") + four + five, 1)
    output.finish(1, 4)
    assert tape.stats.faults.counts == {"differing": 1, "unexplained": 1}


def test_a_hop_is_timed_line_by_line_however_its_ends_are_batched():
    hop = Hop()
    assert hop.measure([1, 3, 100, 4, 2, 200], [1, 2, 150]) == {50: 2}
    # Line 5 never comes, and line 6 reaches the far end's subscriber first.
    assert hop.measure([], [3, 2, 260, 6, 1, 290]) == {160: 1, 60: 1}
    assert hop.measure([6, 1, 300], []) == {0: 1}


def figures(**milliseconds):
    return {name: SimpleNamespace(p99=ms, max=ms) for name, ms in milliseconds.items()}


@pytest.mark.parametrize(
    ("latencies", "kinds"),
    [(figures(client=2000), []), (figures(client=2002), ["too slow"]), ({}, ["unchecked"])],
)
def test_the_latest_line_is_held_to_max_lag(latencies, kinds):
    downstream_verdict.check_lag(PLAN, latencies, Counter(lines=5), faults := Faults())
    assert list(faults.counts) == kinds


@pytest.mark.parametrize(
    ("latencies", "named"),
    [
        (figures(feed=20, client=900), {"client": "The client"}),
        (figures(feed=880, client=900), {}),
        (figures(feed=2, client=30), {}),
        (figures(client=900), {}),
        (figures(hop_0=9, hop_1=8, hop_2=700, client=720), {"relays": "Relay 2"}),
        (figures(hop_0=700, hop_1=200), {}),
    ],
)
def test_whoever_added_most_of_a_long_delay_is_named(latencies, named):
    found = downstream_verdict.limits(latencies, [])
    assert {who: said.partition(" added")[0] for who, said in found.items()} == named


def test_a_client_is_not_blamed_when_its_reader_was_busy():
    busy = [Process(CLIENT_READER, 0.95, 50)]
    assert list(downstream_verdict.limits(figures(feed=20, client=900), busy)) == ["subscribers"]
