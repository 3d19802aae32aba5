from datetime import date

import pytest

from feedhandler.store.writer import FeedStore
from tests.gateway.dealer.desk.desks import BUYER, CUSTOMER, SELLER, Desk, picked, syncing

MONEY = {"settlement_amount": "10036.11", "accrued_interest": "86.11"}


@pytest.fixture
def desks(serve, tmp_path):
    gateway = serve()
    seller = Desk(gateway, tmp_path, row=CUSTOMER | SELLER | MONEY)
    return seller, Desk(gateway, tmp_path, "1511", row=CUSTOMER | BUYER | MONEY)


def test_a_side_is_followed_from_unmatched_to_its_print_or_its_purge(desks, tmp_path):
    seller, buyer = desks
    odd = {"par": "20000", "settlement_amount": "20072.22", "accrued_interest": "172.22"}
    seller.submit(
        {"xref": "S1"}, {"xref": "S2"}, {"xref": "S3", **odd}, {"xref": "S4"}, {"xref": "S5"}
    )
    assert seller.send("cancel", "S4").exit_code == 0
    assert "set settlement_amount too" in seller.amend("S5", "par=30000").stderr
    changes = ("par=30000", "final money=30108.33", "accrued_interest=258.33")
    assert seller.amend("S5", *changes).exit_code == 0
    assert picked(seller.ask("status")[1], "state", "xref", "deadline") == [
        ("unmatched", xref, "2026-03-04T21:00:00") for xref in ("S1", "S2", "S3", "S5")
    ]
    buyer.submit(
        {"xref": "B1", "trade_time": "09:27:00"},
        {"xref": "B2", "trade_time": "09:24:00"},
        {"xref": "S3", "action": "DK", "dk_reason": "E005", **odd},
    )
    assert picked(buyer.ask("status")[1], "state", "xref") == [("alleged", "S5")]
    seller.collect()
    assert picked(seller.ask("status")[1], "xref", "deadline") == [
        ("S3", "2026-03-02T21:00:00"),
        ("S5", "2026-03-04T21:00:00"),
    ]
    assert "submit a reversal" in seller.send("cancel", "S1").stderr
    assert "only its regulatory data" in seller.amend("S1", "side=Buy").stderr

    with syncing(seller.gateway, tmp_path / "trades.db") as synced:
        found = buyer.ask("prints", "--feed", synced())[1]
        assert picked(found, "result", "ambiguous") == [("printed", True)] * 2
        assert found[0]["control_number"] != found[1]["control_number"]

        first = ",".join(f"{tag}={value}" for tag, value in seller.feed()[0].items()).encode()
        with FeedStore(tmp_path / "one.db") as store, store.transaction():
            store.add(date(2026, 3, 2), 1, first)
        found = seller.ask("prints", "--feed", tmp_path / "one.db")[1]
        assert picked(found[:2], "result", "ambiguous") == [("printed", True), ("missing", True)]

        assert seller.amend("S1", "trade_time=09:26:00").exit_code == 0
        assert picked(seller.feed()[-1:], "6", "15") == [("M", "092600")]
        seller.submit({"xref": "R2", "side": "Buy", "reverses": "S2"})
        buyer.submit({"xref": "R2", "side": "Sell", "reverses": "B2"})
        seller.collect()
        status, found, _ = seller.ask("prints", "--feed", synced())
        assert (status, found[0]["ambiguous"]) == (1, False)
        assert picked(found, "xref", "result", "why") == [
            ("S1", "printed", ""),
            ("S2", "not published", "It was reversed"),
            ("S3", "not published", "It is DKed, by the advices received"),
            ("S4", "not published", "It was cancelled"),
            ("S5", "not published", "It is unmatched, by the advices received"),
            ("R2", "not published", "A reversal has no print of its own"),
        ]

    seller.gateway.move_clock("2026-03-05T09:30:00")
    seller.collect()
    buyer.collect()
    seller.prune()
    assert seller.sql("SELECT count(*) FROM replies") == [(0,)]
    found = seller.ask("status")[1]
    assert [(one["xref"], "purged" in one["why"]) for one in found] == [("S3", True), ("S5", True)]
    assert buyer.ask("status")[:2] == (0, [])
    assert seller.send("cancel", "S5").exit_code == seller.send("cancel", "S1").exit_code == 0
    seller.submit({"xref": "S6", **odd})
    assert picked(seller.ask("status")[1], "xref") == [("S6",)]
