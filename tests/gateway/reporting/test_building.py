from datetime import UTC, datetime
from decimal import Decimal

import pytest

from gateway import dealer
from gateway.dealer import Action, Capacity, GatewayError, InvalidTrade, Kind, Report, Side
from gateway.reporting.blotter import COLUMNS
from tests.gateway.dealer.samples import BLOTTER, PRINCIPAL, STREET, report, trade
from tests.support.reports import INSTRUCT, PASSWORD


def test_a_customer_trade_is_the_message_of_the_specification():
    built = report().with_reference("MSG0001").wire(PASSWORD)
    assert built == INSTRUCT.replace(b"PREP//20260302093000", b"PREP//20260302092500")


def test_the_reference_follows_from_the_content_alone():
    # A release that changed this value would send every blotter that is run again as new reports.
    assert report(xref="T-1001").reference == "VH7TGUGPVDE67CY3"
    in_utc = datetime(2026, 3, 2, 14, 25, tzinfo=UTC)
    assert report(price=Decimal("99.500"), traded=in_utc) == report()
    assert report(par=10_001).reference != report().reference
    assert report().with_new_reference().reference != report().with_new_reference().reference


def test_an_idro_trade_names_the_correspondent_as_agent():
    message = report(kind=Kind.IDRO, contra_dealer="EFGH", **PRINCIPAL).message
    assert (message.receiver, message.transaction_type) == ("NSCCREGO", "TRLK")
    parties = [(p.side, p.participant, p.dealer, p.capacity) for p in message.parties]
    assert parties == [("BUYR", "IDRO", "EFGH", "AGEN"), ("SELL", "1563", "ABCD", "PRIN")]


def test_an_inter_dealer_trade_with_final_money_has_its_price_in_rgdp():
    message = report(
        kind=Kind.INTER_DEALER,
        side=Side.BUY,
        contra_participant="1511",
        contra_dealer="WXYZ",
        settlement_amount=Decimal("10036.11"),
        accrued_interest=Decimal("86.11"),
        **PRINCIPAL,
    ).message
    assert (message.receiver, message.destinations) == ("NSCCTRRS", ("01", "02"))
    assert (message.price, message.regulatory_price, message.originator) == ("0,", "99,5", None)
    assert (message.settlement_amount, message.accrued_interest) == ("USD10036,11", "USD86,11")
    assert message.party("SELL").participant == "1511"


@pytest.mark.parametrize(
    ("kind", "indicators", "contra_capacity"),
    [
        (Kind.SYNDICATE, ("TRDC", "SY", None), Capacity.PRINCIPAL),
        (Kind.SYNDICATE_TARGET, ("CASH", "TS", None), None),
        (Kind.QSR, ("TRLK", None, "TSQS"), Capacity.AGENT),
        (Kind.QSR_TARGET, ("CASH", None, "TTQS"), None),
    ],
)
def test_each_kind_has_the_indicators_of_section_1_6(kind, indicators, contra_capacity):
    message = report(**STREET | {"kind": kind, "contra_capacity": contra_capacity}).message
    assert (message.transaction_type, message.issue_type, message.target_type) == indicators
    assert message.party("BUYR").capacity == contra_capacity
    wrong = None if contra_capacity else Capacity.AGENT
    with pytest.raises(InvalidTrade, match="contra_capacity"):
        trade(**STREET | {"kind": kind, "contra_capacity": wrong})


def test_a_dk_and_a_regulatory_only_modify_each_have_one_destination():
    dk = report(**STREET, action=Action.DK, dk_reason="E005", price=None).message
    assert (dk.xref, dk.party("BUYR").xref, dk.destinations) == ("NONREF", "XREF0001", ("01",))
    modify = report(**STREET, action=Action.MODIFY, regulatory_only=True).message
    assert (modify.receiver, modify.destinations) == ("NSCCREGO", ("02",))


def test_corrections():
    cancel = report(action=Action.CANCEL).message
    assert (cancel.function, cancel.record_type, cancel.previous_xref) == ("CANC", "CANC", "NOREF")
    modify = report(action=Action.MODIFY, previous_xref="OLD").message
    assert (modify.function, modify.record_type, modify.previous_xref) == ("NEWM", "MDFC", "OLD")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("price", 99.5),
        ("price", None),
        ("par", Decimal("1.001")),
        ("par", -5),
        ("side", "SELL"),
        ("xref", "X" * 17),
        ("xref", "NONREF"),
        ("xref", None),
        ("participant", 1563),
        ("traded", "2026-03-02T09:25"),
        ("weighted_price", "N"),
        ("reverses", "OLD"),
        ("action", Action.DK),
        ("dk_reason", "E005"),
        ("regulatory_only", True),
        ("cusip", "93974DUH8"),
        ("commission", None),
        ("settlement_date", None),
        ("contra_participant", "1511"),
        ("control_number", "2026030200000001"),
    ],
)
def test_a_value_that_cannot_be_reported_is_named(name, value):
    with pytest.raises(InvalidTrade) as raised:
        trade(**{name: value})
    assert raised.value.name == name


def blotter(tmp_path, **cells):
    header, first = (line.split(",") for line in BLOTTER.read_text().splitlines()[:2])
    row = dict(zip(header, first, strict=True)) | cells
    path = tmp_path / "blotter.csv"
    path.write_text(f"Trades of the day\n{';'.join(row).upper()}\n{';'.join(row.values())}\n")
    return path


@pytest.mark.parametrize(
    ("column", "text"),
    [
        *(("par", text) for text in ("$10,000", "10,000.00", "10.000,00", "10 000", "10000.0")),
        *(("trade_time", text) for text in ("9:25", "9:25:00 AM", "092500")),
        ("side", "s"),
        ("price", "99,500"),
        ("commission", "$12.5"),
        ("trade_date", "3/2/2026"),
        ("cusip", "93974duh9"),
    ],
)
def test_another_spelling_gives_the_same_bytes(tmp_path, column, text):
    (read,) = dealer.read_reports(blotter(tmp_path, **{column: text}))
    assert read.payload == report(xref="T1001").payload


@pytest.mark.parametrize(
    ("column", "text", "said"),
    [
        ("par", "10.000", "thousands or a fraction"),
        ("par", "10M", "a thousand or a million"),
        ("par", "(10,000)", "without a sign"),
        ("par", "1.23E+06", "rounded"),
        ("price", "1,012", "thousands or a fraction"),
        ("cusip", "9.3974E+12", "spreadsheet turned into a number"),
        ("cusip", "37833100", "spreadsheet turned into a number"),
        ("xref", "2.02603E+15", "spreadsheet turned into a number"),
        ("trade_time", "1:30", "morning or afternoon"),
        ("trade_time", "13:30 PM", "not on the clock"),
        ("trade_date", "13/03/2026", "day first"),
        ("trade_date", "02/03/2026", "judging by the settlement date"),
        ("action", "C", "New, Modify, Cancel or DK"),
        ("contra_dealer", "WXYZ", "correct the kind"),
        ("reversal", "Y", "disagrees with the column reverses"),
    ],
)
def test_a_doubtful_cell_is_refused_by_row_and_column(tmp_path, column, text, said):
    with pytest.raises(GatewayError, match=f"row 3, column {column}: .*{said}"):
        dealer.read_reports(blotter(tmp_path, **{column: text}))


def test_a_yield_that_may_be_a_fraction_is_refused(tmp_path):
    with pytest.raises(GatewayError, match="column yield"):
        dealer.read_reports(blotter(tmp_path, price="", **{"yield": "0.035"}))


def test_a_repeated_row_is_refused_but_a_return_to_earlier_terms_is_a_new_report(tmp_path):
    header, _, _, _, modify, _ = BLOTTER.read_text().splitlines(keepends=True)
    path = tmp_path / "blotter.csv"
    path.write_text(header + modify + modify)
    with pytest.raises(GatewayError, match=r"row 3, column xref: .* repeats row 2"):
        dealer.read_reports(path)
    path.write_text(header + modify + modify.replace("101.25", "102") + modify)
    assert len({one.reference for one in dealer.read_reports(path)}) == 3


def test_a_trade_is_new_only_once_until_it_is_cancelled(tmp_path):
    header, _, _, new, _, cancel = BLOTTER.read_text().splitlines(keepends=True)
    path = tmp_path / "blotter.csv"
    path.write_text(header + new + new.replace("101.75", "102"))
    with pytest.raises(GatewayError, match=r"row 3, column xref: .* already New in row 2"):
        dealer.read_reports(path)
    path.write_text(header + new + cancel + new)
    assert len({one.reference for one in dealer.read_reports(path)}) == 3


@pytest.mark.parametrize(
    "saved",
    [
        INSTRUCT.decode().encode("utf-16"),
        INSTRUCT.replace(b"\r\n", b"\r"),
        INSTRUCT + b"\r\n\x1a",
    ],
    ids=["utf-16", "cr", "end-of-file mark"],
)
def test_a_file_of_messages_is_read_however_it_was_saved(tmp_path, saved):
    path = tmp_path / "reports.txt"
    path.write_bytes(saved)
    assert [one.wire(PASSWORD) for one in dealer.read_reports(path)] == [INSTRUCT]


def test_a_message_is_sent_in_the_strict_form_and_kept_without_its_password():
    header = b"s3cret-1563\n1563\n515/000/GSCC\nNSCCREGO\n"
    loose = Report(header + INSTRUCT.split(b"\r\n", 1)[1].replace(b"\r\n", b" \n")[:-1])
    assert PASSWORD.encode() not in loose.payload
    assert loose.wire(PASSWORD) == INSTRUCT


def test_every_name_and_column_is_documented(pytestconfig):
    page = (pytestconfig.rootpath / "docs/reporting/dealer.md").read_text()
    names = [*dealer.__all__, *(column.name for column in COLUMNS)]
    assert [name for name in names if f"`{name}`" not in page] == []
