import random
from datetime import date

import pytest
from msgspec.structs import replace

from protocol.feed import FeedError, TransactionType, decode, encode
from protocol.feed.files import (
    Missing,
    ReplayChecker,
    comprehensive_name,
    decode_comprehensive,
    encode_comprehensive,
    replay_name,
)

# "File Retrieval API Sample Success (200 OK) Response Message", and its row by Appendix A.
LINE = (
    b"1=T,2=1,4=79F5C6EE8FCBCA1A,5=D,6=M,7=93974DUH9,8=WASHINGTON ST REF-SER R-2016B,9=20160216,"
    b"10=5.000,11=20290701,14=20160324,15=074059,16=20160330,17=21495000.00,18=122.630,19=2.385,"
    b"20=P,23=20160422,24=060003,25=1.10"
)
ROW = (
    b"79F5C6EE8FCBCA1A,D,93974DUH9,WASHINGTON ST REF-SER R-2016B,20160216,5.000,20290701,,,"
    b"20160324,074059,20160330,21495000.00,122.630,2.385,P,,,20160422,060003,1.10,,,\r\n"
)


def test_names():
    assert replay_name(date(2026, 3, 2)) == "replay.2026-03-02.log"
    assert comprehensive_name("T20", date(2026, 3, 2)) == "T20-02MAR2026.TXT"
    with pytest.raises(FeedError):
        comprehensive_name("T2", date(2026, 3, 2))


def test_a_row_is_the_message_without_its_type_and_sequence():
    trade = replace(decode(LINE), sequence=0, transaction_type=TransactionType.INSTRUCT)
    assert encode_comprehensive(decode(LINE)) == ROW
    assert decode_comprehensive(ROW) == trade


@pytest.mark.parametrize("description", ["WTR, SWR, GAS", '"A" BONDS', '12" MAIN'])
def test_a_description_is_free_text(description):
    trade = decode_comprehensive(
        ROW.replace(b"WASHINGTON ST REF-SER R-2016B", description.encode())
    )
    assert trade == replace(decode_comprehensive(ROW), description=description)


@pytest.mark.parametrize(("traded", "mask"), [(b"20121102", b"1MM+"), (b"20121105", b"MM+")])
def test_a_masked_par_keeps_the_threshold_of_its_time(traded, mask):
    line = LINE.replace(b"20160324", traded).replace(b"21495000.00", mask)
    assert decode(line).par is None
    assert encode(decode(line)) == line + b"\r\n"


def test_the_old_mask_is_not_taken_for_the_new_one():
    with pytest.raises(FeedError, match="cannot be '1MM"):
        decode(LINE.replace(b"21495000.00", b"1MM+"))


@pytest.mark.parametrize("description", [b"WTR", b"WTR, SWR, GAS"])
@pytest.mark.parametrize(
    ("published", "width"), [(b"20121031", 21), (b"20160422", 22), (b"20160801", 24)]
)
def test_a_row_has_the_columns_of_its_time(description, published, width):
    cells = ROW.rstrip().replace(b"20160422", published).split(b",")
    cells[3] = description
    assert decode_comprehensive(b",".join(cells[:width])) == decode_comprehensive(b",".join(cells))
    with pytest.raises(FeedError):
        decode_comprehensive(b",".join(cells[: width - 1]))


def test_the_checker_finds_each_missing_range_in_any_order():
    lines = [LINE.replace(b",2=1,", b",2=%d," % n) for n in (1, 2, 5, 7)] * 2
    random.Random(1).shuffle(lines)
    checker = ReplayChecker()
    assert sorted(filter(None, map(checker.feed, lines))) == [1, 2, 5, 7]
    assert checker.missing == [Missing(0, 0), Missing(3, 4), Missing(6, 6), Missing(8, None)]
    for line in (b"1=C,2=8,3=210000", b"1=O,2=0,3=060002", b"1=T,2=3,", b"1=T,2=4,", b"1=T,2=6,"):
        assert not checker.complete
        checker.feed(line)
    assert (checker.complete, checker.undecodable) == (True, [3, 4, 6])
    checker.feed(LINE.replace(b",2=1,", b",2=9,"))
    assert "after its Close" in checker.problem
