"""The journal, resends, and reports that wait for an Open."""

import pytest

from gateway.core import routing
from gateway.core.policy import Policy
from gateway.core.reference import Dealer
from tests.support.reports import INSTRUCT
from tests.support.rig import codes, instant, mt515

WRONG_PASSWORD = b"wr0ng-secret" + INSTRUCT[12:]


def outcomes(rig):
    return [outcome for (outcome,) in rig.rows("SELECT outcome FROM journal ORDER BY id")]


def break_the_rules(patch):
    patch.setattr(routing, "route", lambda *_: 1 / 0)


def test_a_resend_adds_nothing_while_its_reply_is_waiting(rig):
    rig.run(rig.report(INSTRUCT), rig.report(INSTRUCT))
    assert rig.put(INSTRUCT) == []
    assert (len(rig.queued), len(rig.tape())) == (1, 1)
    assert outcomes(rig) == ["applied", "resend", "resend"]


def test_a_resend_gets_a_consumed_reply_again_unchanged(rig):
    rig.put(INSTRUCT)
    for day in (3, 4):
        rig.consume()
        rig.restart(f"2026-03-0{day}T10:00")
        assert (len(rig.put(INSTRUCT)), len(rig.put(INSTRUCT))) == (1, 0)
    assert [queued.position for queued in rig.queued] == [1, 2, 3]
    assert len({queued.reply.payload for queued in rig.queued}) == len(rig.tape()) == 1
    assert rig.store.queue_depths() == {"1563": 1}


def test_a_resent_instruct_does_not_revive_a_cancelled_trade(rig):
    instruct = mt515()
    rig.put(instruct)
    rig.cancel()
    rig.put(instruct)
    assert [line[6] for line in rig.tape()] == ["I", "C"]


def test_other_bytes_or_another_account_are_no_resend(rig):
    rig.put(INSTRUCT)
    (renumbered,) = rig.put(INSTRUCT.replace(b"MSG0001", b"MSG0002"))
    (altered,) = rig.put(INSTRUCT.replace(b"99,5", b"99,6"))
    (from_bureau,) = rig.put(b"s3cret-sb01 " + INSTRUCT[12:], "SB01")
    assert codes(renumbered) == codes(altered) == codes(from_bureau) == ["X01G"]


def test_a_report_is_remembered_for_seven_days(make_rig):
    rig = make_rig("2026-03-10T09:30")
    rig.put(INSTRUCT)
    rig.put(mt515())
    rig.move_to("2026-03-17T09:29:59")
    assert rig.put(INSTRUCT) == []
    rig.move_to("2026-03-17T09:30")
    assert codes(*rig.put(INSTRUCT)) == ["X01G"]
    rig.move_to("2026-03-18T06:00")
    assert rig.rows("SELECT journal_id FROM remembered") == [(4,)]


def test_a_wrong_password_is_not_remembered_and_fetches_no_earlier_reply(rig):
    assert codes(*rig.put(WRONG_PASSWORD)) == ["E016"]
    assert codes(*rig.put(INSTRUCT)) == []
    rig.consume()
    assert codes(*rig.put(WRONG_PASSWORD)) == ["E016"]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_bureaus_refused_report_is_taken_once_the_dealer_has_listed_it(rig, restarts):
    payload = mt515("SB01")
    rig.load(Dealer("ABCD", "1563"))
    assert codes(*rig.put(payload, "SB01")) == ["E016"]
    rig.load(Dealer("ABCD", "1563", submitters=("SB01",)))
    if restarts:
        rig.restart("2026-03-02T09:31")
    assert codes(*rig.put(payload, "SB01")) == []
    rig.put(payload, "SB01")
    assert (outcomes(rig), len(rig.tape())) == (["rejected", "applied", "resend"], 1)


@pytest.mark.parametrize("sent", ["2026-03-02T09:30", "2026-03-01T09:30"], ids=["open", "pended"])
def test_an_internal_error_is_answered_and_not_remembered(make_rig, monkeypatch, sent):
    rig = make_rig(sent)
    with monkeypatch.context() as patch:
        break_the_rules(patch)
        rig.put(INSTRUCT)
        rig.move_to("2026-03-02T09:30")
    (reply,) = rig.replies()
    assert (codes(reply), reply.related_reference, rig.tape()) == (["F002"], "MSG0001", [])
    assert codes(*rig.put(INSTRUCT)) == []
    assert outcomes(rig) == ["failed", "applied"]


def test_the_journal_holds_every_message_and_the_store_no_password(rig):
    payloads = [INSTRUCT, INSTRUCT, WRONG_PASSWORD, INSTRUCT[:200], b"", mt515(market=None)]
    for payload in payloads:
        rig.put(payload)
    assert rig.rows("SELECT received_at, account, payload FROM journal ORDER BY id") == [
        (rig.now, "1563", (b" " * 12 + payload[12:])[: len(payload)]) for payload in payloads
    ]
    assert outcomes(rig) == ["applied", "resend", *["rejected"] * 3, "not applied"]
    rig.put(INSTRUCT + INSTRUCT)
    rig.put(INSTRUCT * 50)
    on_disk = b"".join(file.read_bytes() for file in rig.path.parent.iterdir())
    assert b"MSG0001" in on_disk
    assert b"s3cret" not in on_disk
    assert b"wr0ng" not in on_disk


@pytest.mark.parametrize(
    ("payload", "related", "text"),
    [
        (b"\xff\x80 garbage", None, "line 1"),
        (INSTRUCT[:200], "MSG0001", "line 11"),
        (INSTRUCT + b" " * 16_384, "MSG0001", "longer than 16384 bytes"),
    ],
    ids=["garbage", "truncated", "oversize"],
)
def test_what_is_not_iso_15022_is_rejected_with_the_cause(rig, payload, related, text):
    (reply,) = rig.put(payload)
    assert (codes(reply), reply.receiver, reply.related_reference) == (["F999"], "1563", related)
    assert text in reply.reasons[0].text


def test_pended_reports_keep_their_order_and_their_time_of_receipt(make_rig):
    rig = make_rig("2026-03-06T21:00")
    friday = {"traded": "20260306190000", "settles": "20260309"}
    instruct = mt515(**friday)
    assert rig.put(instruct) == []
    rig.move_to("2026-03-07T12:00")
    for payload in (instruct, mt515(record="MDFC", par="1,", **friday), mt515(record="CANC")):
        assert rig.put(payload) == []
    rig.put(mt515(xref="X2", traded="20260307120001", settles="20260309"))
    assert outcomes(rig) == ["pended", "resend", "pended", "pended", "pended"]

    rig.restart("2026-03-09T12:00")
    assert [codes(reply) for reply in rig.replies()] == [[], [], [], ["Q221"]]
    assert [(line[4], line[6], line[24]) for line in rig.tape()] == [
        *(("2026030600000001", kind, "060000") for kind in "IMC"),
        ("2026030700000001", "I", "060000"),
    ]
    first = rig.rows("SELECT received_at, outcome FROM journal WHERE id = 1")
    assert first == [(instant("2026-03-06T21:00"), "applied")]


def test_a_pended_report_is_not_late_because_the_site_was_down(make_rig):
    rig = make_rig("2026-03-02T21:30", simulated=False)
    rig.put(mt515(traded="20260302190000"))
    rig.restart("2026-03-05T12:00")
    assert codes(*rig.replies()) == []
    assert [(line[23], line[24]) for line in rig.tape()] == [("20260305", "120000")]


def test_a_new_report_waits_behind_more_pended_ones_than_a_batch_holds(make_rig):
    rig = make_rig("2026-03-02T05:00")
    rig.run(*(rig.report(mt515(xref=f"X{n}", traded="20260227190000")) for n in range(600)))
    rig.now = instant("2026-03-02T06:00")
    rig.run(rig.report(mt515(record="CANC", xref="X599")))
    assert [queued.reply.journal_id for queued in rig.queued] == list(range(1, 602))
    assert [line[6] for line in rig.tape()] == ["I"] * 600 + ["C"]


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("F999", {"seme": None}),
        ("E016", {"password": "wrong"}),
        ("E212", {"receiver": "NOBODY"}),
        ("E205", {"dest": "/DEST01"}),
    ],
)
def test_the_network_answers_at_any_hour(make_rig, code, changes):
    assert codes(make_rig("2026-03-01T03:00").send(**changes)) == [code]


def test_a_pended_report_is_answered_even_if_a_limit_has_been_lowered(make_rig):
    rig = make_rig("2026-03-02T05:00")
    rig.put(INSTRUCT)
    rig.policy = Policy(max_block_depth=1)
    rig.restart("2026-03-02T06:00")
    assert (codes(*rig.replies()), outcomes(rig)) == (["F999"], ["rejected"])
