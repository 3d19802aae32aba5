"""Open and Close, on both kinds of clock."""

from datetime import date, datetime

import pytest

from gateway.core.inputs import MarkTime, Refused
from gateway.core.policy import Policy
from gateway.engine.sequencer import Submission
from protocol import BusinessCalendar
from tests.support.rig import codes, instant, mt515

OPEN, EMPTY_CLOSE = b"1=O,2=0,3=060000\r\n", b"1=C,2=1,3=210000\r\n"
either_clock = pytest.mark.parametrize("simulated", [True, False], ids=["simulated", "real"])


def days(rig):
    return [day for (day,) in rig.rows("SELECT business_date FROM days ORDER BY 1")]


@either_clock
@pytest.mark.parametrize(
    ("first", "close_utc", "second", "open_utc"),
    [
        ("2026-03-02", "2026-03-03T02:00Z", "2026-03-03", "2026-03-03T11:00Z"),
        ("2026-03-06", "2026-03-07T02:00Z", "2026-03-09", "2026-03-09T10:00Z"),  # clocks go forward
        ("2026-10-30", "2026-10-31T01:00Z", "2026-11-02", "2026-11-02T11:00Z"),  # and back
        ("2026-05-22", "2026-05-23T01:00Z", "2026-05-26", "2026-05-26T10:00Z"),  # Memorial Day
        ("2026-12-31", "2027-01-01T02:00Z", "2027-01-04", "2027-01-04T11:00Z"),  # New Year's Day
    ],
)
def test_close_and_the_next_open_come_at_their_eastern_times(
    make_rig, simulated, first, close_utc, second, open_utc
):
    rig = make_rig(f"{first}T06:00", simulated=simulated)
    expected = [OPEN]
    for utc, line in ((close_utc, EMPTY_CLOSE), (open_utc, OPEN)):
        rig.now = int(datetime.fromisoformat(utc).timestamp()) * 1_000_000 - 1
        rig.drain()
        assert rig.lines == expected
        rig.now += 1
        rig.drain()
        expected.append(line)
        assert rig.lines == expected
    assert days(rig) == [first, second]


@either_clock
@pytest.mark.parametrize(
    ("start", "lines", "first_day"),
    [
        ("2026-03-02T13:45:10", [b"1=O,2=0,3=134510\r\n"], "2026-03-02"),
        ("2026-03-02T05:59:59", [], "2026-03-02"),
        ("2026-03-02T21:00", [], "2026-03-03"),
        ("2026-03-07T12:00", [], "2026-03-09"),
        ("2026-05-25T12:00", [], "2026-05-26"),
    ],
)
def test_the_first_start(make_rig, simulated, start, lines, first_day):
    rig = make_rig(start, simulated=simulated)
    assert rig.lines == lines
    rig.move_to(f"{first_day}T20:00")
    assert days(rig) == [first_day]


def test_a_site_can_add_and_remove_holidays(make_rig):
    calendar = BusinessCalendar(closed=[date(2026, 5, 22)], opened=[date(2026, 5, 25)])
    rig = make_rig("2026-05-21T12:00", policy=Policy(calendar=calendar))
    rig.move_to("2026-05-26T12:00")
    assert days(rig) == ["2026-05-21", "2026-05-25", "2026-05-26"]


def test_sequence_numbers_run_through_a_restart_and_begin_again_each_day(rig):
    rig.send()
    rig.restart("2026-03-02T09:31")
    assert rig.send(xref="X2").control_number == "2026030200000002"
    rig.restart("2026-03-02T22:00")
    rig.restart("2026-03-03T09:30")
    assert rig.send(xref="X3", traded="20260303092500").control_number == "2026030300000001"
    assert [line[:7] for line in rig.lines] == [
        *(b"1=O,2=0", b"1=T,2=1", b"1=T,2=2", b"1=C,2=3", b"1=O,2=0", b"1=T,2=1")
    ]
    assert len({reply.reference for reply in rig.replies()}) == 3


@pytest.mark.parametrize(
    ("simulated", "pended_at", "unmasked_at", "last_open"),
    [
        (True, ("20260303", "060000"), ("20260309", "060000"), OPEN),
        (False, ("20260311", "120000"), ("20260311", "120000"), b"1=O,2=0,3=120000\r\n"),
    ],
)
def test_missed_days_are_played_in_full_only_on_a_simulated_clock(
    make_rig, simulated, pended_at, unmasked_at, last_open
):
    rig = make_rig(simulated=simulated)
    rig.send(par="6000000,")
    rig.move_to("2026-03-02T22:00")
    rig.put(mt515(xref="X2"))
    rig.tape()
    before = len(rig.lines)
    rig.restart("2026-03-11T12:00")

    assert days(rig) == [f"2026-03-{day:02}" for day in (2, 3, 4, 5, 6, 9, 10, 11)]
    assert {line[6]: (line[23], line[24]) for line in rig.tape()} == {
        "I": pended_at,
        "R": unmasked_at,
    }
    assert [line for line in rig.lines if line.startswith(b"1=O")][-1] == last_open
    if not simulated:
        assert rig.lines[before:-3] == [OPEN, EMPTY_CLOSE] * 6


@either_clock
def test_reports_fall_on_the_side_of_close_where_they_were_received(make_rig, simulated):
    rig = make_rig("2026-03-02T20:59", simulated=simulated)
    rig.now = instant("2026-03-02T21:00:05")
    times = {"X1": "2026-03-02T20:59:59.999", "X2": "2026-03-02T21:00"}
    rig.drain(Submission(rig.report(mt515(xref=xref)), instant(at)) for xref, at in times.items())
    assert [line[:7] for line in rig.lines] == [b"1=O,2=0", b"1=T,2=1", b"1=C,2=2"]
    assert [reply.xref for reply in rig.replies()] == ["X1"]


def test_while_the_schedule_is_held_nothing_is_published_after_closing_time(rig):
    rig.now = None
    rig.drain([Submission(rig.report(mt515()), instant("2026-03-02T21:00"))])
    assert (len(rig.lines), rig.replies()) == (1, [])
    rig.move_to("2026-03-03T06:00")
    assert codes(*rig.replies()) == ["N913"]


def test_business_time_never_runs_backwards(rig):
    rig.drain([Submission(MarkTime(), instant("2026-03-02T10:00"))])
    rig.send()
    assert [line[24] for line in rig.tape()] == ["100000"]


@either_clock
def test_a_site_refuses_the_other_kind_of_clock(make_rig, simulated):
    rig = make_rig(simulated=simulated)
    rig.simulated = not simulated
    with pytest.raises(Refused, match="--clock"):
        rig.restart("2026-03-09T09:30")
    assert days(rig) == ["2026-03-02"]
