"""The all-day exchange against the real core, through seeded kills and cuts, with no sockets.

RTRS_PAGING_SEEDS=N runs more seeds.
"""

import os
from collections import Counter, deque
from contextlib import closing
from datetime import date, timedelta

import pytest

from gateway.core.decide import decide
from gateway.core.effects import ReplyQueued
from gateway.core.inputs import Report
from gateway.dealer import Action, GatewayError, paging
from gateway.dealer.admission import admit
from gateway.dealer.desk.book import Book
from gateway.dealer.desk.status import unfinished
from gateway.dealer.desk.timeliness import timings
from gateway.dealer.forwarded import take_message
from gateway.dealer.machine.outbox import RESEND_SECONDS
from gateway.dealer.records import Records
from gateway.dealer.settling import settle
from gateway.dealer.trace.site_clock import SiteClock
from tests.gateway.dealer.nscc_simulation import NsccSimulation
from tests.gateway.dealer.samples import AT, report
from tests.gateway.dealer.simulation import (
    NOW,
    POLICY,
    Corporate,
    Municipal,
    Simulation,
    random_rows,
)
from tests.gateway.dealer.trace.samples import blotter, message, reasons

SEEDS = int(os.environ.get("RTRS_PAGING_SEEDS", "40"))


class AllDay(Simulation):
    """What has left is on the wire, then in a queue, then decided. A fall loses only the wire."""

    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.to_nscc = seed % 4 >= 2
        self.forwards = self.system is Municipal and seed % 8 >= 4
        self.wire, self.queue, self.copies, self.told = deque(), deque(), Counter(), []
        self.start()

    def start(self):
        site = SiteClock(self.spool, lambda: AT)
        self.exchange = paging.PagedExchange(
            self.spool, site, self.forwards, 0, print, not self.to_nscc
        )
        self.connect()

    def connect(self):
        self.wire.clear()
        self.exchange.connected(self.now)

    def give(self, reports):
        """As `watch` gives a growing file, or a dealer sends again what it has no reply to."""
        if self.forwards:
            for one in reports[-3:]:
                take_message(self.spool, one.wire(), False, False, AT.date())
        else:
            admit(self.spool, reports, False, print, AT.date(), unattended=True)
        self.exchange.look_again()
        if not self.exchange.has_system:
            self.start()

    def some(self, waiting):
        return [waiting.popleft() for _ in range(self.random.randint(0, len(waiting)))]

    def turn(self):
        self.now += self.random.choice((0.1, 0.1, 0.1, 3, 25))
        due = self.exchange.take_due(self.now, None if self.to_nscc else AT)
        self.wire += [(one.id, one.wire("")) for one in due]
        stored = self.some(self.wire)
        self.queue += [payload for _, payload in stored]
        for payload in self.some(self.queue) if self.to_nscc else list(self.queue):
            self.decide(payload + b" " * self.copies[payload] * self.to_nscc)
            self.copies[payload] += 1
        self.queue = self.queue if self.to_nscc else deque()
        if self.happens("cut", 0.07):
            return self.connect()
        count = self.random.randint(0, len(self.waiting))
        self.spool.keep(list(self.waiting)[:count])
        if self.happens("kill", 0.07):
            return self.start()
        for _ in range(count):
            self.waiting.popleft()
        self.exchange.hear(self.now, bool(count or stored), [number for number, _ in stored])
        return self.exchange.tell(self.told.extend)

    def is_over(self):
        return not (self.spool.untold_ids(0, 1) or self.queue or self.waiting)


def test_each_trade_stands_as_its_rows_say_or_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(paging, "PAGE", 2)
    monkeypatch.setattr(paging, "MOST_HELD", 5)
    seen = Counter()
    for seed in (386, *range(SEEDS)):  # in that one, a restart follows a late answer
        with closing(AllDay(seed, tmp_path)) as day:
            rows, standing = random_rows(day.random)
            reports = day.read([day.write("day.csv", rows)])
            for count in range(1, len(reports) + 1):
                day.give(reports[:count])
                while day.random.random() < 0.4:
                    day.turn()
            for _ in range(2000):
                if day.is_over():
                    break
                day.turn()
            assert day.is_over(), seed
            last = {one.report.line: one for one in day.told}
            named = {one.report.shown_xref for one in last.values() if one.status != "satisfactory"}
            found = day.standing()
            assert len(dict(found)) == len(found), seed
            assert [one for one in found if one[0] not in named] == [
                one for one in standing if one[0] not in named
            ], seed
            assert day.forwards or len(last) == len(rows), seed
            if day.system is Municipal or not day.to_nscc:
                assert (named, len(day.told)) == (set(), 0 if day.forwards else len(rows)), seed
            seen += day.seen + Counter(named=len(named), copies=max([0, *day.copies.values()]) > 1)
    assert min(seen[one] for one in ("kill", "cut", "resent", "named", "copies")) > 0, seen


class Quiet:
    """An all-day sender whose other end takes every report, and answers only when told to."""

    def __init__(self, day, *, forwards=False, to_nscc=True, at=AT):
        self.day, self.spool, self.now, self.told = day, day.spool, 0, []
        self.site_time = None if to_nscc else at
        site = SiteClock(self.spool, lambda: at)
        self.exchange = paging.PagedExchange(self.spool, site, forwards, 0, print, not to_nscc)
        self.exchange.connected(0)

    def after(self, seconds, is_acknowledged=True):
        """Return the ids of what leaves."""
        self.now, left = self.now + seconds, []
        self.exchange.look_again()
        for _ in range(3):
            due = [one.id for one in self.exchange.take_due(self.now, self.site_time)]
            self.exchange.hear(self.now, False, due if is_acknowledged else [])
            self.exchange.tell(self.told.extend)
            left += due
        return left

    def answer(self, number):
        self.day.decide(self.spool.entries_of([number])[0].wire(""))
        self.spool.keep(self.day.waiting)


@pytest.fixture
def day(tmp_path):
    with closing(NsccSimulation(0, tmp_path)) as day:
        yield day


def spool_rows(day, tmp_path, *rows):
    day.system = Corporate
    reports = blotter(tmp_path, *(row | {"cpid": "C"} for row in rows))
    admit(day.spool, reports, False, print, AT.date(), unattended=True)


@pytest.mark.parametrize("backlog", [0, 9])
def test_a_lost_report_goes_again_before_those_that_waited_for_it(day, monkeypatch, backlog):
    monkeypatch.setattr(paging, "PAGE", 2)
    ones = [report(action=action) for action in (Action.INSTRUCT, Action.MODIFY, Action.CANCEL)]
    for one in (*ones, *(report(xref=f"B{n}") for n in range(backlog))):
        take_message(day.spool, one.wire(), False, False, AT.date())
    sender = Quiet(day, forwards=True)
    assert sender.after(10) == [1]
    settle(day.spool, "XREF0001", has_arrived=False)
    assert sender.after(1) == [1]
    sender.answer(1)
    assert sender.after(1) == [2]


@pytest.mark.parametrize("to_nscc", [False, True], ids=["forwarding site", "broker"])
def test_an_unanswered_trace_row_holds_only_its_own_trade_for_long(day, tmp_path, to_nscc):
    spool_rows(day, tmp_path, {}, {"action": "Cancel"}, {"reference": "OTHER"})
    sender = Quiet(day, to_nscc=to_nscc)
    assert (sender.after(10), sender.after(RESEND_SECONDS - 1)) == ([1], [])
    assert sender.after(1) == [3]
    sender.answer(1)
    assert sender.after(1) == [2]


def test_an_unanswered_ctci_message_holds_no_forwarded_account_for_long(day):
    for one in (message(1), message(2), message(3, reference="OTHER")):
        take_message(day.spool, one, True, False, AT.date())
    sender = Quiet(day, forwards=True)
    assert [sender.after(seconds) for seconds in (10, RESEND_SECONDS, 1000)] == [[1], [2, 3], []]
    with pytest.raises(GatewayError, match="undo or double"):
        settle(day.spool, "REF-1", has_arrived=False)


def test_a_late_answer_frees_the_rows_that_were_held_behind_its_doubt(day, tmp_path):
    spool_rows(day, tmp_path, {}, {"action": "Cancel"})
    sender = Quiet(day)
    assert sender.after(10, is_acknowledged=False) == [1]
    sender.exchange.connected(sender.now)
    assert sender.after(10) == []
    assert reasons(sender.told) == ["IN DOUBT", "EARLIER REPORT IN DOUBT"]
    sender.answer(1)
    assert sender.after(1) == [2]


def test_a_message_of_an_earlier_day_does_not_go_again_and_can_be_settled(day):
    take_message(day.spool, message(1), True, False, AT.date())
    assert Quiet(day, forwards=True).after(10) == [1]
    assert "will be withheld" in settle(day.spool, "REF-1", has_arrived=False)
    assert Quiet(day, forwards=True, at=AT + timedelta(days=1)).after(10) == []

    def left():
        listed = unfinished(Book(Records(day.disk)), [], AT)
        return day.spool.backlog(AT).withheld, [one.codes for one in listed]

    with pytest.raises(GatewayError, match="never left"):
        settle(day.spool, "REF-1", has_arrived=False)
    assert left() == (1, [("SPOOLED ON ANOTHER DAY",)])
    settle(day.spool, "REF-1", has_arrived=True)
    assert left() == (0, [])


def test_each_try_of_a_refused_report_has_its_row_for_an_examiner(day):
    for password_matches in (False, False, True):
        take_message(day.spool, wire := report().wire(), False, False, AT.date())
        sender = Quiet(day, forwards=True)
        assert sender.after(10) == [1]
        effects = decide(day.store, POLICY, NOW, Report("1563", wire, password_matches, False))
        day.store.apply(effects)
        day.spool.keep(one.reply.payload for one in effects if isinstance(one, ReplyQueued))
        assert sender.after(1) == []
    for _ in range(2):
        book = Book(Records(day.disk))
        rows = timings(book, date.min, date.max, AT)
        assert [(one.codes, one.corrected) for one in rows] == [("E016", "yes")] * 2 + [("", "")]
        assert all(one.sent for one in rows) and unfinished(book, [], AT) == []
        day.spool.mark_all_shown(range(9), date.today())
        day.spool.prune_reports(date.today() + timedelta(days=31))
