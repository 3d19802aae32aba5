import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import date, datetime

import pytest

from gateway.dealer import Action, GatewayError, Status, spool_file
from gateway.dealer.admission import admit
from gateway.dealer.machine.states import State
from gateway.dealer.spool import _LOOKED_UP_AT_ONCE
from gateway.dealer.spool_file import open_spool
from tests.gateway.dealer.samples import STREET, codes, report
from tests.gateway.reporting.test_checking import answer

DAY = date(2026, 3, 2)
NEW, CANCEL, EDITED = report(), report(action=Action.CANCEL), report(par=5000)


@pytest.fixture
def spool(tmp_path):
    with open_spool(tmp_path, "owner") as opened:
        yield opened


def take(spool, *reports, replace_unsent=False):
    named = [replace(one, source="blotter.csv") for one in reports]
    return admit(spool, named, replace_unsent, lambda text: None)


def finish(spool, one, *reply, told=True):
    (entry,) = take(spool, one)
    entry.state = State.FINAL
    spool.save([entry])
    spool.keep([answer(one, *reply or ["AFFM//AFFI"])])
    if told:
        spool.mark_told([entry], spool.last_reply(), DAY)


def waiting(spool):
    return [entry.report.reference for entry in spool.untold(but_for=())]


def test_a_spool_has_one_owner_and_refuses_a_later_format(tmp_path):
    with open_spool(tmp_path, "1563@beta:8883") as spool:
        spool.keep([b"a notice"])
    with pytest.raises(GatewayError, match="belongs to"), open_spool(tmp_path, "1563@live:8883"):
        pass
    with closing(sqlite3.connect(tmp_path / "spool.db")) as connection:
        assert connection.execute("PRAGMA user_version").fetchall() == [(2,)]
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(GatewayError, match="upgrade"), open_spool(tmp_path, "1563@beta:8883"):
        pass


def test_a_seme_that_is_used_again_spools_nothing(spool):
    finish(spool, NEW)
    with pytest.raises(GatewayError, match="--new-reference"):
        take(spool, report(xref="B"), EDITED.with_reference(NEW.reference))
    assert waiting(spool) == []


@pytest.mark.parametrize(
    "corrected",
    [[EDITED, CANCEL], [report(xref="RENAMED")], [NEW]],
    ids=["edited", "renamed", "deleted"],
)
def test_an_unsent_row_that_was_corrected_is_neither_sent_nor_dropped_unasked(spool, corrected):
    take(spool, NEW, CANCEL)
    with pytest.raises(GatewayError, match="--replace-unsent"):
        take(spool, *corrected)
    assert waiting(spool) == [NEW.reference, CANCEL.reference]
    take(spool, *corrected, replace_unsent=True)
    assert waiting(spool) == [one.reference for one in corrected]


def test_the_next_batch_under_the_same_name_replaces_nothing(spool):
    batch = [CANCEL, report(xref="B", traded=datetime(2026, 3, 2, 9, 28))]
    take(spool, NEW)
    take(spool, *batch, replace_unsent=True)
    assert waiting(spool) == [one.reference for one in (NEW, *batch)]


def test_an_edited_row_cannot_revive_the_trade_that_a_later_row_cancelled(spool):
    finish(spool, NEW)
    finish(spool, CANCEL)
    with pytest.raises(GatewayError, match="later report"):
        take(spool, EDITED, CANCEL)
    assert waiting(spool) == []


def test_pruning_keeps_what_is_unanswered_or_unseen_and_a_receipt_for_the_rest(spool):
    untold, faulted, unanswered = (report(xref=xref) for xref in "ABC")
    spool.keep([b"seen", b"unseen"])
    spool.mark_shown(1, DAY)
    finish(spool, NEW, "AFFM//NAFI", "N913")
    finish(spool, untold, told=False)
    finish(spool, faulted, "IPRC//PACK")
    spool.keep([answer(faulted, "AFFM//NAFI", "U41D")])
    spool.add(unanswered)

    def prune(day):
        spool.prune_reports(day)
        spool.prune_replies(day)
        return [bool(spool.find(one.reference)) for one in (NEW, untold, faulted, unanswered)]

    assert prune(date(2026, 4, 1)) == [True] * 4
    assert prune(date(2026, 4, 2)) == [False, True, True, True]
    recalled = take(spool, NEW)[0].outcome(NEW)
    assert (recalled.status, codes([recalled])) == (Status.QUESTIONABLE, [["N913"]])

    assert prune(date(2028, 4, 1)) == [False, True, True, True]
    assert (spool.receipt(NEW), len(spool.unshown(9))) == (None, 3)
    with pytest.raises(GatewayError, match="no longer knows"):
        take(spool, NEW)
    assert take(spool, report(xref="LATER", traded=datetime(2026, 3, 3, 9)))[0].id
    spool.keep([b"seen"])  # it was pruned, so it is new again
    assert len(spool.unshown(9)) == 4


FRIDAY = datetime(2026, 2, 27, 9, 25)


@pytest.mark.parametrize(
    "correction", [CANCEL, report(action=Action.MODIFY, xref="B", previous_xref="XREF0001")]
)
@pytest.mark.parametrize("instruct_was_refused", [False, True])
def test_a_correction_cannot_fall_on_another_days_trade_with_its_xref(
    spool, correction, instruct_was_refused
):
    finish(spool, report(traded=FRIDAY))
    if instruct_was_refused:
        finish(spool, NEW, "AFFM//NAFI", "X01G")
    with pytest.raises(GatewayError, match="X-REF of a trade of another date"):
        take(spool, NEW, correction)
    assert waiting(spool) == []
    assert take(spool, NEW, report(action=Action.CANCEL, control_number="2026022700000001"))


def test_inter_dealer_xrefs_are_the_participants_and_apart_from_customer_ones(spool):
    finish(spool, report(**STREET, traded=FRIDAY, dealer="EFGH"))
    with pytest.raises(GatewayError, match="X-REF of a trade of another date"):
        take(spool, report(**STREET), NEW, report(**STREET, action=Action.CANCEL))
    take(spool, NEW, CANCEL)
    assert waiting(spool) == [NEW.reference, CANCEL.reference]


@pytest.mark.parametrize(
    "history",
    [
        [(report(traded=FRIDAY),), (report(traded=FRIDAY, action=Action.CANCEL),)],
        [(report(traded=FRIDAY), "AFFM//NAFI", "X51E")],
        [(report(traded=FRIDAY, dealer="EFGH"),)],
        [(EDITED,)],
    ],
    ids=["cancelled", "refused", "another dealer's", "the same day's"],
)
def test_a_correction_goes_if_no_other_days_trade_has_its_xref(spool, history):
    for earlier in history:
        finish(spool, *earlier)
    take(spool, NEW, CANCEL)
    assert waiting(spool) == [NEW.reference, CANCEL.reference]


def test_two_dealers_may_share_an_xref_in_a_blotter_that_grows(spool):
    finish(spool, NEW)
    finish(spool, CANCEL)
    other = report(dealer="EFGH")
    with pytest.raises(GatewayError, match="later report"):
        take(spool, other, CANCEL)  # this one is the first row, edited
    take(spool, other, NEW, CANCEL)
    assert waiting(spool) == [other.reference]


def test_no_other_command_writes_until_a_commit_and_its_checkpoint_are_over(tmp_path, monkeypatch):
    monkeypatch.setattr(spool_file, "_BUSY_SECONDS", 0)
    outcomes = []

    class Overtaken(spool_file.CheckedConnection):
        def __exit__(self, *exception):
            super().__exit__(*exception)  # SQLite's own lock is free, as during a checkpoint
            while others:
                with pytest.raises(GatewayError, match="Another command") as refusal:
                    others.pop().keep([b"second"])
                outcomes.append(refusal)

    others = []
    with open_spool(tmp_path, "owner") as second:
        monkeypatch.setattr(spool_file, "CheckedConnection", Overtaken)
        with open_spool(tmp_path, "owner") as first:
            others.append(second)
            first.keep([b"first"])
            second.keep([b"third"])
            assert [payload for _, payload in first.unshown(9)] == [b"first", b"third"]
    assert len(outcomes) == 1


def test_an_image_finds_notifications_by_their_indexes(spool):
    statements = []
    spool._connection.set_trace_callback(statements.append)
    list(spool.notifications.since(DAY))
    plan = spool._connection.execute(f"EXPLAIN QUERY PLAN {statements[0]}").fetchall()
    assert [step for *_, step in plan if "SCAN" in step and "notifications" in step] == []


@pytest.mark.parametrize("is_pruned", [False, True], ids=["whole", "pruned"])
def test_a_sent_row_is_known_at_the_end_of_a_long_blotter_of_new_ones(spool, is_pruned):
    finish(spool, NEW)
    if is_pruned:
        spool.prune_reports(date(2026, 4, 2))
    others = [report(xref=f"N{number}") for number in range(_LOOKED_UP_AT_ONCE)]
    assert not spool.knows_any_of(others)
    assert spool.knows_any_of([*others, CANCEL])
    take(spool, *others, NEW)
    assert waiting(spool) == [one.reference for one in others]
