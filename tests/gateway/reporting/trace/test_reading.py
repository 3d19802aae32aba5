"""Corporate blotters and files of CTCI messages."""

import re
from datetime import date

import pytest

from gateway.dealer import GatewayError, Report, TraceReport, as_messages, read_reports
from tests.gateway.dealer import samples as municipal
from tests.gateway.dealer.trace.samples import ROW, blotter, message, write_blotter
from tests.support.trace import cancel, trade_lines, wrap

MONDAY = date(2026, 3, 2)


def test_a_row_becomes_exhibit_3_1_column_by_column(tmp_path):
    row = {
        "side": "bought",
        "volume": "0.5",
        "price": "$98.125",
        "yield": "-0.15%",
        "trade_date": "2/27/2026",
        "trade_time": "2:03:02 PM",
        "capacity": "Agent",
        "buyer_commission": ".125",
        "modifier": "s4",
        "override": "O",
        "cpid": "Customer",
        "rpgu": "cora",
        "rp_clearing": "100",
        "special_memo": "Odd lot",
        "memo": "M1",
    }
    [built] = as_messages(blotter(tmp_path, row), MONDAY, 34)
    fields = {
        "as_of": "Y",
        "side": "B",
        "reference": "R1",
        "volume": "000000050000",
        "symbol": "ACME.GB",
        "price": "0098125000",
        "yield_sign": "-",
        "yield_": "000000150000",
        "buyer_commission": "00125000",
        "modifier": "S04",
        "override": "O",
        "cpid": "C",
        "rpid": "CLRG",
        "rpgu": "CORA",
        "rp_clearing": "0100",
        "buyer_capacity": "A",
        "execution_time": "140302",
        "memo": "M1",
        "special_price": "Y",
        "special_memo": "Odd lot",
        "trade_date": "02272026",
    }
    assert built.payload == wrap(trade_lines("U", 0, fields), 34, "CLRG", "")


def test_par_is_a_thousand_dollars_a_bond_and_numbers_wrap(tmp_path):
    rows = blotter(tmp_path, {"volume": "", "par": "$250,000"}, {"reference": "R2"})
    first, second = (one.content for one in as_messages(rows, MONDAY, 9999))
    assert (first.text.trade.volume, first.sequence, second.sequence) == ("000025000000", 9999, 1)


@pytest.mark.parametrize(
    ("changes", "column"),
    [
        ({"volume": "2.500"}, "volume"),
        ({"volume": "25M"}, "volume"),
        ({"volume": "$25,000"}, "volume"),
        ({"volume": "10000000"}, "volume"),
        ({"volume": "-5"}, "volume"),
        ({"volume": "", "quantity": "100"}, "quantity"),
        ({"par": "100"}, "par"),
        ({"price": "99.1234567"}, "price"),
        ({"yield": "0.035"}, "yield"),
        ({"commission": "12.50"}, "commission"),
        ({"seller_commission": "12.50"}, "seller_commission"),
        ({"trade_time": "1:30"}, "trade_time"),
        ({"trade_date": "02.03.26"}, "trade_date"),
        ({"reference": "1.2E+11"}, "reference"),
        ({"reference": "R" * 21}, "reference"),
        ({"special_memo": "café"}, "special_memo"),
        ({"symbol": ""}, "cusip"),
        ({"cpid": "Acme Securities"}, "cpid"),
        ({"control_number": "1000000001"}, "control_number"),
        ({"action": "Cancel", "control_number": "1E+09"}, "control_number"),
        ({"action": "Reversal", "reversal": "N"}, "reversal"),
        ({"action": "Reversal", "memo": "MINE"}, "memo"),
        ({"reference": "R0"}, "reference"),
        ({"reference": "R0", "price": "98"}, "reference"),
    ],
)
def test_a_doubtful_cell_stops_the_file_by_row_and_column(tmp_path, changes, column):
    with pytest.raises(GatewayError, match=f"row 3, column {column}: "):
        blotter(tmp_path, {"reference": "R0"}, changes)


def test_each_blotter_is_known_by_its_headings_even_with_one_missing(tmp_path):
    path = tmp_path / "b.csv"
    path.write_text(re.sub(r"(?m)^(?=.)", "mpid,", municipal.BLOTTER.read_text()))
    assert {type(one) for one in read_reports(path)} == {Report}
    saved = "Trade ID;B/S;Symbol;Bonds;Price;Trade Date;Time;MPID;Contra;Capacity"
    path.write_text(f"Corporates\n\n{saved}\n{';'.join(ROW.values())}\n", "utf-16")
    assert read_reports(path)[0].payload == blotter(tmp_path, {})[0].payload
    write_blotter(path, {}).write_text(path.read_text().replace("cpid", "other"))
    with pytest.raises(GatewayError, match="no cpid column"):
        read_reports(path)


@pytest.mark.parametrize("between", [b"\r\n", b"\r\n\r\n\r\n", b"\x03", b"\x03\r\n"])
@pytest.mark.parametrize("is_stripped", [False, True])
def test_messages_are_found_however_they_are_parted(tmp_path, between, is_stripped):
    sent = [message(1), wrap(cancel("1000000001"), 2, "CLRG", ""), message(3)]
    sent[2] = b"CLRG" + sent[2]
    data = between.join(sent)
    if is_stripped:
        data = re.sub(rb" *\r\n", b"\n", data).lstrip()
    (tmp_path / "day").write_bytes(data)
    found = read_reports(tmp_path / "day")
    assert [one.reference for one in found] == [TraceReport(one).reference for one in sent]
    assert is_stripped or [one.payload for one in found] == sent


def test_a_damaged_message_is_kept_as_unreadable_and_spares_its_neighbours(tmp_path):
    headless, cut = message(2).replace(b"OTHER", b"OTEHR"), message(4)[:-6]
    (tmp_path / "day").write_bytes(
        b"\r\n".join([message(1), headless, message(3), cut, message(5)])
    )
    found = [(one.line, bool(one.fault)) for one in read_reports(tmp_path / "day")]
    assert found == [(1, False), (9, True), (15, False), (22, True), (28, False)]
