"""An import is all or nothing."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from gateway.core.inputs import BeginImport, CompleteImport, Refused, StageReference
from gateway.core.reference import Dealer, Security
from tests.support.rig import PAR_BOND, UNLISTED_CUSIP

CHANGED = replace(PAR_BOND, coupon=Decimal(4))
ADDED = Security(UNLISTED_CUSIP)
MOVED = Dealer("ABCD", "1511")
ROWS = StageReference([CHANGED, ADDED], [MOVED])
BEFORE, AFTER = (PAR_BOND, None, "1563", {"1563"}), (CHANGED, ADDED, "1511", set())


def visible(store):
    securities = store.security(PAR_BOND.cusip), store.security(ADDED.cusip)
    return (*securities, store.dealer("ABCD").participant, store.participants_of("SB01"))


def test_rows_are_seen_only_once_their_import_is_complete(rig):
    rig.run(BeginImport(), ROWS)
    assert visible(rig.store) == BEFORE
    rig.run(CompleteImport())
    assert visible(rig.store) == AFTER
    rig.restart("2026-03-02T09:31")
    assert visible(rig.store) == AFTER


def test_an_abandoned_import_never_shows_even_after_a_later_one(rig):
    for _ in range(2):
        rig.run(BeginImport(), ROWS)
    rig.restart("2026-03-02T09:31")
    assert visible(rig.store) == BEFORE
    rig.load(Dealer("NEWD", "1563"))
    assert visible(rig.store) == BEFORE
    rig.load(CHANGED, ADDED, MOVED)
    assert visible(rig.store) == AFTER


@pytest.mark.parametrize("step", [ROWS, CompleteImport()])
def test_a_step_outside_an_import_is_refused(rig, step):
    with pytest.raises(Refused, match="No import is under way"):
        rig.run(step)
    assert visible(rig.store) == BEFORE


@pytest.mark.parametrize("turns", [[[CHANGED, PAR_BOND]], [[CHANGED], [PAR_BOND]]])
def test_the_last_row_for_a_cusip_counts(rig, turns):
    rig.run(BeginImport(), *map(StageReference, turns), CompleteImport())
    assert rig.store.security(PAR_BOND.cusip) == PAR_BOND


def test_trade_lines_fill_in_a_security_and_erase_nothing(rig):
    lines = [Security(PAR_BOND.cusip, coupon=Decimal(4)), Security(PAR_BOND.cusip, "RENAMED")]
    rig.run(BeginImport(), StageReference(lines, fill_in=True), CompleteImport())
    assert rig.store.security(PAR_BOND.cusip) == replace(CHANGED, description="RENAMED")


def test_old_versions_do_not_pile_up(rig):
    for coupon in range(6):
        rig.load(replace(PAR_BOND, coupon=Decimal(coupon)))
    assert rig.rows("SELECT count(*) FROM reference WHERE key = ?", PAR_BOND.cusip) == [(2,)]


def test_an_import_that_another_has_overtaken_cannot_add_to_it_or_complete_it(rig):
    """The two may be at different sites of a cluster, with a takeover between them."""
    rig.run(BeginImport(1), BeginImport(2), StageReference([CHANGED], token=2))
    for step in (replace(ROWS, token=1), CompleteImport(1)):
        with pytest.raises(Refused, match="Another import has begun"):
            rig.run(step)
    assert visible(rig.store) == BEFORE
    rig.run(CompleteImport(2))
    assert visible(rig.store) == (CHANGED, *BEFORE[1:])
