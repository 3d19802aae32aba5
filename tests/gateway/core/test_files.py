"""The timeline and content of the files, with dates from the subscription specification's rules."""

from contextlib import closing
from datetime import date

import msgspec
import pytest

from gateway.base.instants import wall_time
from gateway.core.policy import Policy
from gateway.core.records import File
from gateway.files.builder import build
from gateway.store import database
from protocol.business_days import BusinessCalendar

CONTROL, TRADE_DATE, PAR, PRICE, PUBLISHED_ON, PUBLISHED_AT = 0, 9, 12, 13, 18, 19


def records(site):
    bodies = site.rows("SELECT body FROM files ORDER BY day")
    return [msgspec.json.decode(body, type=File) for (body,) in bodies]


def produced(site, day):
    files = [file for file in records(site) if str(file.day) == day]
    return {file.kind.value: wall_time(file.produced_at).isoformat() for file in files}


@pytest.fixture
def read(tmp_path):
    def read(site, name):
        folder = tmp_path / "files"
        folder.mkdir(exist_ok=True)
        with closing(database.open_for_reading(site.path)) as store:
            for file in records(site):
                build(store, file, folder)
        data = (folder / name).read_bytes()
        if name.startswith("replay"):
            return data
        assert data.count(b"\n") == data.count(b"\r\n")
        return [line.split(",") for line in data.decode().splitlines()]

    return read


@pytest.mark.parametrize(
    ("day", "t1", "t5", "t20"),
    [
        ("2026-03-02", "2026-03-03", "2026-03-10", "2026-03-31"),  # the specification's Monday
        ("2026-03-06", "2026-03-09", "2026-03-16", "2026-04-06"),
        ("2026-05-22", "2026-05-26", "2026-06-01", "2026-06-22"),  # T+1 waits for Memorial Day
        ("2026-05-15", "2026-05-18", "2026-05-25", "2026-06-15"),  # T+5 does not
    ],
)
def test_each_file_is_produced_on_its_morning(make_rig, day, t1, t5, t20):
    site = make_rig(f"{day}T09:30", policy=Policy(keep_days=365))
    site.move_to(f"{t1}T05:29:59")
    assert produced(site, day) == {"RTRSReplay": f"{day}T21:05:00"}
    site.move_to("2026-07-01T09:30")
    mornings = {"T1": t1, "T5": t5, "T20": t20}
    assert produced(site, day) == {
        "RTRSReplay": f"{day}T21:05:00",
        **{kind: f"{morning}T05:30:00" for kind, morning in mornings.items()},
    }
    assert produced(site, "2026-05-25") == produced(site, "2026-03-07") == {}


def test_a_replay_file_is_the_days_feed(rig, read):
    rig.send()
    rig.cancel()
    rig.move_to("2026-03-04T09:30")
    assert read(rig, "replay.2026-03-02.log") == b"".join(rig.lines[:4])
    assert read(rig, "replay.2026-03-03.log") == b"1=O,2=0,3=060000\r\n1=C,2=1,3=210000\r\n"


def test_each_comprehensive_file_is_as_of_its_own_morning_however_late_it_is_built(rig, read):
    kept, large, corrected, cancelled, redated = (
        rig.send(xref=xref, par=par).control_number
        for xref, par in zip("ABCDE", ["5000,", "6000000,", "5000,", "5000,", "5000,"], strict=True)
    )
    rig.send(xref="AWAY", spxr="M900")
    rig.move_to("2026-03-03T09:30")
    rig.modify(xref="C", par="5000,", price="101,")
    rig.cancel(xref="D")
    rig.modify(xref="E", par="5000,", traded="20260227120000")
    late = rig.send(xref="F", par="5000,").control_number
    rig.send(xref="TUESDAY", traded="20260303092500")
    rig.move_to("2026-03-11T09:30")
    rig.cancel(xref="A")
    rig.move_to("2026-04-02T09:30")

    def shown(name):
        return [(row[CONTROL], row[PAR], row[PRICE]) for row in read(rig, name)]

    small = ("5000.00", "100.000")
    assert shown("T1-02MAR2026.TXT") == [
        (kept, *small),
        (large, "MM+", "100.000"),
        *[(number, *small) for number in (corrected, cancelled, redated)],
    ]
    later = [(large, "6000000.00", "100.000"), (corrected, "5000.00", "101.000"), (late, *small)]
    assert shown("T5-02MAR2026.TXT") == [(kept, *small), *later]
    assert shown("T20-02MAR2026.TXT") == later
    assert ",".join(read(rig, "T1-02MAR2026.TXT")[0]) == (
        "2026030200000001,S,78764HAD6,PAR BOND,,5.000,20360303,,,20260302,092500,20260303,"
        "5000.00,100.000,5.000,,,,20260303,053000,1.10,,,"
    )


def test_a_file_covers_the_weekend_and_holiday_before_it(make_rig, read):
    site = make_rig("2026-05-22T09:30")
    site.move_to("2026-05-26T07:35")
    for day in ("22", "23", "25", "26"):
        site.send(xref=day, traded=f"202605{day}070000", settles="20260527")
    site.move_to("2026-06-05T09:30")
    dates = [row[TRADE_DATE] for row in read(site, "T1-26MAY2026.TXT")]
    assert dates == ["20260523", "20260525", "20260526"]
    assert read(site, "T1-22MAY2026.TXT") == []
    assert [row[TRADE_DATE] for row in read(site, "T5-22MAY2026.TXT")] == ["20260522"]


def test_t5_is_unmasked_even_when_two_holidays_put_it_before_the_feed(make_rig, read):
    site = make_rig("2026-12-24T09:30")
    site.send(traded="20261224092500", settles="20261228", par="7000000,")
    site.move_to("2027-01-01T12:00")
    assert [trade[17] for trade in site.tape()] == ["MM+"]
    ((*row,),) = read(site, "T5-24DEC2026.TXT")
    assert (row[PAR], row[PUBLISHED_ON]) == ("7000000.00", "20270101")
    assert read(site, "T1-24DEC2026.TXT")[0][PAR] == "MM+"


def test_a_site_that_was_down_catches_up_in_order_and_backdates_nothing(make_rig, read):
    site = make_rig(simulated=False)
    site.send(par="6000000,")
    site.restart("2026-03-11T10:00")
    days = [str(file.day) for file in records(site) if file.kind == "RTRSReplay"]
    assert days == [f"2026-03-{day:02}" for day in (2, 3, 4, 5, 6, 9, 10)]
    assert read(site, "replay.2026-03-09.log") == b"1=O,2=0,3=060000\r\n1=C,2=1,3=210000\r\n"
    unmasking = site.tape()[-1]
    assert (unmasking[6], unmasking[23], unmasking[24]) == ("R", "20260311", "100000")
    for kind, par, at in (("T1", "MM+", "095957"), ("T5", "6000000.00", "095958")):
        (row,) = read(site, f"{kind}-02MAR2026.TXT")
        assert (row[PAR], row[PUBLISHED_ON], row[PUBLISHED_AT]) == (par, "20260311", at)


def test_a_day_is_pruned_once_its_last_file_expires_and_its_trades_stay(make_rig, read):
    site = make_rig(policy=Policy(keep_days=3))
    site.send()
    site.move_to("2026-04-03T23:00")  # T+20 came out on 31 March
    assert len(read(site, "T20-02MAR2026.TXT")) == 1
    site.move_to("2026-04-04T09:30")
    assert records(site)[0].day == date(2026, 3, 3)
    assert site.rows("SELECT min(position) FROM feed_log") == [(4,)]
    assert site.rows("SELECT count(*) FROM journal") == [(1,)]
    site.move_to("2026-04-06T09:30")
    site.cancel()
    assert [(trade[6], trade[4]) for trade in site.tape()][-1] == ("C", "2026030200000001")


@pytest.mark.parametrize("simulated", [True, False])
def test_a_holiday_that_is_withdrawn_on_the_day_backdates_no_file(make_rig, simulated):
    calendar = BusinessCalendar(closed=[date(2026, 3, 3)])
    site = make_rig(simulated=simulated, policy=Policy(calendar=calendar))
    site.move_to("2026-03-03T10:00")
    site.policy = Policy()
    site.restart("2026-03-03T10:00")
    assert produced(site, "2026-03-02")["T1"] == "2026-03-03T09:59:57"
