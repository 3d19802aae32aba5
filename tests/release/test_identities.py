"""A spool knows a TRACE report by a hash of this JSON. If it changed, the report would go again."""

import pytest

from gateway.dealer import TraceReport
from gateway.reporting.reports import reference_for
from protocol import ctci
from tests.gateway.dealer.trace.samples import blotter

TERMS = ctci.TradeText(side="S", reference="R1", symbol="ACME.GA", rpid="CLRG")
TRADE = '"trade":{"side":"S","reference":"R1","symbol":"ACME.GA","rpid":"CLRG"}'
NAMED = '"reference":"R0","control_number":"1000000001"'


def test_the_hash():
    # printf abc | b2sum -l 80 | cut -c-20 | xxd -r -p | base32
    assert reference_for(b"abc") == "GYM3F2MDFV2I25C6"


@pytest.mark.parametrize(
    ("text", "known_as"),
    [
        (ctci.Entry(TERMS), TRADE),
        (ctci.Cancel("R0", "1000000001"), NAMED),
        (ctci.NoWas("R0", "1000000001", TERMS), f"{NAMED},{TRADE}"),
    ],
)
def test_a_message(text, known_as):
    report = TraceReport(ctci.encode_message(ctci.Message(text, 7, "CLRG", "NY01")))
    whole = f'{{"text":{{{known_as}}},"sequence":7,"originator":"CLRG","branch":"NY01"}}'
    assert report.reference == reference_for(whole.encode())


def test_a_blotters_row(tmp_path):
    [report] = blotter(tmp_path, {})
    assert report.reference == reference_for(
        b'{"action":"new","traded_on":"2026-03-02","trade":{"side":"S","reference":"R1",'
        b'"volume":"000010000000","symbol":"ACME.GB","price":"0099500000","cpid":"DLRX",'
        b'"rpid":"CLRG","seller_capacity":"P","execution_time":"092500"}}'
    )
