"""Which trade a row finds in the spool, with the core in place of the link."""

from datetime import date, timedelta

import pytest

from gateway.dealer import Image
from gateway.dealer.admission import admit
from gateway.dealer.machine.states import Event, State
from gateway.dealer.spool_file import temp_spool
from gateway.dealer.trace.pre_send import PreSend
from protocol import ctci
from tests.gateway.dealer.trace.samples import blotter, reasons
from tests.support.trace import CLEAN, Firms, entry, floating

GOOD = "satisfactory"
MONDAY, TUESDAY = date(2026, 3, 2), date(2026, 3, 3)
THURSDAY_BEFORE, FRIDAY_BEFORE = {"trade_date": "2026-02-26"}, {"trade_date": "2026-02-27"}


class Office:
    def __init__(self, firms, spool, folder):
        self.firms, self.spool, self.folder = firms, spool, folder

    def keep(self, replies):
        self.spool.keep([ctci.encode_reply(replies["CLRG"])])

    def submit(self, *changes, today=MONDAY, is_answered=True, afresh=False):
        rows = blotter(self.folder, *changes)
        rows = [one.with_new_reference() if afresh else one for one in rows]
        given = admit(self.spool, rows, False, print, today)
        pre_send = PreSend(self.spool, lambda: today)
        for one in self.spool.untold(but_for=()):
            if not one.state.is_finished:
                if pre_send.ready(one):
                    one.move(Event.SEND)
                    self.spool.save([one])
                    replies = self.firms.put(one.wire(""), "CLRG")
                    if not is_answered:
                        continue
                    self.keep(replies)
                    one.state = State.FINAL
                else:
                    one.move(Event.WITHHOLD)
                self.spool.save([one])
        return reasons(self.spool.find(one.report.reference).outcome() for one in given)


@pytest.fixture
def office(make_rig, tmp_path):
    with temp_spool() as spool:
        yield Office(Firms(make_rig()), spool, tmp_path)


def row(**changes):
    return {"cpid": "ABCD"} | changes


@pytest.mark.parametrize("action", ["Modify", "Cancel"])
def test_an_edited_row_stays_withheld_once_its_trade_has_another_reference(office, action):
    edited, later = row(price="98"), row(action=action, reference="R2", previous_reference="R1")
    assert office.submit(row()) == [GOOD]
    for _ in range(2):
        assert office.submit(edited, later) == ["ALREADY REPORTED", GOOD]
    assert office.submit(row(volume="7")) == [GOOD]  # a later row may take the reference


def test_an_edited_row_stays_withheld_once_its_trade_is_reversed_under_another_reference(office):
    assert office.submit(row()) == [GOOD]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    rows = (row(price="98"), row(action="Reversal", reference="R2", previous_reference="R1"))
    for _ in range(2):
        assert office.submit(*rows, today=TUESDAY) == ["ALREADY REPORTED", GOOD]


def test_a_row_in_doubt_is_still_in_doubt_when_edited(office):
    assert office.submit(row(), is_answered=False) == ["unanswered"]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    edited, todays = row(price="98"), row(trade_date=TUESDAY)
    assert office.submit(edited, todays, today=TUESDAY) == ["IN DOUBT", GOOD]
    assert office.submit(edited, today=TUESDAY, afresh=True) == [GOOD]
    again = (edited | {"action": "Cancel"}, row(price="97"))
    assert office.submit(*again, today=TUESDAY) == [GOOD, GOOD]


def test_a_modify_mends_a_date_but_overwrites_no_other_days_trade(office):
    thursdays = row(**THURSDAY_BEFORE, trade_time="14:00:00", volume="5")
    rows = (thursdays | {"price": "900"}, row(**FRIDAY_BEFORE), thursdays | {"action": "Modify"})
    assert office.submit(*rows) == ["PRICE OUT OF RANGE", GOOD, "NO SUCH TRADE"]
    assert office.submit(row(**THURSDAY_BEFORE, action="Modify")) == [GOOD]


def test_an_earlier_days_cancel_spares_a_trade_that_was_sent_today_by_other_means(office):
    todays = entry(**floating(99, rpid="CLRG", reference="R1"))
    office.keep(office.firms.send(todays, "CLRG"))
    office.spool.set_last_sequence(MONDAY, 1)
    assert office.submit(row(**FRIDAY_BEFORE, action="Cancel")) == ["ENTERED ON AN EARLIER DAY"]
    assert office.submit(row(action="Cancel")) == [GOOD]


def test_a_reversal_with_a_mistyped_number_hides_no_later_trade_of_that_number(office):
    mistyped = row(**FRIDAY_BEFORE, action="Reversal", reverses="1000000002")
    assert office.submit(mistyped, row(**FRIDAY_BEFORE)) == [GOOD, GOOD]
    assert office.submit(row(**FRIDAY_BEFORE, price="98")) == ["ALREADY REPORTED"]
    image = Image(office.spool.notifications.since(date.min))
    assert [one.status for one in image.trades()] == ["open", "open"]


@pytest.mark.parametrize("recent", range(4))
def test_news_of_a_trade_brings_all_its_versions_into_the_image(office, recent):
    terms, (first, second, third) = ctci.TradeText(**CLEAN), (f"100000000{n}" for n in "123")
    replies = [
        ctci.Accepted("BCEN", "XYZA", first, terms),
        ctci.Corrected("XYZA", "REF-1", first, second, terms),
        ctci.Corrected("XYZA", "REF-1", second, third, terms),
        ctci.Cancelled("XYZA", "REF-1", third),
    ]
    office.spool.keep(map(ctci.encode_reply, replies))
    change = "UPDATE notifications SET kept_on = iif(id = ?, '2026-03-03', '2026-03-02')"
    office.spool._execute(change, (recent + 1,))
    image = Image(office.spool.notifications.since(TUESDAY))
    statuses = [one.status for one in image.trades()]
    assert (statuses, image.missing()) == (["replaced", "replaced", "cancelled"], [])


def test_a_row_refused_for_the_hour_is_retried_though_another_day_has_its_reference(office):
    office.firms.rig.move_to("2026-03-02T19:30:00")
    assert office.submit(row()) != [GOOD]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    assert office.submit(row(trade_date=TUESDAY, volume="7"), today=TUESDAY) == [GOOD]
    for _ in range(2):
        assert office.submit(row(), today=TUESDAY) == [GOOD]
    assert len(Image(office.spool.notifications.since(date.min)).trades()) == 2


@pytest.mark.parametrize("corrected", [{}, {"trade_time": "09:26:00"}])
def test_a_misdated_row_is_not_retried_once_its_correction_is_in(office, corrected):
    misdated = row(trade_date=TUESDAY)
    assert office.submit(misdated) == ["TRADE DATE IN THE FUTURE"]
    assert office.submit(row(**corrected)) == [GOOD]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    assert office.submit(misdated, today=TUESDAY) == ["TRADE DATE IN THE FUTURE"]


def test_a_row_refused_for_the_hour_is_not_retried_once_it_is_in_under_another_date(office):
    office.firms.rig.move_to("2026-03-02T19:30:00")
    [refusal] = office.submit(row())
    office.firms.rig.move_to("2026-03-03T09:30:00")
    assert office.submit(row(**FRIDAY_BEFORE), today=TUESDAY) == [GOOD]
    assert office.submit(row(), today=TUESDAY) == [refusal]


def test_a_reversal_is_not_retried_once_another_has_reversed_its_trade(office):
    assert office.submit(row(**FRIDAY_BEFORE)) == [GOOD]
    office.firms.rig.move_to("2026-03-02T19:30:00")
    reversal = row(**FRIDAY_BEFORE, action="Reversal")
    assert office.submit(reversal) == ["NOT WITHIN ALLOWABLE TIME"]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    another = reversal | {"reference": "R2", "previous_reference": "R1"}
    assert office.submit(another, today=TUESDAY) == [GOOD]
    assert office.submit(reversal, today=TUESDAY) == ["NO SUCH TRADE"]


def prune(office, *, but_for=0, days=31):
    """Prune as if `days` had passed since every outcome was given, except that of one report."""
    today = date.today()
    told_on = str(today - timedelta(days))
    office.spool._execute("UPDATE replies SET shown_on = ?", (told_on,))
    change = "UPDATE reports SET told_on = iif(id = ?, ?, ?)"
    office.spool._execute(change, (but_for, str(today), told_on))
    office.spool.prune_reports(today)
    return [number for (number,) in office.spool._execute("SELECT id FROM reports")]


@pytest.mark.parametrize("names", [{}, {"reference": "R2", "previous_reference": "R1"}])
def test_a_cancel_is_kept_while_a_withheld_row_could_bring_its_trade_back(office, names):
    edited = row(price="98")
    rows = (row(), edited, row(action="Cancel", **names), row(reference="R3"))
    outcomes = [office.submit(one)[0] for one in rows]
    assert outcomes == [GOOD, "ALREADY REPORTED", GOOD, GOOD]
    assert sorted(prune(office, but_for=2)) == [2, 3]
    assert office.submit(edited) == ["ALREADY REPORTED"]
    assert prune(office) == []


def test_a_doubt_is_kept_as_long_as_a_receipt(office):
    assert office.submit(row(), is_answered=False) == ["unanswered"]
    office.firms.rig.move_to("2026-03-03T09:30:00")
    assert office.submit(row(reference="R2"), today=TUESDAY) == [GOOD]
    assert prune(office) == [1]
    assert office.submit(row(price="98"), today=TUESDAY) == ["IN DOUBT"]
    assert prune(office, days=800) == []
