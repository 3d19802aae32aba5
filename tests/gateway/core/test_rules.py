"""Each code, by a report that earns exactly it and by one that just does not."""

import pytest

from gateway.core.policy import Policy, RuleSettings
from gateway.core.rtrs.codes import CODES
from tests.support.rig import (
    CORPORATE,
    DELETED,
    NEW_ISSUE,
    UNLISTED_CUSIP,
    codes,
    mt515,
    rsta,
)
from tests.support.sites import SECURITY

AGENCY = {"capacity": "AGEN"}
WHEN_ISSUED = {"cusip": NEW_ISSUE.cusip, "settles": None, "wiss": "WISS", "price": None}
ON_YIELD = WHEN_ISSUED | {"deal_yield": "5,"}
NO_TERMS = {"cusip": SECURITY.cusip, "settles": None, "wiss": "WISS"}  # no date to price to
OVERNIGHT = {"spxr": "M030"}  # not late for the rest of the day

# The code, an Instruct that earns it, and a clean one close by.
INSTRUCTS = [
    ("N913", {"traded": "20260302091459"}, {"traded": "20260302091500"}),
    ("Q111", {"tpro_yield": "5,001"}, {"tpro_yield": "5,"}),
    ("Q11B", {"price": "0,", "deal_yield": None}, {"price": "1,"}),
    ("Q11B", {"price": None, "deal_yield": "5,"}, ON_YIELD),
    ("Q11B", WHEN_ISSUED | {"price": "0,"}, WHEN_ISSUED | {"price": "0,", "tpro_yield": "5,"}),
    ("Q11E", {"price": "200,001"}, {"price": "200,"}),
    ("Q11E", {"price": "0,999"}, {"price": "1,"}),
    ("Q121", ON_YIELD | {"tpro_yield": "5,"}, ON_YIELD),
    ("Q12E", ON_YIELD | {"deal_yield": "50,0001"}, ON_YIELD | {"deal_yield": "50,"}),
    ("Q12E", NO_TERMS | {"tpro_yield": "N10,1"}, NO_TERMS | {"tpro_yield": "N10,"}),
    ("Q151", AGENCY | {"commission": "USD1000,01"}, AGENCY | {"commission": "USD1000,"}),
    ("Q16H", {"concession": "USDN12,5"}, {}),
    (
        "Q191",
        NO_TERMS | {"price": "9,", "tpro_yield": "9,1"},
        NO_TERMS | {"price": "9,", "tpro_yield": "9,"},
    ),
    ("Q221", {"traded": "20260302093001"}, {"traded": "20260302093000"}),
    ("Q22E", OVERNIGHT | {"traded": "20260302055959"}, OVERNIGHT | {"traded": "20260302060000"}),
    ("Q311", {"cusip": UNLISTED_CUSIP}, {"cusip": SECURITY.cusip}),
    ("Q31D", {"cusip": DELETED.cusip}, {}),
    ("Q31D", {"cusip": CORPORATE.cusip}, {}),
    ("Q42D", {"participant": "9999"}, {}),
    ("Q491", {"meor": "1511"}, {"meor": "SB01"}),
    ("Q491", {"dealer": "EFGH", "meor": "SB01"}, {"dealer": "EFGH", "meor": "EFGH"}),
    ("Q49D", {"participant": "1511"}, {}),
    ("Q55D", {"spxr": "M010"}, {"spxr": "M000"}),
    ("Q55D", {"spxr": "M120"}, {"spxr": "M130"}),
    ("Q55D", {"spxr": "M200"}, {"spxr": "M132"}),
    ("Q64I", {"trtr": "TRLK"}, {}),
    ("QZ04", {"spxr": "M001"}, {"spxr": "M002"}),
    ("U11C", {"price": "99.5"}, {"price": "99,5"}),
    ("U11C", {"price": "99"}, {"price": "99,"}),
    ("U11C", {"price": "99,123456789"}, {"price": "99,12345678"}),
    ("U12C", ON_YIELD | {"deal_yield": "5,00001"}, ON_YIELD | {"deal_yield": "5,0001"}),
    ("U12C", {"tpro_yield": ",5"}, {"tpro_yield": "5,0"}),
    ("U15C", AGENCY | {"commission": "12,5"}, AGENCY | {"commission": "USD12,5"}),
    ("U15C", AGENCY | {"commission": "USDN12,5"}, AGENCY | {"commission": "USD0,"}),
    ("U15H", {"commission": "USD0,01"}, {"commission": "USD0,"}),
    ("U16C", {"concession": "USD1.5"}, {}),
    ("U212", {"traded": "20260303092500"}, {}),
    ("U21C", {"traded": "20260230092500"}, {}),
    ("U231", {"settles": "20260301"}, {"settles": "20260302"}),
    ("U31D", {"cusip": "78764HAD7"}, {"cusip": "78764HAD6"}),
    ("U31D", {"cusip": "78764HAD"}, {}),
    ("U33C", {"par": "10000"}, {"par": "826186,23"}),
    ("U33C", {"par": "1000000000,"}, {"par": "999999999,"}),
    ("U33D", {"par": "0,"}, {"par": "0,01"}),
    ("U41D", {"dealer": "NONE"}, {"dealer": "EFGH"}),
    ("U43D", {"meor": "NONE"}, {"meor": None}),
    ("U52B", {"capacity": None}, AGENCY),
    ("U55F", {"spxr": "M050"}, {"spxr": "M030"}),
    ("U55F", {"spxr": "M040"}, {}),
    ("U55F", {"spxr": "M020", "buse": "BUYI"}, {"spxr": "M020"}),
    ("U55F", AGENCY | {"spxr": "M002", "commission": "USD1,"}, AGENCY | {"spxr": "M002"}),
    ("X01B", {"xref": None}, {}),
    ("X01B", {"xref": "NONREF"}, {}),
    ("X34E", {"par": None, "units": "10,"}, {}),
    ("X41B", {"dealer": None}, {}),
    ("X51E", {"market": "OTCP"}, {}),
    ("X51E", {"market": None}, {}),
    ("X62F", {"contra": "1511"}, {}),
    ("X93A", {"buse": None}, {"buse": "BUYI"}),
    ("X93A", {"contra": None}, {}),
    ("X93A", {"participant": "CUST", "contra": "1563"}, {}),
    ("X93A", {"function": "CANC"}, {}),
    ("X93A", {"record": "TDDK"}, {}),
]
# The code, a report that earns it after a clean Instruct, and a clean one close by.
MODIFY = {"record": "MDFC", "par": "20000,"}
SEQUELS = [
    ("S90A", {"record": "MDFC"}, MODIFY),
    ("U211", MODIFY | {"traded": "20260303092500"}, MODIFY),
    ("X01G", {}, {"dealer": "EFGH"}),
    ("X22E", MODIFY | {"traded": "20260302093001"}, MODIFY | {"traded": "20260302093000"}),
    ("X311", MODIFY | {"cusip": SECURITY.cusip}, MODIFY),
    ("X411", MODIFY | {"dealer": "EFGH", "trrf": "2026030200000001"}, MODIFY),
    ("X421", {"record": "CANC", "participant": "1511"}, {"record": "CANC"}),
    ("X921", MODIFY | {"xref": "X2"}, MODIFY),
    ("X921", MODIFY | {"trrf": "2026030200000002"}, MODIFY | {"trrf": "2026030200000001"}),
    ("X924", MODIFY | {"xref": None}, MODIFY | {"xref": None, "trrf": "2026030200000001"}),
]
STATUSES = {"N": "QUES", "Q": "QUES", "U": "UNSA", "X": "NSTA"}
WORDS = {"N": "LATE", "Q": "QUEST", "U": "UNSAT", "X": "UNSAT"}


@pytest.mark.parametrize(("code", "broken", "clean"), INSTRUCTS, ids=[row[0] for row in INSTRUCTS])
def test_an_instruct(rig, code, broken, clean):
    near_miss = rig.send(**{"xref": "CLEAN"} | clean)
    assert (near_miss.status, codes(near_miss)) == ("AFFM//AFFI", [])
    assert len(rig.tape()) == 1

    reply = rig.send(**broken)
    assert (reply.sender, reply.status, codes(reply)) == ("MSRBRTRS", "AFFM//NAFI", [code])
    assert rsta(reply) == STATUSES[code[0]]
    assert reply.reasons[0].text.split()[0] == WORDS[code[0]]
    assert (reply.control_number is None) == (code[0] == "X")
    withheld = broken.get("price") == "0," or broken.get("spxr") == "M200"
    assert len(rig.tape()) == (code[0] in "QN" and not withheld)


def test_a_list_price_after_the_first_settlement_date_is_questionable(make_rig):
    for day, expected in (("17", []), ("18", ["Q55F"])):
        rig = make_rig(f"2026-03-{day}T09:30")
        terms = {"traded": f"202603{day}092500", "settles": "20260319", "spxr": "M020"}
        assert codes(rig.send(cusip=NEW_ISSUE.cusip, **terms)) == expected


@pytest.mark.parametrize(("code", "broken", "clean"), SEQUELS, ids=[row[0] for row in SEQUELS])
def test_a_second_report(rig, code, broken, clean):
    rig.send()
    assert codes(rig.send(**broken)) == [code]
    assert codes(rig.send(**clean)) == []


def test_q22e_after_2100(make_rig):
    rig = make_rig("2026-03-03T07:00")
    assert codes(rig.send(traded="20260302210001")) == ["Q22E"]
    assert codes(rig.send(traded="20260302210000", xref="X2")) == []


def test_q55f_is_a_list_price_after_the_first_day_of_trading(rig):
    assert codes(rig.send(spxr="M020")) == codes(rig.send(spxr="M020", xref="X2")) == []
    rig.move_to("2026-03-03T09:30")
    next_day = {"spxr": "M020", "traded": "20260303092500"}
    assert codes(rig.send(xref="X3", **next_day)) == ["Q55F"]
    rig.cancel()
    rig.cancel(xref="X2")
    assert codes(rig.send(xref="X4", **next_day)) == []
    assert codes(rig.send(xref="X5")) == ["N913"]  # yesterday's, reported only now
    assert codes(rig.send(xref="X6", **next_day)) == ["Q55F"]


def test_x922_is_a_change_to_a_cancelled_trade(rig):
    rig.send()
    assert codes(rig.cancel()) == []
    assert codes(rig.cancel()) == codes(rig.modify(par="1,")) == ["X922"]
    assert [line[6] for line in rig.tape()] == ["I", "C"]


def test_every_text_fits_the_80_characters_of_etxt():
    assert max(len(row.wire_text) for row in CODES.values()) <= 80


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        (b":90A::DEAL//PRCT/", b":90B::DEAL//ACTU/USD", "U11C"),
        (b":19A::EXEC//", b":19A::EXEC/", "U15C"),
    ],
)
def test_money_in_an_unknown_form_is_not_taken_for_absent(rig, old, new, code):
    (reply,) = rig.put(mt515(commission="USD1,", **AGENCY).replace(old, new))
    assert (codes(reply), rig.tape()) == ([code], [])


def test_a_reply_has_the_worst_seven_codes_with_the_status_in_the_first(rig):
    questions = {"trtr": "TRLK", "spxr": "M010", "price": "999,", "concession": "USD1,"}
    faults = {"capacity": None, "par": "0,", "settles": "20260301", "traded": "20260302080000"}
    reply = rig.send(cusip=UNLISTED_CUSIP, **questions, **faults)
    assert codes(reply) == ["U231", "U33D", "U52B", "Q11E", "Q16H", "Q311", "Q55D"]
    assert [reason.regulatory_status for reason in reply.reasons] == ["UNSA", *[None] * 6]
    assert reply.reasons[2].text == "UNSAT Dealer capacity missing"
    assert codes(rig.send(market=None, xref="X2", **faults))[0] == "X51E"


CLEAN, QUESTIONABLE, LATE = {}, {"trtr": "TRLK"}, {"traded": "20260302080000"}
UNSATISFACTORY, REFUSED = {"capacity": None}, {"cusip": SECURITY.cusip}


@pytest.mark.parametrize(
    ("first", "record", "second", "status", "applied"),
    [  # Appendix B.3 of v1.2.1. Its rows for an Instruct are in test_an_instruct.
        (UNSATISFACTORY, "MDFC", CLEAN, None, True),
        (UNSATISFACTORY, "CANC", UNSATISFACTORY, None, True),
        (CLEAN, "MDFC", QUESTIONABLE, "QUES", True),
        (CLEAN, "MDFC", LATE, "QUES", True),
        (CLEAN, "MDFC", UNSATISFACTORY, "UNSA", True),
        (CLEAN, "MDFC", CLEAN, "SATI", False),
        (QUESTIONABLE, "MDFC", QUESTIONABLE, "QUES", False),
        (CLEAN, "INST", CLEAN, "NSTA", False),
        *[
            (first, record, second, status, False)
            for record in ("MDFC", "CANC")
            for first, second, status in [
                (CLEAN, {"xref": "X2"}, "NSTA"),
                ({"market": None}, CLEAN, "NSTA"),
                (CLEAN, REFUSED, "XSAT"),
                (QUESTIONABLE, REFUSED, "XQUE"),
                (UNSATISFACTORY, REFUSED, "XUNS"),
            ]
        ],
    ],
)
def test_the_regulatory_status(rig, first, record, second, status, applied):
    rig.send(**first)
    before = rig.rows("SELECT * FROM sides")
    assert rsta(rig.send(record=record, **second)) == status
    assert (rig.rows("SELECT * FROM sides") != before) == applied


def test_limits_and_provisional_codes_are_settings(make_rig):
    rig = make_rig(policy=Policy(RuleSettings(max_price=99, codes={"QZ04": "Q56H"})))
    assert codes(rig.send(spxr="M001")) == ["Q11E", "Q56H"]


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("F999", {"seme": None}),
        ("E016", {"password": "wrong"}),
        ("E016", {"sender": "1511"}),
        ("E212", {"receiver": "MSRBRTRS"}),
        ("E205", {"receiver": "NSCCTRRS"}),
        ("E205", {"dest": "/DEST01/DEST02"}),
        ("E205", {"dest": None}),
        ("E204", {"receiver": "NSCCTRRS", "dest": "/DEST01"}),
        ("E007", {"settles": None}),
        ("E007", {"settles": "20260332"}),
        ("E007", {"wiss": "WISS"}),
        ("E014", {"deal_yield": "5,"}),
        ("F001", {"contra": "IDRO", "trtr": "TRLK", "dest": "/DEST02/RVSL"}),
        ("F001", {"dest": "/DEST02/RVSL/RCTLX0"}),
    ],
)
def test_a_rejection_comes_from_the_network_and_stores_no_trade(rig, code, changes):
    changes = {"seme": "MSG1"} | changes
    reply = rig.send(**changes)
    assert (reply.sender, reply.status, codes(reply)) == ("NSCCTRRS", "IPRC//REJT", [code])
    assert (reply.reasons[0].kind, reply.related_reference) == ("REJT", changes["seme"])
    assert rig.tape() == rig.rows("SELECT * FROM sides") == []


def test_a_report_that_is_cut_short_is_never_published_without_its_commission(rig):
    whole = mt515(commission="USD12,5", seme="MSG1", **AGENCY)
    for block in (b"CONFDET", b"SETDET"):
        (reply,) = rig.put(whole[: whole.index(b":16R:" + block)])
        assert (codes(reply), reply.related_reference) == (["F999"], "MSG1")
        assert reply.reasons[0].text.endswith(f"no block {block.decode()}")
    assert codes(*rig.put(whole)) == []
    assert [line[18] for line in rig.tape()] == ["100.125"]


def test_a_customer_trade_may_also_be_sent_to_rttm(rig):
    reply = rig.send(receiver="NSCCTRRS", dest="/DEST01/DEST02")
    assert (reply.status, reply.regulator_only, len(rig.tape())) == ("AFFM//AFFI", None, 1)
