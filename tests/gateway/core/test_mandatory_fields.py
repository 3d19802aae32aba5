"""What v3.0 makes mandatory ("Format Conventions") is needed in every kind of report."""

import re

import pytest

from gateway.core.rtrs import nscc_checks
from tests.support.rig import codes, mt515

TO_RTTM = {"receiver": "NSCCTRRS", "contra": "1511", "dest": "/DEST01/DEST02"}
KINDS = {
    "instruct": {"xref": "X2"},
    "modify": {"record": "MDFC", "par": "20000,"},
    "cancel": {"record": "CANC"},
    "idro": {"contra": "IDRO", "trtr": "TRLK", "xref": "X2"},
    "inter-dealer": TO_RTTM,
    "dk": TO_RTTM | {"record": "TDDK", "xref": "NONREF"},
}
# A field, what stands in its place, the code, and the word by which the reply names it.
FAULTS = [
    (":98C::PREP", None, "F999", "PREP"),
    (":98C::PREP", ":98C::PREP//banana", "F999", "PREP"),
    (":98C::PREP", ":98C::PREP//20260302250000", "F999", "PREP"),
    (":22F::TRTR", None, "E013", "TRTR"),
    (":22F::TRTR", ":22F::TRTR/GSCC/REPO", "E013", "TRTR"),
    (":98C::TRAD", None, "E006", "TRAD"),
    (":98A::SETT", None, "E007", "98A"),
    (":98A::SETT", ":98A::SETT//20260230", "E007", "98A"),
    (":90A::DEAL", None, "E008", "DEAL"),
    (":22H::PAYM", None, "F999", "PAYM"),
    (":22H::PAYM", ":22H::PAYM//FREE", "F999", "PAYM"),
    (":36B::CONF", None, "E005", "CONF"),
    (":35B:", None, "E004", "CUSIP"),
    (":22F::SETR", None, "E208", "SETR"),
    (":22F::SETR", ":22F::SETR//TRAD", "E208", "SETR"),
    (":22F::SETR", ":22F::SETR/GSCC/XXXX", "E208", "SETR"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_mandatory_field_that_is_missing_or_malformed_is_rejected_by_name(rig, kind):
    rig.send()
    rig.tape()
    for field, instead, code, word in FAULTS:
        line = f"{instead}\r\n".encode() if instead else b""
        (reply,) = rig.put(re.sub(f"{field}.*\n".encode(), line, mt515(**KINDS[kind])))
        assert (reply.sender, reply.status[-4:], codes(reply)) == ("NSCCTRRS", "REJT", [code])
        assert word in reply.reasons[0].text
    assert rig.tape() == []
    assert rig.rows("SELECT count(*) FROM sides") == [(1,)]


@pytest.mark.parametrize("kind", ["instruct", "modify", "cancel", "idro"])
def test_only_an_inter_dealer_report_may_leave_out_the_settlement_block(rig, kind):
    rig.send()
    rig.tape()
    payload = mt515(**KINDS[kind], receiver="NSCCTRRS", dest="/DEST01/DEST02")
    (reply,) = rig.put(re.sub(rb"(?s):16R:SETDET.*:16S:SETDET\r\n", b"", payload))
    assert (codes(reply), rig.tape()) == (["E208"], [])


def test_a_report_without_par_that_an_earlier_release_pended_is_unsatisfactory(rig, monkeypatch):
    rig.move_to("2026-03-02T22:00")
    with monkeypatch.context() as earlier:
        earlier.setattr(nscc_checks, "_MANDATORY", ())
        assert rig.put(mt515(par=None)) == []
    rig.restart("2026-03-03T06:01")
    (reply,) = rig.replies()
    assert (codes(reply)[0], rig.tape()) == ("U33C", [])


def test_a_trade_that_an_earlier_release_stored_without_a_cusip_can_be_cancelled(rig, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(nscc_checks, "_MANDATORY", ())
        assert codes(rig.send(cusip=None)) == ["U31D"]
    assert codes(rig.modify()) == ["X311"]
    assert codes(rig.cancel(cusip="")) == []
    assert rig.rows("SELECT cancelled FROM sides") == [(1,)]
    assert rig.tape() == []


def test_a_narrative_that_is_wrapped_at_a_colon_is_rejected_with_its_line(rig):
    payload = mt515(spxr="M900").replace(b"/SPXR", b":15:00/SPXR")
    (reply,) = rig.put(payload)
    line = payload.split(b"\r\n").index(b":15:00/SPXRM900") + 1
    assert codes(reply) == ["F999"]
    assert reply.reasons[0].text.startswith(f"line {line}:")
    assert rig.tape() == []
