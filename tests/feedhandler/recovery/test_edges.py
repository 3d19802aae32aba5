"""Rare orders of events in which one wrong branch would lose, repeat or misdate a trade."""

from datetime import date

import pytest

from feedhandler.recovery import fingerprints
from feedhandler.recovery.events import Checked, Diverged, Gap, Lag, Position, Undecodable
from feedhandler.recovery.fingerprints import Fingerprints
from feedhandler.recovery.machine import NO_WEB
from feedhandler.recovery.options import Options
from feedhandler.recovery.requests import GetNext, HangUp, Refusal
from protocol.feed import decode
from protocol.feed.web import Page
from tests.feedhandler.recovery.model import (
    FRIDAY,
    MONDAY,
    OPEN,
    TUESDAY,
    Site,
    Subscriber,
    history,
    trade_line,
)

SATURDAY, SUNDAY = date(2026, 2, 28), date(2026, 3, 1)


def close(sequence):
    return f"1=C,2={sequence},3=210000".encode()


def run(client, seconds):
    for _ in range(seconds // 5):
        client.wait(5)
    return client


def poller(site, start="start", **options):
    return Subscriber(start, web=True, polling=True, **options).poll(site)


def test_yesterdays_close_does_not_end_today_when_today_reaches_its_number():
    site = Site(2, TUESDAY)
    client = Subscriber().connect(site)
    client.hear(close(5), OPEN, *site.log)  # the snapshot overtook all of these
    assert client.states[-1] == "live"
    client.hear(*site.publish(2))
    assert client.stream == [1, 2, 3, 4]
    assert client.position == Position(TUESDAY, 5)


def test_a_close_that_follows_live_trades_outlasts_a_repeated_open():
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(*site.publish())
    site.publish(2)
    site.withheld = {3, 4}
    client.hear(site.close(), OPEN)
    site.withheld = set()
    assert run(client, 30).stream == [1, 2, 3, 4, "Close"]


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_close_below_trades_that_this_source_has_sent_is_yesterdays(number):
    client = Subscriber().connect(Site(3))
    client.hear(close(number))
    assert client.stream == [1, 2, 3]


def test_a_close_of_trades_that_the_source_has_not_shown_is_not_delivered():
    client = Subscriber().connect(Site())
    client.hear(close(7))
    assert client.stream == []


def test_a_close_is_believed_in_a_session_that_saw_its_day():
    site = Site(2)
    client = Subscriber(Position(MONDAY, 3), held=site.log).connect(site)
    client.hear(site.close())
    assert client.stream == ["Close"]


def test_a_site_that_overtakes_a_restarted_client_is_checked():
    other = Site(2)
    client = Subscriber(Position(MONDAY, 6), held=Site(5).log).connect(other)
    client.hear(other.publish(4, price="99.000")[-1])
    assert client.stream == [Diverged(MONDAY, 3), 3, 4, 5, 6]


def test_an_unreadable_line_from_an_unconfirmed_site_has_it_checked():
    client = Subscriber().connect(Site(5))
    other = Site(2)
    client.connect(other)
    other.publish(3, price="99.000")
    client.hear(b"1=T,2=5,junk")
    assert client.stream[5:] == [Diverged(MONDAY, 3), 3, 4, 5]


def test_now_is_the_start_of_a_day_that_opens_during_the_search():
    site = Site(900)
    client = Subscriber("now").connect(site, answer=False)
    client.hear(*site.publish(), site.close(), site.open(TUESDAY), *site.publish(2))
    assert client.stream == ["Open", 1, 2]


@pytest.mark.parametrize(
    ("clock", "missed"), [("055959", True), ("060000", False), ("205959", False), ("210000", True)]
)
def test_with_only_the_socket_a_heartbeat_after_hours_gives_the_close_up(clock, missed):
    client = Subscriber(until_close=True).connect(Site(2))
    client.hear(f"1=H,3={clock}".encode())
    gap = Gap(MONDAY, 3, None, "no web port was given to fetch its Close from")
    assert client.stream == [1, 2, *[gap] * missed]
    assert client.machine.finished == missed


def test_a_heartbeat_after_hours_ends_no_run_that_goes_on_past_the_close():
    client = Subscriber().connect(Site(2))
    client.hear(b"1=H,3=210100")
    assert (client.stream, client.machine.finished) == ([1, 2], False)


def test_a_heartbeat_after_hours_has_the_web_api_asked_for_the_close_again():
    site = Site(2)
    client = Subscriber(web=True).connect(site)
    site.close()
    run(client, 30).hear(site.heartbeat())
    assert client.stream == ["Open", 1, 2, "Close"]
    assert client.events[-2].line == close(3)


def test_a_late_tick_still_finds_the_silence_and_the_unanswered_request():
    client = Subscriber().connect(Site())
    client.wait(500)
    assert client.hang_ups == [HangUp("nothing came for 120 s")]
    client, site = Subscriber(), Site(3)
    client.now = 1000
    client.connect(site, answer=False)
    begin, first, *_ = site.snapshot(*client.unanswered[0])
    client.wait(100, answer=False)
    client.hear(begin, first, answer=False)  # each line of the answer renews its time
    client.wait(100, answer=False)
    client.hear(site.heartbeat(), answer=False)
    assert client.hang_ups == []
    client.wait(50, answer=False)
    assert client.hang_ups == [HangUp("a snapshot request had no answer for 120 s")]


def test_a_snapshot_that_ends_without_a_beginning_proves_nothing():
    site = Site(2)
    client = Subscriber().connect(site, answer=False)
    client.hear(site.snapshot(*client.unanswered.pop())[-1], answer=False)
    assert client.hang_ups == [HangUp("a snapshot ended that had not begun")]


@pytest.mark.parametrize("polling", [False, True])
@pytest.mark.parametrize("bad", [[1], [2, 3], [2, 4]])
def test_each_undecodable_line_keeps_its_own_number_and_day(bad, polling):
    site = Site(5)
    for number in bad:
        site.log[number - 1] = trade_line(number, price="?") if number % 2 else b"junk"
    client = run(poller(site) if polling else Subscriber().connect(site), 60)
    seen = [(e.sequence, e.day) if isinstance(e, Undecodable) else e for e in client.stream]
    assert seen[polling:] == [(n, MONDAY) if n in bad else n for n in range(1, 6)]


def test_the_position_is_the_message_after_the_last_even_if_that_is_undecodable():
    site = Site(2)
    client = Subscriber().connect(site)
    assert client.position == Position(MONDAY, 3)
    site.log.append(trade_line(3, price="?"))
    client.hear(site.log[-1])
    assert client.position == Position(MONDAY, 4)
    assert str(client.stream[-1]).startswith("message 3 cannot be decoded")


def test_a_tail_that_cannot_be_filled_is_named_exactly_before_the_close():
    site = Site(1)
    client = Subscriber().connect(site)
    site.publish(3)
    site.withheld = {2, 3, 4}
    client.hear(site.close())
    assert run(client, 60).stream == [1, Gap(MONDAY, 2, 4, NO_WEB), "Close"]


def test_trades_after_a_gap_are_still_compared_under_their_own_numbers():
    known = Fingerprints.of([decode(trade_line(n)) for n in (1, 4)], 5)
    same = [known.contradicts(decode(trade_line(n))) for n in range(1, 6)]
    other = [known.contradicts(decode(trade_line(n, price="99.000"))) for n in range(1, 6)]
    assert (same, other) == ([False] * 5, [True, False, False, True, False])
    assert [known.last_trade_before(end) for end in (1, 2, 4, 5)] == [None, 1, 1, 4]


def test_fingerprints_forget_the_older_half_and_keep_the_rest_in_step(monkeypatch):
    monkeypatch.setattr(fingerprints, "MAX_FINGERPRINTS", 10)
    known = Fingerprints.of([decode(trade_line(n)) for n in range(1, 12)], 12)
    assert (known.first, known.end) == (6, 12)
    assert not any(known.contradicts(decode(trade_line(n))) for n in range(1, 12))
    known.skip_to(17)
    assert known.last_trade_before(17) == 11
    known.skip_to(10**15)
    assert (known.first, known.end) == (10**15, 10**15)


def test_a_day_is_called_checked_only_if_all_of_it_came_from_its_file_or_it_has_none():
    site = history((FRIDAY, 2), (MONDAY, 1))
    site.files[SUNDAY] = 404
    whole = Subscriber(Position(FRIDAY), web=True).connect(site)
    part = Subscriber(Position(FRIDAY, 2), web=True).connect(site)
    checked = [[n for n in one.notes if isinstance(n, Checked)] for one in (whole, part)]
    closed = Checked(SATURDAY, opened=False)
    assert checked == [[Checked(FRIDAY, opened=True), closed], [closed]]


def test_a_file_without_trades_takes_back_no_day():
    site = history((MONDAY, 2), (TUESDAY, 1))
    held, site.files[MONDAY] = Site(2).log, [OPEN, close(1)]
    client = Subscriber(Position(MONDAY, 3), web=True, held=held).connect(site)
    assert client.stream == []
    assert "has no trades" in client.events[-1].detail


def test_a_hole_in_a_file_is_named_while_the_file_is_waited_for():
    site = history((MONDAY, 5), (TUESDAY, 1))
    del site.files[MONDAY][2:4]
    client = Subscriber(Position(MONDAY), web=True).connect(site)
    assert client.events[-1].detail == "2026-03-02: its replay file lacks messages 2 to 3"


def test_a_long_wait_for_a_file_hangs_up_and_a_short_one_does_not():
    site = history((MONDAY, 1), (TUESDAY, 1))
    site.files[MONDAY] = 550
    client = Subscriber(Position(MONDAY), web=True)
    client.now = 1000
    assert client.connect(site).connected
    assert client.machine.awaited == Gap(MONDAY, 1, None, "550")
    client.wait(30)
    assert not client.connected


def test_the_web_api_fills_no_hole_with_another_days_trades():
    site = Site(1)
    client = Subscriber(web=True).connect(site)
    site.withheld, site.page = {2}, Site(3, TUESDAY).page
    client.hear(site.publish(2)[-1])
    assert run(client, 90).stream == ["Open", 1]


def test_a_site_on_an_earlier_day_leaves_no_lag():
    client = Subscriber().connect(Site(3))
    assert client.machine.lag_of(Position(TUESDAY)) == Lag(0, 0)
    assert client.machine.lag_of(Position(MONDAY, 2)) == Lag(0, 2)


def test_an_empty_day_excuses_only_one_missed_business_day():
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(site.close(), site.open(TUESDAY), site.close())
    site.open(date(2026, 3, 5))
    site.publish()
    client.connect(site)
    gaps = [event for event in client.stream if isinstance(event, Gap)]
    assert gaps == [Gap(date(2026, 3, 4), 1, None, NO_WEB)]


def test_a_poller_names_a_hole_that_the_source_never_fills():
    site = Site(4)
    page = site.page

    def without_two(begin, end=None):
        answer = page(begin, end)
        answer.records[:] = [record for record in answer.records if record[0] != 2]
        return answer

    site.page = without_two
    client = run(poller(site, waived=[MONDAY]), 60)
    assert client.stream == ["Open", 1, Gap(MONDAY, 2, 2, "404"), 3, 4]
    assert "filling a gap" in client.states


@pytest.mark.parametrize("polls", range(2, 6))
def test_a_poller_that_lost_its_link_checks_the_source_again(polls):
    site, other = Site(9), Site(9, MONDAY)
    site.batch_size = other.batch_size = 1
    other.log = [trade_line(n, price="99.000") for n in range(1, 10)]
    client = run(poller(site), 5 * polls)
    site.web_failure = Refusal(None, "no route")
    run(client, 5).site = other
    stream = run(client, 300).stream
    assert stream[-10:] == [Diverged(MONDAY, 1), *range(1, 10)]


@pytest.mark.parametrize("batch_size", [2, 500])
def test_a_poller_fixes_now_at_the_last_trade(batch_size):
    site = Site(37)
    site.batch_size = batch_size
    client = run(poller(site, "now"), 120)
    assert (client.stream, client.position) == ([], Position(MONDAY, 38))


@pytest.mark.parametrize("may_open", [False, True])
def test_a_closed_day_keeps_its_connection_only_while_the_source_may_open(may_open):
    site = Site(1)
    client = Subscriber(web=True, may_open=lambda: may_open).connect(site)
    client.hear(site.close())
    assert (client.connected, client.machine.resting) == (may_open, not may_open)


def test_a_day_that_is_known_to_have_no_file_is_not_asked_about():
    site = history((FRIDAY, 1), (MONDAY, 1))
    start = Position(FRIDAY, 2, closed=True)
    client = Subscriber(start, web=True, without_file={SATURDAY}).connect(site)
    assert (client.stream, client.files_asked) == (["Open", 1], [SUNDAY])


@pytest.mark.parametrize("seconds", [0, float("inf")])
def test_an_interval_is_finite_and_more_than_zero(seconds):
    with pytest.raises(ValueError, match="retry_seconds must be finite and more than 0"):
        Options(retry_seconds=seconds)


def test_a_poller_keeps_no_close_from_one_answer_to_the_next():
    site = Site(2)
    client = poller(site)
    site.page = lambda begin, end: Page([(2, site.log[1]), (5, close(5))], False, 500, 5)
    client.wait(5)
    del site.page
    site.publish(2)
    assert run(client, 30).stream == ["Open", 1, 2, 3, 4]


def test_a_poller_waits_for_a_site_that_is_on_an_earlier_day():
    client = poller(Site(2, TUESDAY))
    client.site = Site(5)
    assert run(client, 30).reader.source_day == MONDAY
    assert client.stream == ["Open", 1, 2]


def test_the_next_open_waits_for_the_rest_of_an_unfinished_day():
    site = Site(2)
    client = Subscriber(web=True).connect(site)
    site.publish()
    site.open(TUESDAY)
    file, site.files[MONDAY] = site.files[MONDAY], 404
    client.hear(OPEN)
    assert client.stream == ["Open", 1, 2]
    site.files[MONDAY] = file
    client.hear(*site.publish())
    assert client.stream == ["Open", 1, 2, 3, "Close", "Open", 1]


def test_an_undecodable_first_trade_waits_for_a_good_one_to_date_it():
    site = Site(1)
    site.log[0] = trade_line(1, price="?")
    client = Subscriber().connect(site)
    client.hear(*site.publish())
    bad, good = client.stream
    assert (bad.sequence, bad.day, good) == (1, MONDAY, 2)


def test_a_damaged_line_after_a_hole_does_not_take_the_holes_number():
    site = Site(4)
    site.log[2], site.withheld = trade_line(3, price="?"), {2}
    one, gap, bad, four = run(Subscriber().connect(site), 100).stream
    assert (one, gap, bad.sequence, four) == (1, Gap(MONDAY, 2, 2, NO_WEB), 3, 4)


def test_a_line_that_was_no_trade_is_reported_once():
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(b"1=T,2=99,junk")
    client.hear(site.heartbeat(), site.heartbeat())
    assert [event.line for event in client.stream[1:]] == [b"1=T,2=99,junk"]


def test_heartbeats_after_hours_do_not_hammer_the_web_api():
    site = Site(2)
    client = Subscriber(web=True).connect(site)
    before = len(client.web_requests)
    for _ in range(12):
        client.wait(5)
        client.hear(b"1=H,3=210100")
    assert len(client.web_requests) - before == 2


def test_a_refused_fill_is_not_asked_for_again_at_once():
    site = Site(1)
    client = Subscriber(web=True).connect(site)
    site.withheld = {2}
    client.hear(site.publish(2)[-1])
    run(client, 55)
    client.now += 5
    client.take(client.reader.tick(client.now))
    for line in site.snapshot(*client.unanswered.pop()):
        client.reader.receive(line, client.now)
    machine = client.machine
    machine.file_refused(machine.plan(client.now).request, Refusal(404, "404"), client.now)
    assert machine.plan(client.now).request == GetNext(1, 2)
    machine.page_refused(Refusal(500, "500"), client.now)
    assert machine.plan(client.now).request is None


def test_an_empty_sources_date_is_found_from_a_hint_that_has_a_file():
    site = history((MONDAY, 1), (TUESDAY, 0))
    client = Subscriber(web=True, date_hint=MONDAY).connect(site)
    assert client.position == Position(TUESDAY)


def test_the_lag_counts_trades_that_are_known_but_not_yet_fetched():
    site = Site(1)
    client = Subscriber().connect(site)
    client.hear(site.publish(4)[-1], answer=False)
    assert client.machine.lag_of(client.position) == Lag(0, 4)
