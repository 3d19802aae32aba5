"""Every example message of the subscription specification, version 6.4."""

from datetime import date, time
from decimal import Decimal

import pytest
from msgspec.structs import replace

from protocol.feed import (
    Close,
    ErrorKind,
    ErrorMessage,
    FeedError,
    Heartbeat,
    LineReader,
    LoginAccepted,
    LoginRequest,
    Open,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    TradeType,
    TransactionType,
    decode,
    decode_request,
    encode,
)
from tests.support.fragments import read_in_fragments

SOMEWHERE_LINE = (
    b"1=T,2=31,4=8338F97ECB951A9A,5=D,6=M,7=411005TB4,8=SOMEWHERE CNTY REF-SER A,9=20140901,"
    b"10=5.000,11=20331001,14=20160407,15=084739,16=20160412,17=6155000.00,18=120.569,19=2.311,"
    b"23=20160414,24=060007,25=1.10"
)
SOMEWHERE = Trade(
    sequence=31,
    control_number="8338F97ECB951A9A",
    trade_type=TradeType.INTER_DEALER,
    transaction_type=TransactionType.MODIFY,
    cusip="411005TB4",
    description="SOMEWHERE CNTY REF-SER A",
    dated_date=date(2014, 9, 1),
    coupon=Decimal(5),
    maturity_date=date(2033, 10, 1),
    trade_date=date(2016, 4, 7),
    trade_time=time(8, 47, 39),
    settlement_date=date(2016, 4, 12),
    par=Decimal(6_155_000),
    price=Decimal("120.569"),
    yield_=Decimal("2.311"),
    publish_date=date(2016, 4, 14),
    publish_time=time(6, 0, 7),
    version="1.10",
)
WASHINGTON = replace(
    SOMEWHERE,
    sequence=7000,
    control_number="79F5C6EE8FCBCA1A",
    cusip="93974DUH9",
    description="WASHINGTON ST REF-SER R-2016B",
    dated_date=date(2016, 2, 16),
    maturity_date=date(2029, 7, 1),
    trade_date=date(2016, 3, 24),
    trade_time=time(7, 40, 59),
    settlement_date=date(2016, 3, 30),
    par=Decimal(21_495_000),
    price=Decimal("122.630"),
    yield_=Decimal("2.385"),
    brokers_broker="P",
    publish_date=date(2016, 4, 1),
    publish_time=time(6, 0, 3),
)
WASHINGTON_TERMS = b"5=D,6=M,7=93974DUH9,8=WASHINGTON ST REF-SER R-2016B,9=20160216,10=5.000,"

FROM_SERVER = {
    SOMEWHERE_LINE: SOMEWHERE,
    b"1=T,2=7000,4=79F5C6EE8FCBCA1A," + WASHINGTON_TERMS + b"11=20290701,14=20160324,15=074059,"
    b"16=20160330,17=21495000.00,18=122.630,19=2.385,20=P,23=20160401,24=060003,"
    b"25=1.10": WASHINGTON,
    b"1=T,2=1,4=79F5C6EE8FCBCA1A," + WASHINGTON_TERMS + b"11=20290701,14=20160324,15=074059,"
    b"16=20160330,17=21495000.00,18=122.630,19=2.385,20=P,23=20160422,24=060003,25=1.10": replace(
        WASHINGTON, sequence=1, publish_date=date(2016, 4, 22)
    ),
    b"1=T,2=2,4=A66CBFDF0ADB974C," + WASHINGTON_TERMS + b"11=20290701,14=20160324,15=074840,"
    b"16=20160330,17=21495000.00,18=122.680,19=2.380,20=S,23=20160422,24=060003,25=1.10": replace(
        WASHINGTON,
        sequence=2,
        control_number="A66CBFDF0ADB974C",
        trade_time=time(7, 48, 40),
        price=Decimal("122.68"),
        yield_=Decimal("2.38"),
        brokers_broker="S",
        publish_date=date(2016, 4, 22),
    ),
    b"1=T,2=1,4=D0ACD8508107B190,5=S,6=M,7=658256Z47,8=NORTH CAROLINA ST REF-SER A,9=20160309,"
    b"10=5.000,11=20250601,14=20160407,15=064839,16=20160412,17=10000000.00,18=129.776,19=1.500,"
    b"23=20160414,24=060007,25=1.10": replace(
        SOMEWHERE,
        sequence=1,
        control_number="D0ACD8508107B190",
        trade_type=TradeType.SALE,
        cusip="658256Z47",
        description="NORTH CAROLINA ST REF-SER A",
        dated_date=date(2016, 3, 9),
        maturity_date=date(2025, 6, 1),
        trade_time=time(6, 48, 39),
        par=Decimal(10_000_000),
        price=Decimal("129.776"),
        yield_=Decimal("1.5"),
    ),
    b"1=T,2=2,4=0251B4F9FF7D0FA2,5=S,6=M,7=548351AE5,8=LOWER NECHES VALLEY AUTH TEX VAR-REF-"
    b"EXXONMOBIL PROJ,9=20120517,10=0.220,11=20460501,14=20160407,15=075443,16=20160407,"
    b"17=6300000.00,18=100.000,19=0.000,23=20160414,24=060007,25=1.10": replace(
        SOMEWHERE,
        sequence=2,
        control_number="0251B4F9FF7D0FA2",
        trade_type=TradeType.SALE,
        cusip="548351AE5",
        description="LOWER NECHES VALLEY AUTH TEX VAR-REF-EXXONMOBIL PROJ",
        dated_date=date(2012, 5, 17),
        coupon=Decimal("0.22"),
        maturity_date=date(2046, 5, 1),
        trade_time=time(7, 54, 43),
        settlement_date=date(2016, 4, 7),
        par=Decimal(6_300_000),
        price=Decimal(100),
        yield_=Decimal(0),
    ),
    b"1=T,2=1,4=2015111600000100,5=S,6=I,7=346136D12,9=20131121,10=5.000,11=20431101,14=20151116,"
    b"15=074500,16=20151118,17=10000.00,18=103.935,19=4.338,23=20161128,24=120937,25=1.1": Trade(
        sequence=1,
        control_number="2015111600000100",
        trade_type=TradeType.SALE,
        transaction_type=TransactionType.INSTRUCT,
        cusip="346136D12",
        dated_date=date(2013, 11, 21),
        coupon=Decimal(5),
        maturity_date=date(2043, 11, 1),
        trade_date=date(2015, 11, 16),
        trade_time=time(7, 45),
        settlement_date=date(2015, 11, 18),
        par=Decimal(10_000),
        price=Decimal("103.935"),
        yield_=Decimal("4.338"),
        publish_date=date(2016, 11, 28),
        publish_time=time(12, 9, 37),
        version="1.1",
    ),
    b"1=O,2=0,3=060000": Open(0, time(6)),
    b"1=O,2=0,3=060002": Open(0, time(6, 0, 2)),
    b"1=O,2=0,3=060004": Open(0, time(6, 0, 4)),
    b"1=C,2=2,3=210000": Close(2, time(21)),
    b"1=C,2=40489,3=210000": Close(40489, time(21)),
    b"1=C,2=41000,3=210000": Close(41000, time(21)),
    b"1=C,2=43560,3=210000": Close(43560, time(21)),
    b"1=H,3=095325": Heartbeat(time(9, 53, 25)),
    b"1=L,3=060000,500=AUTHENTICATION SUCCESSFUL": LoginAccepted(time(6)),
    b"1=S,3=130000,600=BEGIN SNAPSHOT": SnapshotBegin(time(13)),
    b"1=S,3=130000,600=END SNAPSHOT,601=7010,602=1": SnapshotEnd(time(13), 7010, True),
    b"1=E,3=073000,500=AUTHENTICATION FAILED": ErrorMessage(
        time(7, 30), ErrorKind.AUTHENTICATION_FAILED
    ),
    b"1=E,3=073000,500=SYSTEM ERROR": ErrorMessage(time(7, 30), ErrorKind.SYSTEM_ERROR),
    b"1=E,3=073000,500=NOT AUTHENTICATED": ErrorMessage(time(7, 30), ErrorKind.NOT_AUTHENTICATED),
    b"1=E,3=073000,500=REQUEST FREQUENCY VIOLATION": ErrorMessage(
        time(7, 30), ErrorKind.FREQUENCY_VIOLATION
    ),
    b"1=E,3=104232,600=INVALID SEQUENCE NUMBER": ErrorMessage(
        time(10, 42, 32), ErrorKind.INVALID_SEQUENCE
    ),
    b"1=E,3=130000,700=INVALID REQUEST": ErrorMessage(time(13), ErrorKind.INVALID_REQUEST),
    b"1=X,3=095325,500=DATA CENTER NOT ACTIVE": ErrorMessage(time(9, 53, 25), ErrorKind.NOT_ACTIVE),
}
FROM_SUBSCRIBER = {
    b"1=L,200=jdoe,201=12345678": LoginRequest("jdoe", "12345678"),
    b"1=L,200=username,201=password": LoginRequest("username", "password"),
    b"1=S,300=7000,301=7010": SnapshotRequest(7000, 7010),
}


@pytest.mark.parametrize(
    ("read", "examples"), [(decode, FROM_SERVER), (decode_request, FROM_SUBSCRIBER)]
)
def test_examples_are_read_and_written(read, examples):
    for line, message in examples.items():
        assert read(line) == read(line + b"\r\n") == read(line + b"\n") == message
        assert encode(message) == line + b"\r\n"
    stream = b"".join(line + b"\r\n" for line in examples)
    assert [read(line) for line in read_in_fragments(LineReader, stream)] == [*examples.values()]


def test_the_abbreviated_trade_is_incomplete():
    with pytest.raises(FeedError, match="incomplete: it lacks tag 6, 7, 14, 15, 17, 23") as caught:
        decode(b"1=T,2=1976323,3=093001,4=123,5=D")
    assert caught.value.sequence == 1976323
