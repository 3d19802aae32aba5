from contextlib import closing
from datetime import date

import pytest
from msgspec.structs import replace

from gateway.core import inputs
from gateway.core.reference import Account, Role
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Submission
from gateway.lab.market import Market
from gateway.store import database, search_index
from tests.support.inter_dealer import sell
from tests.support.rig import Rig, instant, make_rig, rig  # noqa: F401


@pytest.fixture(scope="package")
def traded(tmp_path_factory):
    """Two closed days and an open one, with changes to sides that had been filed."""
    patch = pytest.MonkeyPatch()
    patch.setattr(search_index, "_SLICE_SIDES", 100)
    market = Market.invented(7, date(2026, 3, 2), securities=70)
    site = Rig(tmp_path_factory.mktemp("traded") / "store.db", "2026-03-02T05:00")
    site.load(*market.securities, *(replace(one, submitters=()) for one in market.dealers))
    new = [name for name in market.participants if not site.store.account(name)]
    site.run(*(inputs.AddAccount(Account(name, Role.PARTICIPANT, "", 0)) for name in new))

    def play(day, until=24):
        site.drain(
            Submission(
                make_report(one.participant, b"secret", one.payload("secret"), 16_384),
                instant(one.due.isoformat()),
            )
            for one in market.day(day, 250)
            if one.due.hour < until
        )

    site.move_to("2026-03-02T06:00")
    for xref in ("CURED", "GONE", "MOVED"):
        site.send(xref=xref, traded="20260302060000", capacity=None)
    site.send("SB01", xref="BUREAU", traded="20260227100000", spxr="M100")
    site.send("1511", xref="STRANGER", dealer="ABCD", traded="20260227100000")
    site.send(xref="UNDATED", traded="soon")
    sell(site, xref="ALLEGED", traded="20260227100000")
    play(date(2026, 3, 2))
    site.move_to("2026-03-03T06:00")
    site.modify(xref="CURED", traded="20260302060000")
    site.cancel(xref="GONE", traded="20260302060000")
    site.modify(xref="MOVED", traded="20260226100000", spxr="M900")
    play(date(2026, 3, 3))
    site.move_to("2026-03-04T06:00")
    play(date(2026, 3, 4), until=15)
    patch.undo()
    yield site
    site.close()


@pytest.fixture(scope="package")
def store(traded):
    with closing(database.open_for_reading(traded.path)) as connection:
        yield connection
