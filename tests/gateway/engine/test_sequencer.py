"""What a batch does when an input, a tick or the disk fails."""

import sqlite3
from collections import deque
from contextlib import closing

import pytest

from gateway.core import inputs
from gateway.core.decide import _HANDLERS
from gateway.core.effects import LinePublished
from gateway.core.reference import Account, Dealer, Role
from gateway.core.rtrs import customer
from gateway.engine import sequencer
from gateway.engine.sequencer import NotStored, Sequencer, Source, Submission
from gateway.store import database
from gateway.store.writer import BatchOutOfOrder, Store, record_of
from tests.support.rig import codes, contents, instant, mt515


def submissions(rig, payloads, source=None):
    return [Submission(rig.report(payload), rig.now, source=source) for payload in payloads]


def test_inputs_that_wait_together_see_each_other_and_share_one_commit(rig):
    before = len(rig.batches)
    rig.drain(submissions(rig, [mt515(), mt515(record="MDFC", par="1,"), mt515(record="CANC")]))
    assert [line[6] for line in rig.tape()] == ["I", "M", "C"]
    assert len(rig.batches) == before + 1


def test_a_batch_is_bounded_in_count_and_in_time(rig, monkeypatch):
    inbox = deque(Submission(inputs.MarkTime(), rig.now) for _ in range(600))
    result = rig.sequencer.run(inbox, rig.now)
    assert (len(result.submissions), len(inbox), result.more_is_due) == (500, 100, True)

    def slowly(*_):
        rig.seconds += 0.4 * sequencer._MAX_SECONDS
        return []

    monkeypatch.setattr(sequencer, "decide", slowly)
    assert len(rig.sequencer.run(inbox, rig.now).submissions) == 3


def test_an_idle_round_writes_nothing(rig):
    assert rig.drain().batch is None


def raise_in_decide(context):
    raise ZeroDivisionError


def raise_in_apply(context):
    context.emit(LinePublished(1, b"a line that would replace Open"))


def raise_from_bad_sql(context):
    context.state._execute("SELECT no_such_column FROM sides")


@pytest.mark.parametrize("fault", [raise_in_decide, raise_in_apply, raise_from_bad_sql])
def test_a_report_that_raises_is_rolled_back_alone(rig, monkeypatch, fault):
    answer = customer.answer

    def answer_then_fail(context, entry, report, *rest, **options):
        answer(context, entry, report, *rest, **options)
        if report.reference == "BAD":
            fault(context)

    monkeypatch.setattr(customer, "answer", answer_then_fail)
    new_dealer = inputs.StageReference(dealers=[Dealer("NEWD", "1563")])
    payloads = [mt515(dealer="NEWD"), mt515(xref="X2", seme="BAD"), mt515(xref="X2")]
    rig.run(inputs.BeginImport(), new_dealer, inputs.CompleteImport(), *map(rig.report, payloads))

    assert [codes(reply) for reply in rig.replies()] == [[], ["F002"], []]
    assert [(line[2], line[4]) for line in rig.tape()] == [
        ("1", "2026030200000001"),
        ("2", "2026030200000002"),
    ]
    assert [line for (line,) in rig.rows("SELECT line FROM feed_log")] == rig.lines
    assert rig.rows("SELECT position FROM waiting") == [(1,), (2,), (3,)]
    rig.restart("2026-03-02T09:31")
    assert rig.store.queue_depths() == {"1563": 3}
    assert rig.store.dealer("NEWD")


def test_a_command_that_raises_leaves_nothing_in_the_caches(rig, monkeypatch):
    decide = sequencer.decide

    def decide_badly(state, policy, at, given):
        effects = decide(state, policy, at, given)
        return effects if type(given) is inputs.Report else [*effects, LinePublished(1, b"")]

    monkeypatch.setattr(sequencer, "decide", decide_badly)
    command = Submission(inputs.AddAccount(Account("new", Role.OPERATOR, "unused", 0)), rig.now)
    before, after = submissions(rig, [mt515(), mt515(xref="X2")])
    rig.drain([before, command, after])
    assert isinstance(command.error, NotStored)
    assert (rig.store.account("new"), before.error, after.error) == (None, None, None)
    assert len(rig.tape()) == 2


def test_a_refused_command_changes_nothing_and_stops_nothing(rig):
    refused = [
        Submission(inputs.AddAccount(Account("1563", Role.OPERATOR, "unused", 0)), rig.now),
        Submission(inputs.SetDisabled("nobody", True), rig.now),
    ]
    changes = [inputs.SetPassword("1563", "new", 5), inputs.SetDisabled("1563", True)]
    rig.drain([*refused, *(Submission(change, rig.now) for change in changes)])
    assert [type(one.error) for one in refused] == [inputs.Refused] * 2
    rig.restart("2026-03-02T09:31")
    assert rig.store.account("1563") == Account("1563", Role.PARTICIPANT, "new", 5, disabled=True)


def test_a_full_disk_acknowledges_nothing_and_the_site_recovers(rig):
    rig.send(xref="BEFORE")
    rig.tape()
    before = contents(rig.path)
    rig.connection.execute("PRAGMA max_page_count = 1")  # which stops it at its present size
    payloads = [mt515(xref=f"X{number}") for number in range(50)]
    source = Source()
    lost = submissions(rig, payloads, source)
    result = rig.drain(lost)
    assert (result.storage_failed, result.batch, result.submissions) == (True, None, lost)
    assert all(isinstance(one.error, NotStored) and "full" in str(one.error) for one in lost)
    assert contents(rig.path) == before

    rig.connection.execute("PRAGMA max_page_count = 100000")
    (overtaking,) = submissions(rig, [mt515(record="CANC", xref="X0")], source)
    resent = submissions(rig, payloads, Source())
    rig.drain([overtaking, *resent])
    assert isinstance(overtaking.error, NotStored)
    assert [one.error for one in resent] == [None] * 50
    assert [int(line[2]) for line in rig.tape()] == list(range(2, 52))
    assert [codes(reply) for reply in rig.replies()] == [[]] * 51
    assert rig.store.queue_depths() == {"1563": 51}


def test_a_disk_fault_during_a_decision_loses_the_batch_and_blames_no_report(rig, monkeypatch):
    answer = customer.answer

    def answer_or_fail(context, entry, report, *rest, **options):
        if report.reference == "BAD":
            raise sqlite3.OperationalError("disk I/O error")
        answer(context, entry, report, *rest, **options)

    monkeypatch.setattr(customer, "answer", answer_or_fail)
    before = contents(rig.path)
    lost = submissions(rig, [mt515(), mt515(xref="X2", seme="BAD")])
    result = rig.drain(lost)
    assert (result.storage_failed, result.batch) == (True, None)
    assert [type(one.error) for one in lost] == [NotStored] * 2
    assert contents(rig.path) == before


def test_a_follower_with_a_full_disk_stores_nothing_and_catches_up_later(rig, tmp_path):
    rig.drain(submissions(rig, [mt515(xref=f"X{number}") for number in range(50)]))
    records = [record_of(batch, 7) for batch in rig.batches]
    path = tmp_path / "follower.db"
    database.create(path)
    with closing(database.open_for_writing(path)) as connection:
        follower = Sequencer(Store(connection), rig.policy)
        connection.execute("PRAGMA max_page_count = 1")
        with pytest.raises(NotStored, match="full"):
            follower.follow(records)
        assert follower.checkpoint().stream_position == 0

        connection.execute("PRAGMA max_page_count = 100000")
        assert follower.follow(records) == {"1563": 50}
        assert contents(path)["feed_log"] == contents(rig.path)["feed_log"]
        assert follower.checkpoint()[:2] == (rig.batches[-1].stamp, 7)
        with pytest.raises(BatchOutOfOrder):  # which is no fault of the disk's
            follower.follow(records)


def test_a_failure_of_the_commit_itself_takes_back_the_ticks_too(rig):
    def refuse_commits(action, name, *_):
        return sqlite3.SQLITE_DENY if name == "COMMIT" else sqlite3.SQLITE_OK

    before = contents(rig.path)
    rig.now = instant("2026-03-03T09:30")
    rig.connection.set_authorizer(refuse_commits)
    with pytest.raises(NotStored):
        rig.send()
    assert contents(rig.path) == before
    rig.connection.set_authorizer(None)
    assert codes(rig.send()) == ["N913"]
    assert [line[:7] for line in rig.lines] == [b"1=O,2=0", b"1=C,2=1", b"1=O,2=0", b"1=T,2=1"]


def test_a_failing_tick_blocks_later_ones_until_a_retry_succeeds(rig, monkeypatch):
    attempts = []
    with monkeypatch.context() as patch:
        patch.setitem(_HANDLERS, inputs.CloseDay, lambda *given: attempts.append(given) or 1 / 0)
        rig.move_to("2026-03-03T09:30")
        assert rig.put(mt515(traded="20260303092500")) == []
        assert len(attempts) == 1
        rig.seconds += 1
        rig.drain()
        assert (len(attempts), len(rig.lines)) == (2, 1)
        assert "ZeroDivisionError" in rig.sequencer.tick_failure
    rig.seconds += 1
    rig.drain()
    assert rig.sequencer.tick_failure is None
    assert [line[:7] for line in rig.lines] == [b"1=O,2=0", b"1=C,2=1", b"1=O,2=0", b"1=T,2=1"]
    assert codes(*rig.replies()) == []


def test_an_unmasking_that_fails_all_day_is_done_the_next(rig, monkeypatch):
    rig.send(par="6000000,")
    with monkeypatch.context() as patch:
        patch.setitem(_HANDLERS, inputs.Unmask, lambda *_: 1 / 0)
        rig.move_to("2026-03-09T22:00")
        assert rig.sequencer.tick_failure
    rig.seconds += 1
    rig.move_to("2026-03-10T06:00")
    assert [(line[6], line[23]) for line in rig.tape()] == [("I", "20260302"), ("R", "20260310")]


def test_references_in_any_order_are_found_within_a_batch_and_after_a_restart(rig):
    payloads = [mt515(seme=f"S{key}", xref=f"X{key}") for key in "MZAQ"]
    taken = [mt515(xref=f"X{key}") for key in "MZAQ"]
    rig.run(*map(rig.report, payloads + payloads + taken))
    rig.restart("2026-03-02T09:31:00")
    rig.run(*map(rig.report, payloads + [mt515(xref=f"X{key}") for key in "ZA"]))

    assert [codes(reply) for reply in rig.replies()] == [[]] * 4 + [["X01G"]] * 6
    assert len(rig.tape()) == 4
