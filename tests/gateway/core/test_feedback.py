"""Who is owed e-mail feedback, and what it says."""

import re
import sqlite3
from contextlib import closing

import pytest

from gateway.core import inputs
from gateway.core.effects import NoticeQueued
from gateway.core.mail import Email
from gateway.core.policy import Policy
from gateway.mail.wording import compose
from gateway.store.checks import check_store
from tests.support.inter_dealer import REGO, buy, matched, sell
from tests.support.rig import RECORDS, mt515
from tests.support.smtp import ABCD, MAILED_DEALERS, parse

LETTER = Email(dealer="ABCD", last_id=1, count=1, message_id="<1@site.example>", sealed_at=0)


@pytest.fixture
def rig(make_rig):
    return make_rig(policy=Policy(outbox_notices=10), records=(*RECORDS, *MAILED_DEALERS))


def notices(rig, dealer="ABCD"):
    effects = (effect for batch in rig.batches for effect in batch.effects)
    return [e.notice for e in effects if type(e) is NoticeQueued and e.notice.dealer == dealer]


def told(rig, dealer="ABCD"):
    return [" ".join([one.occasion, *one.codes]) for one in notices(rig, dealer)]


def written(some, letter=LETTER, renamed=None):
    addresses = {"sender": "rtrs@site.example", "recipient": ABCD}
    return parse(compose(letter, some, **addresses, is_test=False, renamed=renamed or {}))


def details(notice):
    return dict(re.findall(r"(?m)^  (\S.*?)  +(.*?)\r$", written([notice]).get_content()))


def test_each_report_of_a_customer_trade_is_told_once(rig):
    first = mt515(capacity=None)
    rig.put(first)
    rig.consume()
    rig.put(first)
    rig.modify()
    rig.modify()
    rig.send()
    rig.cancel()
    assert told(rig) == [
        *("reported U52B", "modified", "not applied S90A", "not applied X01G", "cancelled")
    ]
    faulty, cured, *_ = notices(rig)
    mail = written([faulty])
    assert mail["Subject"] == "ABCD: Trade reported, X-REF X1 (unsatisfactory)"
    assert re.search(r"U52B UNSAT Dealer capacity missing\s+Cause: .+\s+Cure: ", mail.get_content())
    assert mail.get_content().startswith("This mail is not from the MSRB.")
    assert "S99A SATIS Acknowledgment. No error conditions found." in written([cured]).get_content()
    assert {
        "Regulatory status": "Satisfactory",
        "Control number": rig.replies()[0].control_number,
        "Dealer": "ABCD sells",
        "CUSIP": "78764HAD6",
        "Traded": "2026-03-02 09:25:00 ET",
        "Par": "10,000",
        "Price": "100",
    }.items() <= details(cured).items()
    assert written(notices(rig))["Subject"] == "ABCD: 5 notices (2 unsatisfactory, 3 satisfactory)"


def test_a_report_that_waits_for_open_is_told_when_it_is_decided(rig):
    rig.move_to("2026-03-02T22:00")
    rig.put(mt515())
    assert told(rig) == []
    rig.move_to("2026-03-03T07:00")
    assert told(rig) == ["reported N913"]


def test_nothing_is_queued_that_is_not_the_dealers_own_report_to_rtrs(rig, make_rig):
    rig.send("1511", dealer="ABCD")
    rig.send(password="wrong")
    rig.send(dealer="EFGH")  # which has no address
    sell(rig, dest="/DEST01")
    off = make_rig(records=(*RECORDS, *MAILED_DEALERS))
    off.send()
    assert rig.rows("SELECT * FROM notices") == off.rows("SELECT * FROM notices") == []


def test_each_side_hears_of_its_instruct_and_its_match_and_of_nothing_of_the_contras(rig):
    sell(rig, seme="OURS")
    buy(rig, seme="THEIRS", capacity="AGEN", rgdp="100,25", traded="20260302092107")
    assert (told(rig), told(rig, "WXYZ")) == (["reported", "matched QZ02"], ["reported QZ02"])
    ours, theirs = (written(notices(rig, dealer)).get_content() for dealer in ("ABCD", "WXYZ"))
    for private in ("THEIRS", "Y1", "Agent", "100.25", "09:21:07"):
        assert (private in theirs, private in ours) == (True, False), private
    assert details(notices(rig, "WXYZ")[0])["In RTTM"] == "Matched"
    assert "Q11H QUEST" in written(notices(rig), renamed={"QZ02": "Q11H"}).get_content()

    buy(rig, record="MDFC", **REGO)
    assert (told(rig)[2:], told(rig, "WXYZ")[1:]) == (["reviewed"], ["modified"])


def test_a_side_hears_of_a_dk_and_of_its_purge(rig):
    sell(rig)
    buy(rig, record="TDDK", seme="THEIRS", contra_xref="X1", tpro="/DKRSE005")
    rig.move_to("2026-03-02T22:00")
    assert (told(rig), told(rig, "WXYZ")) == (["reported", "DKed", "purged"], [])
    assert details(notices(rig)[1])["DK reason"] == "E005"
    assert "THEIRS" not in written(notices(rig)).get_content()


def test_both_sides_hear_of_a_reversal(rig):
    matched(rig)
    sell(rig, xref="R1", buse="BUYI", tpro="/RVSL/RCTLX1")
    buy(rig, xref="R2", buse="SELL", tpro="/RVSL/RCTLY1")
    for dealer, xref in (("ABCD", "X1"), ("WXYZ", "Y1")):
        (gone,) = (one for one in notices(rig, dealer) if one.occasion == "reversed")
        assert (details(gone)["X-REF"], details(gone)["Regulatory status"]) == (xref, "Cancelled")


@pytest.mark.parametrize("xref", ["X\r\nBcc: a@b.example", "=?ascii?q?=0A?=", "é\0\u2028" * 500])
def test_a_users_text_stays_text(rig, xref):
    rig.modify()
    (notice,) = notices(rig)
    clean = written([notice])
    mail = written([type(notice)(id=1, dealer="ABCD", at=0, occasion=notice.occasion, xref=xref)])
    assert mail.keys() == clean.keys()
    assert re.fullmatch(r"ABCD: Report not applied, X-REF [ -~]{1,60} \(\w+\)", mail["Subject"])
    assert re.fullmatch(r"([ -~]{0,998}\r\n)+", mail.get_content())
    assert "\nBcc" not in mail.get_content()


def test_a_full_outbox_drops_only_that_dealers_notices_and_the_next_letter_says_so(rig):
    assert not any(rig.send(xref=f"X{number}").reasons for number in range(13))
    rig.send("1511")
    assert rig.store.outbox_depths() == {"ABCD": 10, "WXYZ": 1}
    rig.run(inputs.PrepareEmail(LETTER))
    mail = written(notices(rig)[:1], rig.store.prepared_email("ABCD"))
    assert "outbox was full: 3." in mail.get_content()
    rig.run(*[inputs.FinishEmail("ABCD", LETTER.message_id)] * 2)
    rig.send(xref="ROOM")
    assert (rig.store.notices_waiting("ABCD"), rig.store.notices_missed("ABCD")) == (10, 0)


def test_verify_finds_a_notice_that_has_gone(rig):
    rig.send()
    rig.run(inputs.PrepareEmail(LETTER))
    with closing(sqlite3.connect(rig.path)) as store:
        assert list(check_store(store)) == []
    with closing(sqlite3.connect(rig.path)) as store:
        store.execute("DELETE FROM notices")
        assert list(check_store(store)) == [
            "outbox ABCD: its depth is 1, but it holds 0",
            "letter ABCD: it does not have the notices that it was sealed with",
        ]
