"""The recovery machine within one day."""

import pytest

from feedhandler.recovery.events import Diverged, Gap, Position, Undecodable
from feedhandler.recovery.machine import NO_WEB
from feedhandler.recovery.pacing import Pacing
from feedhandler.recovery.requests import HangUp
from protocol.feed import ErrorKind, LineTooLong
from tests.feedhandler.recovery.model import MONDAY, OPEN, Site, Subscriber, trade_line

UP = ["connecting", "catching up", "live"]


def upto(last, first=1):
    return list(range(first, last + 1))


def test_a_whole_day():
    site = Site()
    client = Subscriber().connect(site)
    client.hear(OPEN, *site.publish(2), site.heartbeat(), site.close())
    assert client.stream == ["Open", 1, 2, "Close"]
    assert client.states == [*UP, "day closed"]


@pytest.mark.parametrize("clamps", [True, False])
@pytest.mark.parametrize("batch_size", [1, 7, 500])
def test_a_late_joiner_catches_up(batch_size, clamps):
    site = Site(600)
    site.batch_size, site.clamps = batch_size, clamps
    client = Subscriber().connect(site)
    assert client.stream == upto(600)
    assert client.states == UP
    assert len(client.requests) <= 600 / batch_size + 30


def test_a_gap_is_fetched_exactly_and_repeats_are_dropped():
    site = Site(1)
    client = Subscriber().connect(site)
    client.requests.clear()
    two, _, _, five, six = site.publish(5)
    client.hear(two, five, two, six, five)
    assert client.stream == upto(6)
    assert client.requests == [(3, 4)]
    assert client.states == [*UP, "filling a gap", "live"]


def test_close_waits_for_the_trades_before_it_even_across_a_reconnection():
    site = Site(1)
    client = Subscriber().connect(site)
    site.publish(2)
    client.hear(site.close(), answer=False)
    client.connect(site)
    assert client.stream == [1, 2, 3, "Close"]
    assert client.states == [*UP, "filling a gap", "disconnected", *UP[:2], "day closed"]


def test_a_tail_lost_with_the_link_is_found_at_login():
    site = Site(3)
    client = Subscriber().connect(site)
    site.publish(2)
    client.requests.clear()
    client.connect(site)
    assert client.requests[0] == (3, 3)
    assert client.stream == upto(5)
    assert client.states == [*UP, "disconnected", *UP]


@pytest.mark.parametrize("lines_heard", range(7))
def test_a_snapshot_cut_at_any_line_is_asked_for_again(lines_heard):
    site = Site(5)
    client = Subscriber().connect(site, answer=False)
    client.hear(*site.snapshot(*client.unanswered.pop())[:lines_heard], answer=False)
    client.connect(site)
    assert client.stream == upto(5)


def test_memory_is_bounded_while_a_gap_stays_open():
    site = Site(1)
    client = Subscriber(reorder_messages=20).connect(site)
    client.hear(*site.publish(2001)[1:], answer=False)
    assert client.reader._buffer.held_messages + len(client.reader._session.parked) == 20
    client.hear()
    assert client.stream == upto(2002)


def test_a_gap_that_cannot_be_filled_is_named_after_three_paced_tries():
    site = Site(1)
    client = Subscriber().connect(site)
    client.requests.clear()
    site.withheld = {2, 3}
    client.hear(*site.publish(4)[2:])
    client.wait(29)
    assert client.requests == [(2, 3)]
    client.wait(1)
    assert client.stream == [1]
    client.wait(30)
    assert client.requests == [(2, 3)] * 3
    assert client.stream == [1, Gap(MONDAY, 2, 3, NO_WEB), 4, 5]


def test_a_site_that_is_50_behind_repeats_nothing():
    client = Subscriber().connect(Site(80))
    behind = Site(30)
    client.connect(behind)
    client.hear(*(line.replace(b"24=093005", b"24=093009") for line in behind.publish(55)))
    assert client.stream == upto(85)


def test_a_diverged_source_is_reported_and_delivered_from_the_first_difference():
    client = Subscriber().connect(Site(5))
    other = Site(2)
    other.publish(4, price="99.000")
    client.connect(other)
    assert client.stream == [*upto(5), Diverged(MONDAY, 3), *upto(6, 3)]
    assert (1, 5000) in client.requests[3:]


def test_divergence_is_found_when_a_site_that_was_behind_overtakes_us():
    client = Subscriber().connect(Site(5))
    other = Site(2)
    client.connect(other)
    client.hear(other.publish(4, price="99.000")[-1])
    assert client.stream == [*upto(5), Diverged(MONDAY, 3), *upto(6, 3)]


def test_a_site_that_overtakes_us_between_two_requests_is_checked_before_it_is_believed():
    client = Subscriber().connect(Site(5))
    other = Site(2)
    client.connect(other, answer=False)
    for _ in range(2):
        client.hear(*other.snapshot(*client.unanswered.pop()), answer=False)
    other.publish(4, price="99.000")
    client.hear()
    assert client.stream == [*upto(5), Diverged(MONDAY, 3), *upto(6, 3)]


@pytest.mark.parametrize(("lines_held", "first_void"), [(1, 1), (5, 3)])
def test_divergence_is_found_across_a_restart(lines_held, first_void):
    held = Site(5).log[-lines_held:]
    assert Subscriber(Position(MONDAY, 6), held=held).connect(Site(6)).stream == [6]
    other = Site(2)
    other.publish(4, price="99.000")
    client = Subscriber(Position(MONDAY, 6), held=held).connect(other)
    assert client.stream == [Diverged(MONDAY, first_void), *upto(6, first_void)]


def test_a_source_that_closes_short_of_us_has_diverged():
    client = Subscriber().connect(Site(5))
    other = Site(3)
    client.connect(other).hear(other.close())
    assert client.stream == [*upto(5), Diverged(MONDAY, 4), "Close"]


@pytest.mark.parametrize("damage", [(b"101.250", b"1O1"), (b"2=2,", b"2=99,7=")])
def test_a_line_damaged_on_the_way_is_fetched_again(damage):
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(site.publish()[0].replace(*damage))
    assert client.stream[:2] == [1, 2]
    assert [event.sequence for event in client.stream[2:]] == ([None] if b"99" in damage[1] else [])


@pytest.mark.parametrize("bad", [trade_line(2, price="?"), b"\x00junk", LineTooLong(8192)])
@pytest.mark.parametrize("trades", [2, 3])
def test_a_line_that_stays_undecodable_uses_up_its_number(bad, trades):
    site = Site(trades)
    site.log[1] = bad
    client = Subscriber().connect(site)
    client.hear(*site.publish())
    one, report, *rest = client.stream
    assert (one, rest) == (1, upto(trades + 1, 3))
    assert isinstance(report, Undecodable)
    assert (report.sequence, report.line) == (2, bad if isinstance(bad, bytes) else b"")
    assert sum(start <= 2 <= end for start, end in client.requests) == 2


def test_an_unknown_kind_of_line_is_reported_and_costs_no_number():
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(b"1=Z,3=100000", b"", *site.publish())
    assert client.stream[::2] == [1, 2]
    assert (client.stream[1].sequence, client.stream[1].line) == (None, b"1=Z,3=100000")


@pytest.mark.parametrize("trades", [0, 1, 16, 17, 5000])
def test_now_is_fixed_at_the_first_login(trades):
    site = Site(trades)
    client = Subscriber("now").connect(site)
    assert client.stream == []
    assert len(client.requests) < 25
    site.publish(2)
    client.connect(site)
    assert client.stream == [trades + 1, trades + 2]


def test_a_live_trade_shows_where_now_is():
    site = Site(900)
    client = Subscriber("now").connect(site, answer=False)
    client.hear(*site.publish(2))
    assert client.stream == [901, 902]
    assert client.requests == [(1, 1)]


def test_a_position_is_the_first_message_delivered():
    assert Subscriber(Position(MONDAY, 4)).connect(Site(5)).stream == [4, 5]
    site = Site(1)
    client = Subscriber(Position(MONDAY, 4)).connect(site)
    client.hear(*site.publish(4))
    assert client.stream == [4, 5]


def test_silence_counts_from_before_the_first_message():
    machine = Subscriber().reader
    machine.connected(1000)
    assert machine.deadline == 1120
    assert machine.tick(1119.9) == []
    assert machine.tick(1120) == [HangUp("the login had no answer for 120 s")]


def test_heartbeats_keep_a_session_up_and_silence_ends_it():
    site = Site()
    client = Subscriber().connect(site)
    for _ in range(10):
        client.wait(60)
        client.hear(site.heartbeat())
    client.wait(119)
    assert client.hang_ups == []
    client.wait(1)
    assert client.hang_ups == [HangUp("nothing came for 120 s")]


def test_heartbeats_do_not_excuse_an_unanswered_request():
    site = Site(1)
    client = Subscriber().connect(site, answer=False)
    client.wait(100, answer=False)
    client.hear(site.heartbeat(), answer=False)
    client.wait(20, answer=False)
    assert client.hang_ups == [HangUp("a snapshot request had no answer for 120 s")]


def test_a_server_error_ends_the_session():
    client = Subscriber().connect(Site())
    client.hear(b"1=X,3=095325,500=DATA CENTER NOT ACTIVE", trade_line(1))
    assert [hang_up.refusal for hang_up in client.hang_ups] == [ErrorKind.NOT_ACTIVE]
    assert client.stream == []


@pytest.mark.parametrize(
    ("accepted_at", "day_closed", "wait"),
    [(None, False, 30), (90, False, 20), (70, False, 0), (None, True, 120), (-50, True, 0)],
)
def test_only_a_long_session_earns_an_immediate_reconnection(accepted_at, day_closed, wait):
    pacing = Pacing(30)
    if accepted_at is not None:
        pacing.accepted(accepted_at)
    assert pacing.ended(100, day_closed=day_closed) == wait
    assert pacing.ended(200) == 30


def test_frequency_violations_lengthen_the_wait():
    pacing = Pacing(10)
    assert [pacing.ended(0, too_frequent=True) for _ in range(4)] == [20, 40, 60, 60]


def test_addresses_take_turns():
    pacing = Pacing(30)
    firsts = []
    for _ in range(4):
        firsts.append(pacing.order(["a", "b", "a", "c"])[0])
        pacing.trying(firsts[-1])
    assert firsts == ["a", "b", "c", "a"]
