from datetime import date, time
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from rich.pretty import pretty_repr

from protocol.feed import (
    ErrorKind,
    ErrorMessage,
    FeedError,
    LineReader,
    LineTooLong,
    LoginRequest,
    SnapshotRequest,
    Trade,
    TradeType,
    TransactionType,
    decode,
    decode_request,
    encode,
)
from protocol.feed.memo import Memo
from tests.protocol.feed.test_examples import (
    FROM_SERVER,
    FROM_SUBSCRIBER,
    SOMEWHERE,
    SOMEWHERE_LINE,
)
from tests.support.fragments import read_in_fragments


def words(least, most):
    return st.text("ABCXYZ0189-/&%.+", min_size=least, max_size=most)


def amounts(digits, places, *, signed=False):
    most = 10 ** (digits + places) - 1
    units = st.integers(-most if signed else 0, most)
    return st.none() | units.map(lambda number: Decimal(number).scaleb(-places))


times = st.times().map(lambda value: value.replace(microsecond=0))
maybe_dates = st.none() | st.dates()
flags = ("when_issued", "weighted_price", "list_or_takedown", "price_unverified", "ats", "ntbc")
trades = st.builds(
    Trade,
    sequence=st.integers(1, 10**16 - 1),
    control_number=words(1, 16),
    trade_type=st.sampled_from(TradeType),
    transaction_type=st.sampled_from(TransactionType),
    cusip=words(9, 9),
    description=st.none() | st.lists(words(1, 11), min_size=1, max_size=10).map(" ".join),
    dated_date=maybe_dates,
    coupon=amounts(3, 3),
    maturity_date=maybe_dates,
    trade_date=st.dates(),
    trade_time=times,
    settlement_date=maybe_dates,
    par=amounts(10, 2),
    price=amounts(4, 3),
    yield_=amounts(3, 3, signed=True),
    brokers_broker=st.sampled_from([None, "S", "P"]),
    publish_date=st.dates(),
    publish_time=times,
    version=st.sampled_from(["1.10", "1.1", "1.3"]),
    unknown_tags=st.dictionaries(st.sampled_from([3, 29, 900]), words(1, 5)).map(
        lambda tags: tuple(sorted(tags.items()))
    ),
    **dict.fromkeys(flags, st.booleans()),
)


@given(trades, st.randoms(use_true_random=True))
def test_a_trade_round_trips_in_any_tag_order(trade, random):
    line = encode(trade)
    assert decode(line) == trade
    fields = line.rstrip().split(b",")
    tags = [int(field.partition(b"=")[0]) for field in fields]
    assert tags == sorted(tags)
    random.shuffle(fields)
    assert decode(b",".join(fields)) == trade


@given(words(1, 20), st.text("aZ201,= é€", min_size=1) | st.just("a,201=b,c= "))
def test_a_login_round_trips(user, password):
    assert decode_request(encode(LoginRequest(user, password))) == LoginRequest(user, password)


@st.composite
def mutated_lines(draw):
    line = bytearray(draw(st.sampled_from([*FROM_SERVER, *FROM_SUBSCRIBER])))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(line)))
        patch = st.binary(max_size=3) | st.sampled_from([b",", b"=", b".", b"-", b"9" * 5000])
        line[at : at + draw(st.integers(0, 6))] = draw(patch)
    return bytes(line)


@settings(max_examples=500)
@given(st.binary() | mutated_lines())
def test_any_bytes_give_a_message_or_a_feed_error(line):
    for read in (decode, decode_request):
        try:
            message = read(line)
        except FeedError as error:
            assert str(error).endswith(".")
        else:
            assert type(message).__module__ == "protocol.feed.messages"


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"when_issued": True}, b",12=Y,"),
        ({"assumed_settlement_date": date(2016, 4, 28), "settlement_date": None}, b",13=20160428,"),
        ({"par": None}, b",17=MM+,"),
        ({"yield_": Decimal("-0.25")}, b",19=-0.250,"),
        ({"yield_": Decimal("-0")}, b",19=0.000,"),
        ({"weighted_price": True}, b",21=Y,"),
        ({"list_or_takedown": True}, b",22=Y,"),
        ({"price_unverified": True}, b",26=Y\r"),
        ({"ats": True}, b",27=Y\r"),
        ({"ntbc": True}, b",28=Y\r"),
        ({"transaction_type": TransactionType.MSRB_MODIFY}, b",6=R,"),
    ],
)
def test_fields_that_no_example_shows_have_the_tags_of_appendix_a(change, field):
    trade = replace(SOMEWHERE, **change)
    assert field in encode(trade)
    assert decode(encode(trade)) == trade
    assert trade.par_masked == (b"MM+" in field)


@pytest.mark.parametrize(
    "change",
    [
        {"sequence": 0}, {"sequence": 10**16}, {"control_number": "1" * 17},
        {"control_number": "1,2"}, {"cusip": "411005TB"}, {"description": "A" * 121},
        {"trade_type": "X"}, {"price": Decimal("100.0001")}, {"price": Decimal(10_000)},
        {"price": Decimal(-1)}, {"price": 99.1}, {"par": Decimal("NaN")}, {"par": Decimal("sNaN")},
        {"par": Decimal(10**10)}, {"yield_": Decimal(-1000)}, {"brokers_broker": "Y"},
        {"trade_date": None}, {"trade_time": None}, {"version": "one"},
        {"assumed_settlement_date": date(2016, 4, 28)}, {"unknown_tags": ((12, "Y"),)},
        {"unknown_tags": ((29, "a\r\n1=C"),)},
    ],
    ids=str,
)  # fmt: skip
def test_a_value_that_does_not_fit_is_refused(change):
    with pytest.raises(FeedError):
        encode(replace(SOMEWHERE, **change))


def test_a_description_goes_out_as_plain_ascii():
    trade = replace(SOMEWHERE, description="DOÑA ANA,N M=GO\r\n")
    assert b",8=DONA ANA N M GO,9=" in encode(trade)


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        (b"CNTY REF", b"CNTY, CA, REF", {"description": "SOMEWHERE CNTY, CA, REF-SER A"}),
        (b"SOMEWHERE", b"DO\xd1A", {"description": "DOÑA CNTY REF-SER A"}),
        (b"18=120.569", b"18=", {"price": None}),
        (b"17=6155000.00", b"17=6155000", {}),
        (b",14=", b",12=N, 14=", {}),
        (b"25=1.10", b"25=1.3,29=new", {"version": "1.3", "unknown_tags": ((29, "new"),)}),
    ],
)
def test_the_reader_is_generous(old, new, change):
    assert decode(SOMEWHERE_LINE.replace(old, new)) == replace(SOMEWHERE, **change)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"120.569", b"120,569"), (b"120.569", b"1e2"), (b"120.569", b"1.2.3"),
        (b"120.569", b"MM+"), (b"20160412", b"20160231"), (b"084739", b"246000"),
        (b"5=D", b"5=Z"), (b",19=", b",18="), (b",17=6155000.00", b""), (b",23=", b",21=?,23="),
    ],
)  # fmt: skip
def test_the_reader_never_guesses_a_value(old, new):
    with pytest.raises(FeedError) as caught:
        decode(SOMEWHERE_LINE.replace(old, new))
    assert caught.value.sequence == 31


def test_an_unknown_error_is_still_an_error():
    assert decode(b"1=E,3=073000,500=LOCKED, CALL US") == ErrorMessage(
        time(7, 30), ErrorKind.UNKNOWN, "LOCKED, CALL US"
    )
    assert decode(b"1=L,500=AUTHENTICATION FAILED").kind is ErrorKind.AUTHENTICATION_FAILED


def test_a_backward_range_is_for_the_server_to_refuse():
    assert decode_request(b"1=S,300=9,301=0") == SnapshotRequest(9, 0)


def test_a_password_is_never_shown():
    login = LoginRequest("jdoe", "hunter2")
    assert "hunter2" not in f"{login} {login!r} {pretty_repr(login)}"
    for attempt in (
        lambda: encode(LoginRequest("jdoe", "hunter2\r\n")),
        lambda: decode_request(b"1=L,201=hunter2,200=jdoe"),
        lambda: decode_request(b"1=L,200=jdoe,hunter2\xff"),
        lambda: decode_request(b"1=hunter2"),
    ):
        with pytest.raises(FeedError) as caught:
            attempt()
        assert "hunter2" not in repr((caught.value, caught.value.__context__))


def test_a_long_line_is_reported_once_as_soon_as_it_passes_the_bound():
    reader = LineReader(4)
    assert reader.feed(b"abcd\r") == []
    assert reader.feed(b"\nabcde") == [b"abcd", LineTooLong(4)]
    assert reader.feed(b"x" * 100) == []
    assert reader.feed(b"x\r\nok\n") == [b"ok"]


@given(st.lists(st.sampled_from([b"a", b"bcd", b"\r", b"\n", b"\r\n"]), max_size=30).map(b"".join))
def test_lines_do_not_depend_on_how_the_bytes_are_cut(data):
    lines = [line.removesuffix(b"\r") for line in data.split(b"\n")]
    expected = [line if len(line) <= 4 else LineTooLong(4) for line in lines]
    assert read_in_fragments(lambda: LineReader(4), data + b"\n") == expected


def test_a_memo_stays_within_its_bound():
    memo = Memo(str, max_entries=10)
    assert [memo[number] for number in range(95)] == [str(number) for number in range(95)]
    assert len(memo) <= 10
