"""One table, saved in many ways."""

import gzip
import tracemalloc
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.base.errors import GatewayError
from gateway.core.reference import Security
from gateway.reference.raw import Notices, TooLarge
from gateway.reference.reader import read_reference
from gateway.reference.sources import open_table

PLAIN = "cusip,description,coupon\n037833100,Peña € GO,5\n594918104,Water,\n"
EXPECTED = [Security("037833100", "Peña € GO", coupon=Decimal(5)), Security("594918104", "Water")]
FORMS = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{f"separator {s!r}": PLAIN.replace(",", s) for s in (";", "\t", "|", " , ")},
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "an accent far down": PLAIN.replace("\n", "\n" * 70_000, 1).encode("cp1252"),
    "joined from two encodings": PLAIN.encode() + PLAIN.encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "declared separator": "sep=~\n" + PLAIN.replace(",", "~"),
    "titles": 'CUSIP master; "March\nAs of,2026-03-02\n\n' + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n\n,,\n \n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "dropped empty cells": PLAIN.replace("Water,", "Water"),
    "headings": PLAIN.replace(
        "cusip,description,coupon", " CUSIP ,Security Description,Coupon (%)"
    ),
    "order and unknown columns": ",coupon,rating,description,cusip\n"
    "0,5,AA,Peña € GO,037833100\n1,NULL,A,Water,594918104\n",
    "kept as text": PLAIN.replace("037833100", '="037833100"').replace("\n5", "\n'5"),
    "a line end in a cell": PLAIN.replace("Peña € GO", '"Peña €\nGO"'),
    "joined to itself": PLAIN + "\ufeff" + PLAIN.replace(",5", ",5.00") + "\x1a",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "is empty"),
        ("037833100,Water\n", "no header that names cusip"),
        ("isin,coupon\n", "row 1: the header has no cusip column"),
        ("cuisp,coupon\n", "'cuisp' looks like cusip"),
        ("cusip,Maturty Date\n", "'Maturty Date' looks like maturity_date"),
        ("cusip,call\n", "'call' looks like calls"),
        ("cusip,coupon,Coupon\n", "columns 2 and 3 are both coupon"),
        (PLAIN + "17275R102,Water, Sewer,5\n", "row 4: there are more cells"),
        (PLAIN + "17275R102,Wat", "row 4: the file stops after 2 of 3"),
        (PLAIN.replace("Peña", '"Peña'), "row 2: a quoted value"),
        ("Title\n\n" + PLAIN + ",Water,5\n", "row 6, column cusip: the cell has no value"),
        (PLAIN + "037833100,Other,5\n", "row 4, column cusip: '037833100' is also in row 2"),
        (b"PK\x03\x04....", "workbook"),
        (PLAIN.encode() + b"\x81\n", "row 4: this is neither UTF-8"),
        (PLAIN + "x" * 70_000, "row 4: this is not text"),
        (PLAIN.encode("utf-16")[:-1], "damaged"),
        (gzip.compress(PLAIN.encode())[:-9], "incomplete gzip"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_a_fault_is_named_with_its_file(read, path, content, complaint):
    with pytest.raises(GatewayError, match=complaint) as caught:
        read(content)
    assert str(path) in str(caught.value)


def test_a_missing_file(path):
    with pytest.raises(GatewayError, match="Cannot read"):
        next(read_reference("dealers", path))


def test_a_near_name_is_ignored_beside_the_real_one(read):
    [security] = read("cusip,cusip6,interest rate,coupon\n037833100,037833,9,5\n")
    assert security.coupon == 5


def test_records_come_before_the_rest_is_read(path):
    path.write_bytes(PLAIN.encode() + b"\n" * 100 + b"\0")
    records = read_reference("securities", path)
    assert [next(records), next(records)] == EXPECTED
    with pytest.raises(GatewayError, match="row 104"):
        next(records)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    at=st.integers(0, len(PLAIN)), noise=st.binary(max_size=4) | st.text('",;\n=').map(str.encode)
)
def test_damage_is_read_or_refused_by_name(read, path, at, noise):
    data = PLAIN.encode()
    try:
        records = read(data[:at] + noise + data[at:])
    except GatewayError as error:
        assert str(path) in str(error)
    else:
        assert {record.cusip for record in records} <= {"037833100", "594918104"}


def test_every_bad_cell_is_named_in_one_run(read):
    rows = "X,,five\n037833100,Other,5\n17275R102,A,B,5\n" + '17275R102,"open\n'
    with pytest.raises(GatewayError) as caught:
        read(PLAIN + rows)
    places = [line.split(", ", 1)[1].split(":")[0] for line in str(caught.value).splitlines()]
    cells = ["row 4, column cusip", "row 4, column coupon", "row 5, column cusip"]
    assert places == [*cells, "row 6", "row 7"]


@pytest.mark.parametrize(("count", "last"), [(100, "row 103"), (500, "more than these 100")])
def test_no_more_than_100_faults_are_named(read, count, last):
    with pytest.raises(GatewayError) as caught:
        read(PLAIN + "X,,\n" * count)
    lines = str(caught.value).splitlines()
    assert len(lines) == min(count, 101)
    assert last in lines[-1]


def test_what_is_ignored_or_doubtful_is_told_once(path):
    path.write_text("cusip,,rating,\n037833100,1,AA\n594918104,2,A")
    list(read_reference("securities", path, notices := Notices()))
    assert notices.ignored == {path: ["rating", "number 2"]}
    [warning] = notices.warnings
    assert "row 3: the last line has no line end" in warning


@pytest.mark.parametrize("heading", ["Next Call Date", "IsCallable", "OPT_REDEMPTION_DT"])
def test_ignored_calls_stop_only_the_rows_that_have_them(read, heading):
    with pytest.raises(GatewayError, match=rf"^[^\n]*row 4, column {heading}: 'Y' tells[^\n]*$"):
        read(f"cusip,{heading}\n037833100,N\n594918104,\n17275R102,Y\n")
    assert len(read(f"cusip,calls,{heading}\n17275R102,2030-01-01@100,Y\n")) == 1


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_is_on_unpacked_bytes_and_comes_before_any_row(path, pack):
    data = PLAIN.encode() + b"\n" * 200_000
    path.write_bytes(pack(data))
    with open_table(path, max_bytes=len(data)) as table:
        assert len(list(table.rows)) == 2
    with pytest.raises(TooLarge), open_table(path, max_bytes=len(data) - 1):
        pytest.fail("the header was read")


def test_a_record_above_the_header_is_not_taken_for_a_title(read):
    with pytest.raises(GatewayError, match="row 1: this looks like data, but is above the header"):
        read("594918104,Water,\n" + PLAIN.removesuffix("594918104,Water,\n"))


def test_a_reference_file_is_never_held_in_memory(path):
    rows = (f"{n:05X},1563,{n:0200},{'x' * 4000}\n" for n in range(2500))
    path.write_text("symbol,participant,name,notes\n" + "".join(rows))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_reference("dealers", path)) == 2500
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 10
    finally:
        tracemalloc.stop()
