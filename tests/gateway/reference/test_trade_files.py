import gzip
from datetime import date
from decimal import Decimal

import pytest

from gateway.base.errors import GatewayError
from gateway.core.reference import CouponKind, Security
from gateway.reference.trade_files import is_trade_file

# CUSIP, description, coupon and publish date. The second CUSIP fails its check digit.
TRADES = [
    ("037833100", "OLD NAME", "4.000", "20260303"),
    ("594918105", "ZERO", "0.000", "20260303"),
    ("037833100", "WTR, SWR REV", "5.000", "20260303"),
    ("037833100", "FROM AN EARLIER DAY", "3.000", "20260302"),
]
DATED, MATURES = date(2020, 4, 1), date(2040, 4, 1)
EXPECTED = [
    Security("037833100", "WTR, SWR REV", DATED, Decimal(5), MATURES),
    Security("594918105", "ZERO", DATED, Decimal(0), MATURES, kind=CouponKind.ZERO),
]
REPLAY = "1=O,2=0,3=060000\r\n" + "".join(
    f"1=T,2={n},4={n},5=S,6=I,7={cusip},8={name},9=20200401,10={coupon},11=20400401,"
    f"14=20260302,15=101500,17=MM+,23={published},24=101501,25=1.10\r\n"
    for n, (cusip, name, coupon, published) in enumerate(TRADES, 1)
)
COMPREHENSIVE = "".join(
    f"{n},S,{cusip},{name},20200401,{coupon},20400401,,,20260302,101500,20260303,"
    f"5000.00,99.000,5.100,,,,{published},050000,1.10,,,\r\n"
    for n, (cusip, name, coupon, published) in enumerate(TRADES, 1)
)
HEADER = (
    "RTRS Control Number, Trade Type, CUSIP, Security Description, Dated Date, Coupon, "
    "Maturity Date, When Issued, Assumed Settlement Date, Trade Date, Time of Trade, "
    "Settlement Date, Par Traded, Dollar Price, Yield, Brokers Broker, Weighted Price, "
    "LOP or Takedown, Publish Date, Publish Time, Version, Unable to Verify Dollar Price, "
    "Alternative Trading System, Non-Transaction-Based Compensation\r\n"
)
FILES = {
    "replay": REPLAY,
    "replay without Open": "\ufeff\n" + REPLAY.partition("\n")[2],
    "comprehensive": COMPREHENSIVE,
    "with a header": HEADER + COMPREHENSIVE,
    "with titles": "sep=,\nTrades of 2 March\n\n" + HEADER + COMPREHENSIVE,
    "with trailing commas": COMPREHENSIVE.replace("\r\n", ",\r\n"),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FILES)
def test_the_latest_line_for_each_cusip_wins(read, path, name, pack):
    assert read(pack(FILES[name].encode())) == EXPECTED
    assert is_trade_file(path)


@pytest.mark.parametrize("others", ["", ",S" * 30])
def test_a_security_master_is_not_a_trade_file(read, path, others):
    assert read("cusip" + ",other" * 30 + f"\n037833100{others}\n") == [Security("037833100")]
    assert not is_trade_file(path)


def test_the_msrb_does_not_quote_so_a_quotation_mark_is_part_of_a_description(read):
    assert read(COMPREHENSIVE.replace("ZERO", '"A" BONDS'))[1].description == '"A" BONDS'


def swapped(one, other):
    return HEADER.replace(one, "?").replace(other, one).replace("?", other) + COMPREHENSIVE


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (REPLAY[:-40], "row 5: this is not a feed message"),
        (REPLAY.replace("10=4.000", "10=4000"), "row 2, column coupon"),
        (COMPREHENSIVE[:-40], "row 4: there are 14 cells"),
        (COMPREHENSIVE.replace("037833100", "37833100"), "row 1, column cusip.*into a number"),
        (swapped("Dated Date", "Maturity Date"), "row 1: the column 'Maturity Date' is not where"),
        (swapped("Trade Type", "CUSIP"), "row 1: the column 'CUSIP' is not where"),
        (HEADER.replace("RTRS Control Number,", ""), "row 1: the column 'Trade Type' is not where"),
    ],
    ids=["cut replay", "coupon", "cut comprehensive", "cusip", "dates", "first", "dropped"],
)
def test_damage_is_named(read, content, complaint):
    with pytest.raises(GatewayError, match=complaint):
        read(content)
