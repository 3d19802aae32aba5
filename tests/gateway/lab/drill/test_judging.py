"""The thresholds, on records written by hand. 5, 30 and 120 s are the specification's."""

from datetime import date

import pytest

from gateway.lab.drill.judging import Result, Span, Verdict, judge
from gateway.lab.drill.output import read_output
from gateway.lab.drill.record import (
    GET_FILE,
    GET_NEXT,
    SOCKET,
    Event,
    Kind,
    Record,
    ScenarioRun,
    Timing,
)
from gateway.lab.drill.scorecard import has_passed
from gateway.lab.drill.tape import Tape

DAY = date(2026, 3, 2)
EXACT = Timing(1, 0)
FAULT = Event(0, Kind.FAULT)


def line(number, ending=b""):
    return (
        b"1=T,2=%d,4=2026030200000001,5=S,6=I,7=93974DUH9,14=20260302,15=093000,17=5000.00,"
        b"18=101.250,23=20260302,24=093001,25=1.10%s\r\n" % (number, ending)
    )


def record_of(name, *events, unsent=(), ended=1000):
    keys = [(DAY, number) for number in range(1, 11)]
    return Record(
        scenario_runs=[ScenarioRun(name, 0, len(events), ended, keys, finished=True)],
        events=list(events),
        lines={key: line(key[1], b",77=Y") for key in keys},
        sent_at={key: 0 for key in keys if key[1] not in unsent},
        ended=ended,
    )


def checks(name, *events, timing=EXACT, **options):
    result = judge(name, record_of(name, FAULT, *events, **options), timing, None)
    found = {check.name: check for check in result.checks}
    assert (result.verdict == "fail") == any(check.cure for check in found.values())
    return found


@pytest.mark.parametrize("scale", [1, 60])
@pytest.mark.parametrize(
    ("route", "name", "seconds", "verdict"),
    [
        (SOCKET, "reconnection interval", 30, "pass"),
        (SOCKET, "reconnection interval", 28.6, "pass"),
        (SOCKET, "reconnection interval", 28.4, "too fast"),
        (GET_NEXT, "poll interval", 4.8, "pass"),
        (GET_NEXT, "poll interval", 4.7, "too fast"),
        (GET_FILE, "file request interval", 1, "too fast"),
    ],
)
def test_the_shortest_interval_is_judged(route, name, seconds, verdict, scale):
    calls = [Event(at / scale, Kind.CALLED, route) for at in (0, 60, 60 + seconds, 200)]
    check = checks("inactive", *calls, timing=Timing(scale, 2))[name]
    assert (check.verdict, check.measured_seconds) == (verdict, seconds)


def test_the_first_reconnection_may_be_immediate_and_routes_are_paced_apart():
    calls = [Event(0.1, Kind.CALLED, route) for route in (SOCKET, GET_NEXT, GET_FILE)]
    found = checks("cut", Event(0, Kind.REFUSED), *calls)
    assert not any(check.cure for check in found.values())


def test_the_drills_own_delay_is_not_held_against_the_client():
    found = checks("inactive", Event(10, Kind.CALLED, lag=10), Event(30, Kind.CALLED))
    assert found["reconnection interval"].verdict == "pass"


@pytest.mark.parametrize(
    ("route", "name", "seconds", "timing", "verdict"),
    [
        (SOCKET, "next reconnection", 120, EXACT, "pass"),
        (SOCKET, "next reconnection", 121, EXACT, "too late"),
        (SOCKET, "next reconnection", 3.9, Timing(60, 2), "pass"),
        (SOCKET, "next reconnection", 4.1, Timing(60, 2), "too late"),
        (GET_NEXT, "next poll", 121, EXACT, "too late"),
        (GET_FILE, "next file request", 300, EXACT, "pass"),
        (GET_FILE, "next file request", 301, EXACT, "too late"),
    ],
)
def test_a_refusal_must_be_followed_up_in_time(route, name, seconds, timing, verdict):
    events = Event(0, Kind.REFUSED, route), Event(seconds, Kind.CALLED, route)
    assert checks("cut", *events, timing=timing)[name].verdict == verdict


def test_a_client_that_never_returns_is_late_only_once_its_time_is_up():
    assert "next reconnection" not in checks("cut", Event(0, Kind.REFUSED), ended=100)
    check = checks("cut", Event(0, Kind.REFUSED), ended=200)["next reconnection"]
    assert (check.verdict, check.finding) == ("too late", "none in 200 s, against at most 120 s")


@pytest.mark.parametrize(
    ("left", "back", "verdicts"),
    [
        (120, 120, ("pass", "pass")),
        (61, 120, ("too fast", "pass")),
        (121, 180, ("pass", "pass")),
        (121, 181, ("pass", "too late")),
    ],
)
def test_silence_counts_from_the_last_byte(left, back, verdicts):
    events = Event(5, Kind.MUTED), Event(5 + left, Kind.LEFT), Event(5 + back, Kind.CALLED)
    found = checks("silence", *events)
    assert (found["silence borne"].verdict, found["back after silence"].verdict) == verdicts


@pytest.mark.parametrize(
    ("address", "seconds", "verdict"),
    [("new", 125, "pass"), ("new", 126, "too late"), ("old", 1, "too late")],
)
def test_a_move_must_be_followed_within_the_ttl_and_the_patience(address, seconds, verdict):
    events = Event(0, Kind.MOVED, address="new"), Event(seconds, Kind.SERVED, address=address)
    assert checks("dns-move", *events)["new address"].verdict == verdict


def test_hanging_up_fails_only_where_the_feed_was_sound():
    assert checks("unknown-tag", Event(1, Kind.LEFT))["connection"].verdict == "fail"
    assert "connection" not in checks("gap", Event(1, Kind.LEFT))


def test_losses_are_ranges_and_a_late_fetch_is_no_loss():
    record = record_of("gap", FAULT, unsent={2, 3, 4, 9})
    assert judge("gap", record, EXACT, None).never_received == (Span(DAY, 2, 4), Span(DAY, 9, 9))
    record.sent_at |= {(DAY, number): 1001 for number in (2, 3, 4, 9)}
    result = judge("gap", record, EXACT, None)
    assert (result.never_received, result.checks[0].verdict) == ((), "too late")


def test_what_was_not_met_or_not_seen_is_no_pass():
    assert judge("gap", record_of("gap"), EXACT, None).verdict == "not exercised"
    assert judge("cut", record_of("gap"), EXACT, None).verdict == "not run"
    assert judge("overlap", record_of("overlap", FAULT), EXACT, None).verdict == "not observed"


@pytest.mark.parametrize(
    ("events", "unsent", "verdict"),
    [((), {5}, "not exercised"), ((), {5, 6}, "fail"), ((FAULT,), {5}, "fail")],
)
def test_only_a_client_that_never_asks_for_files_is_excused_their_trades(events, unsent, verdict):
    record = record_of("web-550", *events, unsent=unsent)
    record.scenario_runs[0].only_in_file = [(DAY, 5)]
    result = judge("web-550", record, EXACT, None)
    assert (result.verdict, result.never_received) == (verdict, (Span(DAY, 5, max(unsent)),))


WHOLE = b"".join(map(line, range(1, 11)))


@pytest.mark.parametrize(
    ("per_process", "failed"),
    [
        ([WHOLE], set()),
        ([b"\xef\xbb\xbf" + WHOLE.replace(b"\r\n", b",77=Y\n") + b"a log line\n1=T,2="], set()),
        ([WHOLE.rstrip()], set()),
        ([WHOLE.replace(b"\r\n", b"\r\r\n ")], set()),
        ([WHOLE, WHOLE], set()),
        ([WHOLE + line(3)], {"repeats"}),
        ([WHOLE.replace(line(3), b"")], {"output"}),
        ([WHOLE + line(3)[:88] + b"\n"], {"broken lines"}),
        ([WHOLE + line(3)[:88] + line(4)], {"broken lines"}),
        ([WHOLE.replace(b"101.250", b"101.200", 1)], {"output", "broken lines"}),
    ],
)
def test_the_output_is_compared_with_what_was_published(per_process, failed):
    record = record_of("overlap", FAULT)
    result = judge("overlap", record, EXACT, read_output(record, per_process))
    assert {check.name for check in result.checks if check.cure} == failed
    assert result.verdict == ("fail" if failed else "pass")


@pytest.mark.parametrize(
    ("verdicts", "whole_run", "named"),
    [
        (["pass"], True, True),
        (["pass", "not exercised", "not observed"], True, False),
        (["not exercised"], False, False),
        (["pass", "not run"], False, False),
        (["pass", "fail"], False, False),
    ],
)
def test_a_run_passes(verdicts, whole_run, named):
    results = [Result("gap", Verdict(verdict)) for verdict in verdicts]
    assert (has_passed(results, named=False), has_passed(results, named=True)) == (whole_run, named)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_output_that_windows_saved_is_read(encoding):
    record = record_of("overlap", FAULT)
    text = "".join(line(number).decode() for number in range(1, 11))
    assert read_output(record, [text.encode(encoding)]).passed_on == set(record.lines)


@pytest.mark.parametrize(("lag", "fails"), [(0, True), (56, True), (60, False)])
def test_a_client_may_hang_up_on_a_drill_that_was_itself_held_up(lag, fails):
    assert ("connection" in checks("burst", Event(200, Kind.LEFT, lag=lag))) == fails


def test_the_seed_decides_the_trades():
    first, same, other = (Tape(seed, DAY).invent() for seed in (1, 1, 2))
    assert first == same != other
