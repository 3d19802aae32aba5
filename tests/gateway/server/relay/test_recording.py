import gzip
import re
from datetime import date

import pytest

from feedhandler import FileError
from gateway.server.relay.recording import read_recording
from gateway.server.relay.redating import Redating
from protocol.business_days import BusinessCalendar
from tests.gateway.server.relay.samples import FRIDAY, OPEN, content, trade
from tests.support.clients import tags

WHOLE = content(FRIDAY).encode()


@pytest.fixture
def read(tmp_path):
    def read(data, name="day.log", as_date=None):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else content(data).encode())
        return read_recording(tmp_path / name, as_date)

    return read


@pytest.mark.parametrize(
    "saved",
    [
        WHOLE,
        gzip.compress(WHOLE),
        WHOLE.replace(b"\r\n", b"\n").rstrip(),
        WHOLE.decode().encode("utf-16"),
        [FRIDAY[n] for n in (0, 2, 1, 1, 3, 4)],
        [*FRIDAY[:2], "1=H,3=093000", "", *FRIDAY[2:]],
    ],
)
def test_a_day_is_read_to_the_bytes_of_the_feed(read, saved):
    recording = read(saved)
    assert (recording.day, b"".join(recording.lines)) == (date(2026, 3, 6), WHOLE)
    assert list(recording.seconds) == [21600, 34200, 34201, 54000, 75600]
    assert recording.notes == []


def test_a_capture_of_trades_alone_is_given_an_open_and_a_close(read):
    recording = read(FRIDAY[1:-1])
    assert b"".join(recording.lines) == WHOLE
    assert [note.split(",")[0] for note in recording.notes] == ["it has no Open", "it has no Close"]


def test_an_undecodable_line_keeps_its_place(read):
    recording = read([*FRIDAY[:2], "1=T,2=2,4=?", *FRIDAY[3:]])
    assert (recording.lines[2], recording.seconds[2]) == (b"1=T,2=2,4=?\r\n", 34200)
    assert "line 3" in recording.notes[0]


def test_a_day_without_trades_is_dated_by_its_name_or_by_the_caller(read):
    empty = [OPEN, "1=C,2=1,3=210000"]
    assert read(empty, "replay.2026-03-04.log").day == date(2026, 3, 4)
    assert b"".join(read(empty, as_date=date(2026, 3, 5)).lines) == content(empty).encode()


@pytest.mark.parametrize(
    ("saved", "complaint"),
    [
        (FRIDAY[:2] + FRIDAY[3:], "has a hole: it lacks message 2"),
        (FRIDAY[:-1], "is cut short: it lacks messages from 4 to the Close"),
        (FRIDAY[2:], "it lacks messages 0 to 1"),
        (content(FRIDAY[1:-1]).encode()[:-9], "is cut short"),
        (gzip.compress(WHOLE)[:-4], "cut short"),
        ([*FRIDAY[:2], trade(1, "093005"), *FRIDAY[2:]], "two different messages numbered 1"),
        ([*FRIDAY, OPEN, trade(1, "093000", day="20260309")], "holds 2 days"),
        ([OPEN, "1=C,2=1,3=210000"], "give --as-date"),
        (["2026030600000001,S,93974DUH9"], "holds no day of the feed"),
        (b"", "holds no day of the feed"),
    ],
)
def test_less_than_a_whole_day_is_refused(read, saved, complaint):
    with pytest.raises(FileError, match=re.escape(complaint)):
        read(saved)


def redated(lines, day, repeated=False):
    raw = [f"{line}\r\n".encode() for line in lines]
    rewrite = Redating(date(2026, 3, 6), raw, BusinessCalendar()).to(day, repeated=repeated)
    return [rewrite(line).decode().removesuffix("\r\n") for line in raw]


def test_dates_keep_their_distance_in_business_days():
    # Monday 25 May 2026 is Memorial Day.
    lines = redated(FRIDAY, date(2026, 5, 26))
    moved = {4: "2026052299999999", 14: "20260522", 16: "20260527", 23: "20260526"}
    assert tags(lines[2]) == tags(FRIDAY[2]) | moved
    assert lines[3] == FRIDAY[3].replace("20260306", "20260526").replace("20260309", "20260527")
    assert (lines[0], lines[4]) == (FRIDAY[0], FRIDAY[4])
    assert tags(redated(FRIDAY, date(2026, 5, 22))[1])[16] == "20260526"


def test_no_trade_of_a_loop_takes_the_control_number_of_another():
    day = [
        trade(1, "093000", "2026030600000001"),
        trade(2, "093000", "2026030500000001", "C"),
        trade(3, "093000", "2026022800000001", "M"),  # a Saturday's
        trade(4, "093000", "2026022700000001", "M"),
        trade(5, "093000", "2026030699999999"),
        trade(6, "093000", "ABC123"),
    ]
    passes = [day, *(redated(day, date(2026, 3, n), repeated=True) for n in range(9, 14))]
    numbers = [tags(line)[4] for lines in passes for line in lines]
    assert len(set(numbers)) == 36
    assert tags(redated(day, date(2026, 3, 9))[5])[4] == "ABC123"
    again = redated([day[5], trade(7, "093001", "ABC123", "C")], date(2026, 3, 9), repeated=True)
    assert tags(again[0])[4] == tags(again[1])[4]
