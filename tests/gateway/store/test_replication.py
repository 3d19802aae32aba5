"""The store is what its effects make it, and nothing more."""

from collections import deque
from contextlib import closing
from datetime import date
from typing import get_args

import pytest
from msgspec.structs import replace

from gateway.core import inputs
from gateway.core.effects import DayWithdrawn, Effect, LinePublished
from gateway.core.inputs import PacketId
from gateway.core.mail import Email
from gateway.core.policy import Policy
from gateway.core.records import Form
from gateway.core.reference import Account, Firm, Role
from gateway.core.relay import UNDATED
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Sequencer, Submission
from gateway.lab.market import Market
from gateway.lab.reports import Shown
from gateway.ops.archive import archive
from gateway.store import database
from gateway.store.rows import RowsRefused
from gateway.store.writer import record_of
from protocol import feed
from tests.support.inter_dealer import matched, sell
from tests.support.rig import RECORDS, contents, instant, mt515
from tests.support.sites import DEALERS
from tests.support.trace import Firms, no_was


def follow(standby, *batches):
    standby.apply_batches([record_of(batch) for batch in batches])
    standby.commit()


@pytest.fixture
def standby(tmp_path):
    database.create(tmp_path / "standby.db")
    with closing(database.open_store(tmp_path / "standby.db")) as store:
        yield store


@pytest.mark.long
def test_a_days_batches_make_an_identical_store(make_rig, standby, tmp_path):
    market = Market.invented(7, date(2026, 3, 2), securities=200)
    rig = make_rig("2026-03-02T05:00", policy=Policy(outbox_notices=2))
    rig.run(inputs.BeginImport(), inputs.StageReference(market.securities[:5]))  # abandoned
    rig.load(*market.securities, *market.dealers, Firm("FIRM"))
    reports = list(market.day(date(2026, 3, 2), 3000))
    rig.drain(
        Submission(
            make_report(one.participant, b"secret", one.payload("secret"), 16_384),
            instant(one.due.isoformat()),
        )
        for one in reports
    )
    trades = [Shown.of(feed.decode(line)) for line in rig.lines[1:]]
    assert trades == [one.shown for one in reports if one.shown]

    rig.load(*RECORDS, replace(DEALERS[0], email="ops@abcd.example"))
    matched(rig, traded="20260302090000")
    sell(rig, xref="UNMATCHED")
    firms = Firms(rig, ["XYZA"])
    firms.send(no_was(firms.enter(), side="B"))
    for number in (1, 2):  # the first is finished, and the second stays under way
        letter = Email(dealer="ABCD", last_id=number, count=1, message_id=f"{number}", sealed_at=0)
        rig.run(inputs.PrepareEmail(letter), inputs.FinishEmail("ABCD", "1"))

    for client_id in ("kept", "ended"):
        rig.run(inputs.KeepSession("1563", client_id, {"rtrs/1563/replies": 1}))
        rig.run(*(inputs.Report("1563", b"x", True, packet=PacketId(client_id, n)) for n in (1, 2)))
    rig.run(inputs.ReleasePacket("1563", "kept", 1), inputs.EndSession("1563", "ended"))

    rig.move_to("2026-03-02T22:00")
    pended = mt515(xref="PENDED", price="99.5", dealer="NONE")
    rig.put(pended)
    rig.run(inputs.AddAccount(Account("ABCD", Role.DEALER, "unused", 0)))
    rig.run(inputs.Report("ABCD", mt515(seme="WEB", password=""), True, form=Form("WEB")))
    rig.move_to("2026-03-03T12:00")
    rig.consume()
    rig.put(pended)
    rig.restart("2026-03-09T12:00")
    assert b",6=R," in rig.lines[-1]

    seen, folder = set(), tmp_path / "archive"
    for until in ("2026-03-09T12:00", "2026-06-01T12:00"):  # the day is there, and then pruned
        rig.move_to(until)
        with closing(database.open_for_reading(rig.path)) as store:
            archive(store, rig.run, date(2026, 3, 3), folder)
        folder = folder.rename(tmp_path / until)
        while rig.batches:
            seen.update(map(type, rig.batches[0].effects))
            follow(standby, rig.batches.pop(0))
        assert contents(tmp_path / "standby.db") == contents(rig.path)
    assert seen == set(get_args(Effect)) - {DayWithdrawn}  # which only a relay makes, below
    assert standby.outbox_depths() == rig.store.outbox_depths() == {"ABCD": 2}
    assert standby.queue_depths() == rig.store.queue_depths()
    assert (standby.day(), standby.accounts()) == (rig.store.day(), rig.store.accounts())


def test_a_relays_batches_make_an_identical_store(standby, tmp_path):
    database.create(tmp_path / "relay.db")
    given = (
        inputs.RelayLines(UNDATED, 0, [b"open"]),
        inputs.RelayLines(date(2026, 3, 2), 1, [b"trade", b"close"], closes=True),
    )
    with closing(database.open_store(tmp_path / "relay.db")) as store:
        batch = (
            Sequencer(store, Policy()).run(deque(Submission(one, 0) for one in given), None).batch
        )
    assert DayWithdrawn in map(type, batch.effects)
    follow(standby, batch)
    assert contents(tmp_path / "standby.db") == contents(tmp_path / "relay.db")


def test_a_batch_that_is_out_of_turn_or_fails_leaves_no_trace(rig, standby, tmp_path):
    first, second, *rest = rig.batches
    follow(standby, first)
    for wrong in (first, rest[0], replace(second, follows=first.stamp ^ 1)):
        with pytest.raises(ValueError, match="cannot follow batch 1"):
            follow(standby, wrong)
    with pytest.raises(RowsRefused):
        follow(standby, second, replace(rest[0], effects=[LinePublished(1, b"")] * 2))
    follow(standby, second, *rest)
    assert contents(tmp_path / "standby.db") == contents(rig.path)
