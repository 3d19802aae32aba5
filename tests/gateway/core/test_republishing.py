"""New security data reaches the trades that lacked it, as type R."""

from collections import deque
from datetime import date

from msgspec.structs import replace

from gateway.core import inputs
from gateway.sequencer.batches import Submission
from tests.support.rig import PAR_BOND, UNLISTED_CUSIP, mt515

LISTED = replace(PAR_BOND, cusip=UNLISTED_CUSIP, dated_date=date(2026, 1, 1))


def test_only_live_trades_that_lacked_the_data_are_republished_and_only_once(rig):
    lacking = rig.send(cusip=UNLISTED_CUSIP, par="6000000,").control_number
    rig.send(xref="GONE", cusip=UNLISTED_CUSIP)
    rig.cancel(xref="GONE", cusip=UNLISTED_CUSIP)
    rig.send(xref="AWAY", cusip=UNLISTED_CUSIP, spxr="M900")
    rig.send(xref="OTHER")
    assert {8, 10, 11, 19}.isdisjoint(rig.tape()[0])

    rig.load(LISTED)
    (trade,) = rig.tape()
    assert [trade[tag] for tag in (4, 6, 8, 17, 19)] == [lacking, "R", "PAR BOND", "MM+", "5.000"]
    rig.load(LISTED)
    rig.load(replace(LISTED, description="RENAMED"))
    assert rig.tape() == []


def test_data_can_come_in_steps(rig):
    rig.send(cusip=UNLISTED_CUSIP, price="101,")
    rig.load(replace(LISTED, calls=None))  # above par, unknown calls leave no yield
    rig.load(replace(LISTED, calls=None, symbol="NOTHING NEW"))
    rig.load(LISTED)
    assert [(one[6], 8 in one, 19 in one) for one in rig.tape()] == [
        ("I", False, False),
        ("R", True, False),
        ("R", True, True),
    ]


def test_an_import_at_night_is_shown_after_the_next_open_even_across_a_restart(rig):
    rig.send(cusip=UNLISTED_CUSIP)
    rig.move_to("2026-03-02T22:00")
    rig.load(LISTED)
    assert len(rig.tape()) == 1
    rig.restart("2026-03-05T09:30")
    (trade,) = rig.tape()
    assert [trade[tag] for tag in (2, 6, 23, 24)] == ["1", "R", "20260303", "060000"]


def test_an_import_that_is_not_complete_shows_nothing(rig):
    rig.send(cusip=UNLISTED_CUSIP)
    rig.run(inputs.BeginImport(), inputs.StageReference([LISTED]))
    rig.load(replace(PAR_BOND, symbol="UNRELATED"))
    assert [trade[6] for trade in rig.tape()] == ["I"]


def test_waiting_reports_go_ahead_of_republishing(rig):
    rig.run(*(rig.report(mt515(xref=f"X{n}", cusip=UNLISTED_CUSIP)) for n in range(3)))
    rig.tape()
    given = [inputs.BeginImport(), inputs.StageReference([LISTED]), inputs.CompleteImport()]
    rig.drain(deque(Submission(one, rig.now) for one in [*given, rig.report(mt515(xref="NEW"))]))
    assert [trade[6] for trade in rig.tape()] == ["I", "R", "R", "R"]
