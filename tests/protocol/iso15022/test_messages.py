"""Whole messages, written by hand from sections 4.2 and 4.4 of the reporting specification v3.0."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from protocol.iso15022 import (
    MT509,
    MT515,
    MessageError,
    Party,
    Reason,
    decode_mt509,
    decode_mt515,
    encode_mt509,
    encode_mt515,
)


def wire(text):
    return text.replace("\n", "\r\n").encode()


WHOLE_MT515 = wire("""\
ABCDEFGH    1563    515/000/GSCCNSCCTRRS
:16R:GENL
:20C::SEME//004354NY4355
:23G:NEWM
:98C::PREP//20260302093000
:22F::TRTR/GSCC/TRLK
:16R:LINK
:20C::MAST//PARTREF1
:16S:LINK
:16R:LINK
:20C::PREV//PARTREF0
:16S:LINK
:16R:LINK
:20C::LIST//0000000017
:16S:LINK
:16R:LINK
:20C::BASK//AB12
:16S:LINK
:16R:LINK
:20C::TRRF//2026030200000001
:16S:LINK
:16R:LINK
:20C::COMM//0000000099
:16S:LINK
:16S:GENL
:16R:CONFDET
:98C::TRAD//20260302092500
:98A::SETT//20260303
:98B::SETT//WISS
:90A::DEAL//PRCT/99,625
:90A::DEAL//YIEL/3,75
:94B::TRAD/GSCC/OTMU
:19A::SETT//USD10206,89
:22H::BUSE//BUYI
:22F::PRIC/GSCC/WGTP
:22F::PROC/GSCC/MDFC
:22F::TTCO/GSCC/TSQS
:22H::PAYM//APMT
:16R:CONFPRTY
:95R::BUYR/GSCC/PART1563
:20C::PROC//CONTRAXREF1
:70C::PACO//GSCC/TDIDJONES/BRCHXYZ1010
:70E::DECL//GSCC/CORRATGN/COCOAABB
:22F::TRCA//AGEN
:16S:CONFPRTY
:16R:CONFPRTY
:95R::SELL/GSCC/PART8520
:22F::TRCA//PRIN
:16S:CONFPRTY
:36B::CONF//FAMT/1000000,
:36B::CONF//UNIT/7,
:35B:/US/78764HAD6
A DESCRIPTION
:70E::TPRO//GSCC/DKRSE005/DEST01/DEST02/ITYPSY
/ORDT092400/SDAD5/RVSL/SPXRM130
/POVR/RCTLOLDREF/YIEL3,5/RGDP99,5
:16S:CONFDET
:16R:SETDET
:22F::SETR//RPTO
:22F::SETR/GSCC/STRD
:16R:AMT
:19A::SPCN//USDN12,5
:16S:AMT
:16R:AMT
:19A::EXEC//USD12,5
:16S:AMT
:16R:AMT
:19A::ACRU//USD1040,
:16S:AMT
:16S:SETDET
:16R:OTHRPRTY
:95Q::MEOR//ORGN
:16S:OTHRPRTY
-""")
REPORT = MT515(
    sender="1563",
    receiver="NSCCTRRS",
    reference="004354NY4355",
    function="NEWM",
    prepared="20260302093000",
    transaction_type="TRLK",
    xref="PARTREF1",
    previous_xref="PARTREF0",
    tid="0000000017",
    turnaround_number="AB12",
    control_number="2026030200000001",
    match_number="0000000099",
    traded="20260302092500",
    settlement_date="20260303",
    settlement_code="WISS",
    price="99,625",
    yield_="3,75",
    market="OTMU",
    settlement_amount="USD10206,89",
    buy_sell="BUYI",
    price_type="WGTP",
    record_type="MDFC",
    target_type="TSQS",
    payment="APMT",
    parties=(
        Party(
            side="BUYR",
            participant="1563",
            xref="CONTRAXREF1",
            trader="JONES",
            branch_sequence="XYZ1010",
            dealer="ATGN",
            correspondent_of_correspondent="AABB",
            capacity="AGEN",
        ),
        Party(side="SELL", participant="8520", capacity="PRIN"),
    ),
    par="1000000,",
    units="7,",
    cusip="78764HAD6",
    description="A DESCRIPTION",
    dk_reason="E005",
    destinations=("01", "02"),
    issue_type="SY",
    order_time="092400",
    settlement_adjustment="5",
    reversal=True,
    special_condition="M130",
    price_override=True,
    reversed_reference="OLDREF",
    narrative_yield="3,5",
    regulatory_price="99,5",
    reporting_only="RPTO",
    settlement_type="STRD",
    concession="USDN12,5",
    commission="USD12,5",
    accrued_interest="USD1040,",
    originator="ORGN",
)

WHOLE_MT509 = wire("""\
            MSRBRTRS509/000/GSCC1563\x20\x20\x20\x20
:16R:GENL
:20C::SEME//RTRSCOMREF1
:23G:INST
:98C::PREP//20260302093001
:16R:LINK
:20C::MAST//PARTREF1
:16S:LINK
:16R:LINK
:20C::PREV//PARTREF0
:16S:LINK
:16R:LINK
:20C::RELA//004354NY4355
:16S:LINK
:16R:LINK
:20C::LIST//0000000017
:16S:LINK
:16R:LINK
:20C::PROG//CONTRAXREF1
:16S:LINK
:16R:LINK
:20C::COMM//0000000099
:16S:LINK
:16R:LINK
:20C::TRRF//2026030200000001
:16S:LINK
:16R:LINK
:20C::INDX//DEST02
:16S:LINK
:16R:STAT
:25D::AFFM//NAFI
:16R:REAS
:24B::NAFI/GSCC/U52B
:70D::REAS//GSCC/RSTAUNSA
/ETXTUNSAT Dealer capacity missing
:16S:REAS
:16R:REAS
:24B::REJT/GSCC/E998
:70D::REAS//GSCC/MDRJ/DKRJ
:16S:REAS
:16S:STAT
:16S:GENL
-""")
STATUS = MT509(
    sender="MSRBRTRS",
    receiver="1563",
    reference="RTRSCOMREF1",
    function="INST",
    prepared="20260302093001",
    xref="PARTREF1",
    previous_xref="PARTREF0",
    related_reference="004354NY4355",
    tid="0000000017",
    contra_xref="CONTRAXREF1",
    match_number="0000000099",
    control_number="2026030200000001",
    regulator_only="DEST02",
    status="AFFM//NAFI",
    reasons=(
        Reason(
            kind="NAFI", code="U52B", regulatory_status="UNSA", text="UNSAT Dealer capacity missing"
        ),
        Reason(kind="REJT", code="E998", modify_rejected=True, dk_rejected=True),
    ),
)


def test_every_field_of_an_mt515_is_read_and_written():
    assert [name for name in MT515.__struct_fields__ if not getattr(REPORT, name)] == ["unknown"]
    assert decode_mt515(WHOLE_MT515) == REPORT
    assert encode_mt515(REPORT, "ABCDEFGH") == WHOLE_MT515


def test_every_field_of_an_mt509_is_read_and_written():
    assert [name for name in MT509.__struct_fields__ if not getattr(STATUS, name)] == ["unknown"]
    assert decode_mt509(WHOLE_MT509) == STATUS
    assert encode_mt509(STATUS) == WHOLE_MT509


def test_one_message_type_is_not_read_as_another():
    with pytest.raises(MessageError, match="line 1: the message type is not 515"):
        decode_mt515(WHOLE_MT509)


def test_a_party_is_found_only_if_there_is_exactly_one():
    buyer, seller = REPORT.parties
    assert (REPORT.party("BUYR"), REPORT.party("SELL")) == (buyer, seller)
    doubled = replace(REPORT, parties=(buyer, buyer))
    assert (doubled.party("BUYR"), doubled.party("SELL")) == (None, None)


@pytest.mark.parametrize(
    "changes",
    [
        {"reference": "A" * 17},
        {"sender": "123456789"},
        {"xref": "X\r\n:23G:CANC"},
        {"xref": "X\n"},
        {"xref": "CAFÉ"},
        {"special_condition": "M000/RVSL"},
        {"description": ":20C::MAST//X"},
        {"description": "ONE\n-"},
        {"reversed_reference": "A" * 400},
    ],
)
def test_a_value_that_would_be_read_back_as_something_else_is_not_written(changes):
    with pytest.raises(MessageError):
        encode_mt515(replace(REPORT, **changes), "ABCDEFGH")


WORDS = st.none() | st.text("ABCXYZ0189,", min_size=1, max_size=9)
PARTIES = st.builds(
    Party,
    side=st.sampled_from(["BUYR", "SELL"]),
    participant=st.sampled_from(["1563", "CUST"]),
    **dict.fromkeys(["xref", "trader", "branch_sequence", "dealer", "capacity"], WORDS),
)
TEXT_FIELDS = [name for name in MT515.__struct_fields__[2:] if type(getattr(REPORT, name)) is str]


@given(
    st.dictionaries(st.sampled_from([name for name in TEXT_FIELDS if name != "cusip"]), WORDS),
    st.lists(PARTIES, max_size=3).map(tuple),
    st.booleans(),
)
def test_a_report_survives_the_round_trip(changes, parties, reversal):
    report = replace(REPORT, parties=parties, reversal=reversal, **changes)
    assert decode_mt515(encode_mt515(report, "secret")) == report


@given(st.lists(st.text("ab/:-,", min_size=1, max_size=9), min_size=1, max_size=8).map(" ".join))
def test_error_text_survives_being_broken_into_lines(text):
    status = replace(STATUS, reasons=(Reason(kind="REJT", code="F999", text=text),))
    data = encode_mt509(status)
    assert decode_mt509(data) == status
    narrative = data.split(b":70D::REAS//")[1].split(b"\r\n:16S:")[0]
    assert max(map(len, narrative.split(b"\r\n"))) <= 35


@given(st.binary(max_size=200))
def test_arbitrary_bytes_raise_only_the_codecs_error(data):
    for decode in (decode_mt515, decode_mt509):
        with pytest.raises(MessageError):
            decode(data)


PIECES = st.sampled_from([b"", b"\r\n", b":", b"/", b"\n-\n", b"\n:16R:X\n", b" ", b"\xff"])


@given(st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 30), PIECES), max_size=3))
def test_a_mutated_message_is_read_or_refused_with_its_line(edits):
    for decode, data in ((decode_mt515, WHOLE_MT515), (decode_mt509, WHOLE_MT509)):
        for start, length, piece in edits:
            data = data[:start] + piece + data[start + length :]
        try:
            assert isinstance(decode(data), MT515 | MT509)
        except MessageError as error:
            assert 1 <= error.line <= data.count(b"\n") + 2
            assert "ABCDEFGH" not in str(error)
