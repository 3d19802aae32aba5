"""The recovery machine from one day to the next: replay files, a missed Close, and the rest."""

from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import pytest

from feedhandler.recovery.events import Diverged, Gap, Lag, Position, StateChanged, Unchecked
from feedhandler.recovery.machine import LEFT_FOR_LATER, NO_WEB
from feedhandler.recovery.requests import Refusal
from feedhandler.transport import hours, subscription
from protocol.business_days import BusinessCalendar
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
UP = ["connecting", "catching up", "live"]
UNREACHABLE = Refusal(None, "no route")


def whole(trades):
    return ["Open", *range(1, trades + 1), "Close"]


def client_of(site, start="start", **options):
    return Subscriber(start, web=True, **options).connect(site)


def after(day, trades, *, closed=False):
    return Position(day, trades + 1, closed)


def test_a_late_joiner_gets_the_open_and_a_missed_close_from_the_web_api():
    site = Site(2)
    site.close()
    client = client_of(site, until_close=True)
    assert client.stream == whole(2)
    assert client.states == UP
    assert client.machine.finished
    assert client.position == after(MONDAY, 2, closed=True)


@pytest.mark.parametrize("trades", [0, 3])
def test_a_missed_close_is_found_with_batches_of_one(trades):
    site = Site(trades)
    site.close()
    site.batch_size = 1
    client = client_of(site, until_close=True)
    assert (client.stream, client.machine.finished) == (whole(trades), True)


def test_a_close_beside_another_days_trade_is_not_ours():
    client = client_of(Site(2))
    client.site = history((MONDAY, 3), (TUESDAY, 2))  # the web API has moved on
    client.site.close()
    client.wait(30)
    client.hear(b"1=H,3=210100")
    assert client.stream == ["Open", 1, 2]


def test_it_rests_after_close_and_resumes_at_the_next_open():
    site = Site(2, FRIDAY)
    client = client_of(site)
    client.hear(site.close())
    assert not client.connected
    client.connect(site)
    assert not client.connected
    client.fail_to_connect(site)
    site.open(MONDAY)
    client.connect(site)
    assert client.stream == [*whole(2), "Open"]
    client.hear(*site.publish())
    assert client.stream == [*whole(2), "Open", 1]
    assert [str(event) for event in client.events if isinstance(event, StateChanged)] == [
        *UP, "day closed", "day closed: refused", "day closed", "live",
    ]  # fmt: skip


@pytest.mark.parametrize("trades", [1, 3, 9])
def test_friday_is_finished_from_its_file_and_tuesday_after_a_holiday_starts_at_one(trades):
    friday, tuesday = date(2026, 2, 13), date(2026, 2, 17)  # around Washington's Birthday
    site = history((friday, 5), (tuesday, trades))
    client = client_of(site, after(friday, 3), held=[trade_line(3, friday)])
    assert client.stream == [4, 5, "Close", "Open", *range(1, trades + 1)]
    assert client.files_asked == [friday + timedelta(days) for days in range(4)]
    assert [event.day for event in client.events if hasattr(event, "day")][2:4] == [friday, tuesday]


@pytest.mark.parametrize("day", [SATURDAY, MONDAY])
def test_a_source_that_opened_on_what_we_take_for_a_holiday_is_not_skipped(day):
    site = history((FRIDAY, 1), (day, 2), (TUESDAY, 1))
    calendar = BusinessCalendar(closed=[MONDAY])
    client = client_of(site, after(FRIDAY, 1, closed=True), calendar=calendar)
    assert client.stream == [*whole(2), "Open", 1]


@pytest.mark.parametrize("status", [404, 429, 500, 550])
def test_a_business_days_file_is_waited_for(status):
    site = history((MONDAY, 3), (TUESDAY, 1))
    file, site.files[MONDAY] = site.files[MONDAY], status
    client = client_of(site, after(MONDAY, 1))
    for _ in range(600):
        client.wait(1)
    assert client.stream == []
    assert client.events[-1] == StateChanged("awaiting a replay file", f"2026-03-02: {status}")
    assert len(client.files_asked) == (121 if status == 429 else 5)
    assert client.machine.lag_of(after(MONDAY, 1)) == Lag(days=1, messages=1)
    site.files[MONDAY] = file
    client.wait(300)
    assert client.stream == [2, 3, "Close", "Open", 1]


def test_the_states_of_a_recovery_in_order():
    site = history((MONDAY, 3), (TUESDAY, 1))
    file, site.files[MONDAY] = site.files[MONDAY], 404
    client = client_of(site, after(MONDAY, 1))
    site.files[MONDAY] = file
    client.wait(30)
    client.hear(site.publish(2)[-1])
    client.hear(site.close())
    assert [str(event) for event in client.events if isinstance(event, StateChanged)] == [
        "connecting",
        "catching up",
        "catching up: the replay file of 2026-03-02",
        "awaiting a replay file: 2026-03-02: 404",
        "catching up: the replay file of 2026-03-02",
        "catching up",
        "live",
        "filling a gap: 2 to 2",
        "live",
        "day closed",
    ]


@pytest.mark.parametrize("status", [402, 403])
def test_a_file_that_will_never_come_is_a_named_gap(status):
    site = history((FRIDAY, 3), (MONDAY, 1), (TUESDAY, 1))
    site.files |= {FRIDAY: status, MONDAY: status}
    assert client_of(site, after(FRIDAY, 1)).stream == [
        Gap(FRIDAY, 2, None, str(status)), Gap(MONDAY, 1, None, str(status)), "Open", 1,
    ]  # fmt: skip


def test_an_accepted_day_is_asked_for_but_not_waited_for():
    site = history((FRIDAY, 1), (TUESDAY, 1))
    client = client_of(site, Position(FRIDAY), waived={FRIDAY, MONDAY})
    assert client.stream == [*whole(1), Gap(MONDAY, 1, None, "550"), "Open", 1]


def test_a_file_that_differs_from_what_was_delivered_takes_it_back():
    client = client_of(Site(4))
    other = Site(2)
    other.publish(1, price="99.000")
    other.open(TUESDAY)
    other.publish()
    client.connect(other)
    assert client.stream == ["Open", 1, 2, 3, 4, Diverged(MONDAY, 3), 3, "Close", "Open", 1]


def test_a_file_that_differs_at_the_only_line_held_is_delivered_whole():
    site = history((MONDAY, 3), (TUESDAY, 1))
    client = client_of(site, after(MONDAY, 2), held=[trade_line(2, price="99.000")])
    client.wait(30)
    assert client.stream == [Diverged(MONDAY, 1), *whole(3), "Open", 1]


@pytest.mark.parametrize(
    ("spoil", "outcome"),
    [
        (lambda f: f[:3], [Gap(MONDAY, 3, None, "its replay file is cut short after message 2")]),
        (
            lambda f: f[:3] + f[4:],
            [Gap(MONDAY, 3, 3, "its replay file has the same hole"), 4, "Close"],
        ),
        (
            lambda f: [*f[:3], trade_line(3, FRIDAY)],
            [Gap(MONDAY, 3, None, "its replay file holds messages of 2026-02-27")],
        ),
    ],
)
@pytest.mark.parametrize("mended", [True, False])
def test_a_flawed_file_is_fetched_three_times_and_then_named(spoil, outcome, mended):
    site = history((MONDAY, 4), (TUESDAY, 1))
    file = site.files[MONDAY]
    site.files[MONDAY] = spoil(file)
    client = client_of(site, Position(MONDAY))
    client.wait(30)
    assert client.stream == ["Open", 1, 2]
    if mended:
        site.files[MONDAY] = [file[0], b"", *file[1:]]
    client.wait(30)
    assert client.stream == ["Open", 1, 2, *([3, 4, "Close"] if mended else outcome), "Open", 1]


def test_an_undecodable_line_of_a_file_uses_up_its_number_on_the_second_reading():
    site = history((MONDAY, 3), (TUESDAY, 1))
    site.files[MONDAY][2] = b"junk"
    client = client_of(site, after(MONDAY, 1))
    client.wait(30)
    bad, *rest = client.stream
    assert (bad.day, bad.sequence, bad.line, rest) == (MONDAY, 2, b"junk", [3, "Close", "Open", 1])


@pytest.mark.parametrize("web_has_it", [True, False])
def test_a_hole_that_snapshots_cannot_fill_comes_from_the_web_api_or_the_file(web_has_it):
    site = Site(1)
    client = client_of(site)
    site.withheld = {2, 3}
    site.web_failure = None if web_has_it else UNREACHABLE
    client.hear(*site.publish(4)[2:])
    client.wait(30)
    client.wait(30)
    if not web_has_it:
        assert client.states[-1] == "awaiting a replay file"
        site.web_failure = None
        site.roll_to(TUESDAY)
        client.wait(30)
    assert client.stream == whole(5)[: -1 if web_has_it else None]


def test_files_are_fetched_while_the_socket_is_shut():
    site = history((FRIDAY, 1), (MONDAY, 2))
    site.roll_to(TUESDAY)
    client = Subscriber(Position(FRIDAY), web=True).fail_to_connect(site)
    assert client.stream == [*whole(1), *whole(2)]
    client.fail_to_connect(site)
    assert client.files_asked == [FRIDAY, SATURDAY, SUNDAY, MONDAY, TUESDAY]


def test_days_without_trades_are_delivered_once_and_dated_by_their_files():
    site = history((FRIDAY, 1), (MONDAY, 0))
    client = client_of(site, after(FRIDAY, 0))
    assert client.stream == [*whole(1), "Open"]
    client.hear(site.close())
    client.connect(site)
    assert client.states[-1] == "day closed"
    site.open(TUESDAY)
    client.connect(site)
    assert client.position == after(MONDAY, 0, closed=True)
    client.hear(*site.publish())
    assert client.stream == [*whole(1), *whole(0), "Open", 1]


def test_until_close_on_a_day_without_trades_first_fetches_the_days_before():
    site = history((FRIDAY, 2), (MONDAY, 1), (TUESDAY, 0))
    site.close()
    client = client_of(site, after(FRIDAY, 1), until_close=True)
    assert client.stream == [2, "Close", *whole(1), *whole(0)]
    assert client.machine.finished


def test_until_close_is_not_ended_by_an_earlier_close():
    site = history((MONDAY, 1), (TUESDAY, 0))
    client = client_of(site, after(MONDAY, 1, closed=True), until_close=True)
    client.hear(*site.publish())
    assert not client.machine.finished
    client.hear(site.close())
    assert (client.stream, client.machine.finished) == (whole(1), True)


@pytest.mark.parametrize(
    "start", [after(FRIDAY, 2, closed=True), Position(SATURDAY), Position(date(2031, 1, 1))]
)
def test_until_close_with_nothing_to_do_ends_at_once(start):
    site = Site(2, FRIDAY)
    site.close()
    client = client_of(site, start, until_close=True)
    assert (client.stream, client.machine.finished) == ([], True)


def test_a_start_on_a_weekend_begins_with_monday():
    site = history((FRIDAY, 2), (MONDAY, 1), (TUESDAY, 1))
    assert client_of(site, Position(SATURDAY)).stream == [*whole(1), "Open", 1]


@pytest.mark.parametrize(
    ("hint", "most"), [(MONDAY, 2), (date(2019, 5, 5), 26), (date(2031, 1, 1), 26)]
)
def test_a_whole_day_lost_before_the_first_trade_is_fetched(hint, most):
    site = Site()
    client = client_of(site, date_hint=hint)
    assert client.position == Position(MONDAY)
    assert len(client.files_asked) <= most + 1
    site.publish(2)
    site.open(TUESDAY)
    site.publish()
    assert client.connect(site).stream == [*whole(2), "Open", 1]


def test_without_the_web_port_today_flows_and_what_waits_says_so():
    site = history((FRIDAY, 1), (MONDAY, 2))
    site.web_failure = UNREACHABLE
    client = client_of(site, after(FRIDAY, 1, closed=True))
    assert client.stream == [Unchecked(SATURDAY, "no route"), Unchecked(SUNDAY, "no route"), 1, 2]
    assert str(client.events[-1]) == "live: cannot ask whether the day has closed: no route"
    client.hear(*site.publish())
    assert (client.stream[-1], str(client.events[-2])) == (3, "live")


def test_live_first_names_what_it_passes_and_asks_for_no_file():
    site = history((MONDAY, 3), (TUESDAY, 1))
    client = client_of(site, after(MONDAY, 1), live_first=True)
    assert client.stream == [Gap(MONDAY, 2, None, LEFT_FOR_LATER), "Open", 1]
    assert client.files_asked == []


def test_with_only_the_socket_a_missed_day_is_a_gap_and_an_empty_one_is_not():
    site = history((MONDAY, 0), (TUESDAY, 1))
    assert Subscriber(Position(MONDAY)).connect(site).stream == [Gap(MONDAY, 1, None, NO_WEB), 1]
    thursday = FRIDAY - timedelta(1)
    site = Site(0, FRIDAY)
    client = Subscriber(after(thursday, 1, closed=True)).connect(site)
    client.hear(OPEN, site.close())
    site.open(SATURDAY)
    site.publish()
    assert client.connect(site).stream == ["Open", "Close", 1]


def test_a_site_that_is_still_on_the_old_day_repeats_nothing():
    client = client_of(history((MONDAY, 2), (TUESDAY, 1)))
    old = Site(1)
    client.connect(old).hear(*old.publish(), old.close())
    client.hear(old.open(TUESDAY))
    client.hear(*old.publish(2), old.close())
    assert client.stream == whole(2)


def test_the_day_turning_during_a_catch_up_loses_nothing():
    site = Site(5)
    site.batch_size = 2
    client = Subscriber(web=True).connect(site, answer=False)
    client.hear(*site.snapshot(*client.unanswered.pop()), answer=False)
    client.hear(site.close(), site.open(TUESDAY), *site.publish())
    assert client.stream == [*whole(5), "Open", 1]


@pytest.mark.parametrize("old_close", [2, 3, 9])
def test_a_snapshot_that_overtakes_close_and_open_loses_nothing(old_close):
    site = Site(2, TUESDAY)
    client = Subscriber().connect(site)
    client.hear(f"1=C,2={old_close},3=210000".encode(), OPEN, *site.log)
    site.publish(2)
    client.connect(site).hear(site.close())
    assert [item for item in client.stream if item not in ("Open", "Close")] == [1, 2, 3, 4]
    assert client.stream[-1] == "Close"


@pytest.mark.parametrize("polling", [False, True])
def test_a_first_run_that_ends_on_a_day_without_trades_has_a_date_to_go_on_from(polling):
    site = Site(0, FRIDAY)
    site.close()
    options = {"until_close": True, "needs_date": True, "polling": polling}
    client = Subscriber(web=True, date_hint=FRIDAY, **options)
    client.poll(site) if polling else client.connect(site)
    client.wait(30)
    assert (client.machine.finished, client.position) == (True, Position(FRIDAY))
    assert client.stream == whole(0)


def test_a_run_that_waits_for_its_date_says_so():
    site = Site(0, FRIDAY)
    site.close()
    site.file = lambda day: 500
    client = client_of(site, date_hint=FRIDAY, until_close=True, needs_date=True)
    assert not client.machine.finished
    assert str(client.events[-1]) == "day closed: cannot learn the source's date: 500"
    del site.file
    client.wait(30)
    assert (client.machine.finished, client.position) == (True, Position(FRIDAY))


def test_a_close_that_only_the_web_api_can_supply_names_the_cure():
    site = Site(2)
    site.close()
    site.web_failure = UNREACHABLE
    client = client_of(site, until_close=True)
    client.hear(site.heartbeat())
    assert "check its host and port" in client.events[-1].detail
    site.web_failure = None
    client.wait(30)
    assert (client.stream, client.machine.finished) == ([1, 2, "Close"], True)


@pytest.mark.parametrize(
    ("friday", "closes_utc", "opens_utc"),
    [
        (date(2026, 3, 6), ("2026-03-07T02:00Z", "2026-03-10T01:00Z"), "2026-03-09T10:00Z"),
        (date(2026, 10, 30), ("2026-10-31T01:00Z", "2026-11-03T02:00Z"), "2026-11-02T11:00Z"),
    ],
)
def test_a_utc_host_keeps_one_date_a_day_around_daylight_saving(
    monkeypatch, friday, closes_utc, opens_utc
):
    def date_at(moment):
        instant = datetime.fromisoformat(moment)
        clock = SimpleNamespace(now=lambda zone=UTC: instant.astimezone(zone))
        monkeypatch.setattr(hours, "datetime", clock)
        return subscription.client_date()

    monday = friday + timedelta(3)
    assert [*map(date_at, closes_utc), date_at(opens_utc)] == [friday, monday, monday]

    # With no trade to date the source, it is the client's date that is tried first.
    site = Site(0, friday)
    client = client_of(site, date_hint=date_at(closes_utc[0]))
    client.hear(*site.publish(2), site.close())
    assert client.position == after(friday, 2, closed=True)
    site.open(monday)
    client.connect(site).hear(*site.publish(), site.close())
    assert client.stream == [*whole(2), *whole(1)]
    assert client.position == after(monday, 1, closed=True)
    assert max(client.files_asked) <= monday
