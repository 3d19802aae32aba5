"""A long-running feed compares each day that it delivered live with that day's replay file."""

import pytest

from feedhandler.recovery.events import Mismatch, Position
from tests.feedhandler.recovery.model import (
    FRIDAY,
    MONDAY,
    OPEN,
    TUESDAY,
    Site,
    Subscriber,
    trade_line,
)

DAY = ["Open", 1, 2, 3, "Close"]
WAIT_SECONDS = 300


def file_of(*lines):
    return [OPEN, *lines, f"1=C,2={len(lines) + 1},3=210000".encode()]


SAME = [trade_line(n) for n in (1, 2, 3)]
REPRICED = file_of(SAME[0], trade_line(2, price="99.000"), SAME[2])


def closed_day(polling=False):
    site = Site(3)
    site.close()
    client = Subscriber(web=True, compares=True, polling=polling)
    return site, client.poll(site) if polling else client.connect(site)


@pytest.mark.parametrize("polling", [False, True])
@pytest.mark.parametrize(
    ("file", "first"),
    [
        (file_of(*SAME), None),
        (file_of(*(line.replace(b"24=093005", b"24=093006") for line in SAME)), None),
        (REPRICED, 2),
        (file_of(*SAME[:2]), 3),
        (file_of(*SAME, trade_line(4)), 4),
        (file_of(), 1),
    ],
)
def test_a_difference_is_reported_once_and_the_stream_is_left_alone(file, first, polling):
    site, client = closed_day(polling)
    client.wait(WAIT_SECONDS)
    site.files[MONDAY] = file
    site.roll_to(TUESDAY)
    for _ in range(3):
        client.wait(WAIT_SECONDS)
    assert client.files_asked == [MONDAY, MONDAY]
    assert client.position == Position(MONDAY, 4, closed=True)
    assert client.states[-1] == "day closed"
    site.open(TUESDAY)
    site.publish()
    if not polling:
        client.connect(site)
    client.wait(30)
    client.wait(30)
    assert client.stream == [*DAY, *([Mismatch(MONDAY, first)] if first else []), "Open", 1]


@pytest.mark.parametrize(
    ("file", "requests"),
    [
        (REPRICED[:-1], 3),
        (REPRICED[:1] + REPRICED[2:], 3),
        (file_of(trade_line(1, FRIDAY)), 3),
        (401, 1),
        (402, 1),
        (403, 1),
        (550, 5),
    ],
)
def test_a_flawed_or_refused_file_proves_nothing_and_is_asked_for_slowly(file, requests):
    site, client = closed_day()
    site.files[MONDAY] = file
    site.roll_to(TUESDAY)
    for _ in range(5 * WAIT_SECONDS // 30):
        client.wait(30)
    assert (client.stream, len(client.files_asked)) == (DAY, requests)


def test_a_file_that_is_late_never_holds_up_the_next_day():
    site, client = closed_day()
    site.files[MONDAY] = 550
    site.open(TUESDAY)
    client.connect(site).hear(*site.publish())
    client.wait(WAIT_SECONDS)
    assert client.stream == [*DAY, "Open", 1]
    assert MONDAY not in client.files_asked
