import random
import sqlite3
import tracemalloc
from contextlib import closing

import pytest

from gateway.core.policy import Policy
from gateway.dealer import GatewayError, Report, check
from gateway.reporting import overlay_state
from gateway.reporting.assumed import Assumed
from gateway.reporting.checking import check_rtrs
from gateway.reporting.overlay_state import RESEND, OverlayState
from gateway.reporting.reports import KEPT_DECODED
from gateway.store import database
from gateway.store.state import StoredState
from protocol.iso15022 import decode_mt515
from tests.gateway.dealer.samples import AT, codes, report
from tests.support.inter_dealer import street
from tests.support.rig import make_rig, mt515, rig
from tests.support.seeds import more_seeds

__all__ = ["make_rig", "rig"]


def sale(xref, **changes):
    return "1563", street(xref=xref, **changes)


def purchase(xref, **changes):
    buyer = {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD"}
    return "1511", street("1511", xref=xref, **buyer | changes)


def send(rig, account, payload):
    before = len(rig.queued)
    rig.run(rig.report(payload, account))
    return [one.reply.payload for one in rig.queued[before:] if one.reply.account == account]


@pytest.mark.parametrize(
    ("at_site", "in_files", "warned"),
    [
        pytest.param(
            [sale("S1", dest="/DEST01")],
            [sale("S2"), purchase("B1"), purchase("B2")],
            ["B1"],
            id="the site's is older",
        ),
        pytest.param(
            [sale("S1"), sale("S2"), sale("S3", dest="/DEST01")],
            [sale("S1", record="CANC"), purchase("B1"), purchase("B2")],
            ["B2"],
            id="the site's first are cancelled and matched",
        ),
    ],
)
def test_a_side_matches_the_oldest_of_the_sites_and_the_files(rig, at_site, in_files, warned):
    for one in at_site:
        send(rig, *one)
    reports = [Report(payload) for _, payload in in_files]
    with closing(database.open_for_reading(rig.path)) as store:
        outcomes = check_rtrs(store, rig.policy, reports, AT, None).outcomes
    assert [one.report.shown_xref for one in outcomes if one.note] == warned


@pytest.mark.parametrize("seed", more_seeds(range(4)))
def test_it_gives_the_replies_that_the_site_then_gives(rig, monkeypatch, seed):
    monkeypatch.setattr(overlay_state, "_INPUTS_A_FLUSH", 7)
    choose = random.Random(seed).choice

    def some(party, count):
        records = ("INST", "INST", "INST", "MDFC", "CANC")
        amounts = ("USD10000,", "USD10000,", "USD10000,50", "USD10020,")
        return [
            choose(party)(f"X{choose(range(15))}", record=choose(records), money=choose(amounts))
            for _ in range(count)
        ]

    for one in some([sale], 20):
        send(rig, *one)
    later = some([sale, purchase, purchase], 50)
    with (
        closing(database.open_for_reading(rig.path)) as store,
        closing(OverlayState(StoredState(store), rig.policy, AT, store)) as overlay,
    ):
        foretold = [overlay.replies(account, Report(one).wire()) for account, one in later]
    assert foretold == [send(rig, *one) for one in later]
    assert sum(b"MTCH//MACH" in reply for replies in foretold for reply in replies) > 3


def test_a_resend_has_its_first_answer_from_the_site_or_the_files(rig):
    at_site, in_files = mt515(xref="A", capacity="BOTH"), mt515(xref="B", dealer="QQQQ")
    send(rig, "1563", at_site)
    reports = [Report(one) for one in (in_files, at_site, in_files, at_site, in_files)]
    with closing(database.open_for_reading(rig.path)) as store:
        outcomes = check_rtrs(store, rig.policy, reports, AT, None).outcomes
    assert codes(outcomes) == [["U41D"], ["U52B"], ["U41D"], ["U52B"], ["U41D"]]
    assert [one.note for one in outcomes] == [None, *[RESEND] * 4]


def test_it_does_not_hold_the_records_of_what_it_has_decided(monkeypatch):
    monkeypatch.setattr(overlay_state, "_INPUTS_A_FLUSH", 10)
    payloads = [mt515(xref=f"X{number}") for number in range(300)]
    below = Assumed()
    below.report = decode_mt515(payloads[0])
    with closing(OverlayState(below, Policy(), AT)) as overlay:
        for payload in payloads[:100]:
            overlay.replies("1563", payload)
        assert bytes_kept(lambda one: overlay.replies("1563", one), payloads[100:]) < 200 * 1000


def test_a_report_does_not_stay_decoded():
    reports = [Report(mt515(xref=f"X{number}")) for number in range(3 * KEPT_DECODED)]
    assert bytes_kept(lambda one: one.message, reports) < sum(len(one.payload) for one in reports)


def bytes_kept(use, items):
    tracemalloc.start()
    try:
        for item in items:
            assert use(item)
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def test_a_full_temporary_folder_is_named_as_the_cause(monkeypatch):
    def small():
        connection = sqlite3.connect("")
        connection.execute("PRAGMA max_page_count = 100")
        return connection

    monkeypatch.setattr(overlay_state, "scratch_database", small)
    with pytest.raises(GatewayError, match=r"is full.*set TMPDIR"):
        check([report(xref=f"X{number}") for number in range(600)], at=AT)
