"""What the reader tolerates, what it keeps and what it refuses."""

from codecs import BOM_UTF8

import msgspec
import pytest

from protocol.iso15022 import (
    MessageError,
    MessageReader,
    Unknown,
    decode_mt515,
    encode_mt515,
    find_reference,
    split_password,
)
from tests.support.fragments import read_in_fragments
from tests.support.reports import INSTRUCT, PASSWORD

HEADER, BODY = INSTRUCT.split(b"\r\n", 1)
FOUR_LINES = b"s3cret-1563\r\n1563\r\n515/000/GSCC\r\nNSCCREGO\r\n" + BODY
SECOND = INSTRUCT.replace(b"0001", b"0002")
TPRO = b":70E::TPRO//GSCC/DEST02"


def edited(old, new):
    assert old in INSTRUCT
    return INSTRUCT.replace(old, new, 1)


def line_number(text, data=INSTRUCT):
    return data.split(b"\r\n").index(text) + 1


VARIATIONS = {
    "LF": INSTRUCT.replace(b"\r\n", b"\n"),
    "trailing blanks": INSTRUCT.replace(b"\r\n", b"   \r\n") + b"  ",
    "no terminator": INSTRUCT.removesuffix(b"\r\n-"),
    "no terminator, but a line end": INSTRUCT.removesuffix(b"-"),
    "line end after the terminator": INSTRUCT + b"\r\n",
    "byte-order mark": BOM_UTF8 + INSTRUCT,
    "header on four lines": FOUR_LINES,
    "padded header on four lines": b"s3cret-1563 \n1563    \n515/000/GSCC\nNSCCREGO\n" + BODY,
    "blank lines": b"\r\n" + INSTRUCT.replace(b"\r\n", b"\r\n\r\n"),
    "all at once": BOM_UTF8 + FOUR_LINES.replace(b"\r\n", b" \n").removesuffix(b"-"),
    "narrative broken at a slash": edited(b"GSCC/DEST02", b"GSCC\r\n/DEST02"),
    "narrative broken anywhere": edited(b"GSCC/DEST02", b"GSCC/DE\r\nST02"),
    "doubled slash": edited(b"GSCC/DEST02", b"GSCC//DEST02"),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_is_the_same_report_with_the_same_password(name):
    reader = MessageReader()
    (message,) = reader.feed(VARIATIONS[name]) + reader.close()
    for data in (VARIATIONS[name], message):
        password, blanked = split_password(data)
        assert password == PASSWORD.encode()
        assert decode_mt515(data) == decode_mt515(blanked) == decode_mt515(INSTRUCT)
        assert find_reference(data) == "MSG0001"


def test_the_specifications_correspondents_need_no_slash_between_them():
    seller = decode_mt515(edited(b"CORRABCD", b"CORRATGNCOCOAABB")).party("SELL")
    assert (seller.dealer, seller.correspondent_of_correspondent) == ("ATGN", "AABB")


def test_a_malformed_value_is_left_as_text():
    assert decode_mt515(edited(b"99,5", b"99.5")).price == "99.5"


def test_unknown_fields_blocks_and_subqualifiers_are_kept_and_written_back():
    data = edited(TPRO, TPRO + b"/IATMEX\r\n:99Z::NEWF//1\r\nMORE").replace(
        b":16S:GENL", b":16R:NEW\r\n:23G:CANC\r\n:16S:NEW\r\n:16S:GENL"
    )
    report = decode_mt515(data)
    assert report.function == "NEWM"
    assert report.unknown == (
        Unknown("GENL", "16R:NEW"),
        Unknown("GENL", "23G:CANC"),
        Unknown("GENL", "16S:NEW"),
        Unknown("CONFDET/70E::TPRO", "IATMEX"),
        Unknown("CONFDET", "99Z::NEWF//1\nMORE"),
    )
    assert encode_mt515(report, PASSWORD) == data


@pytest.mark.parametrize(
    ("known", "unknown"), [(b":22F::TRCA//AGEN", b"\r\n:99Z::NEWF//1"), (b"CORRABCD", b"/NEWS1")]
)
def test_what_is_unknown_in_a_party_alone_is_written_back(known, unknown):
    data = edited(known, known + unknown)
    report = decode_mt515(data)
    assert (report.unknown, len(report.party("SELL").unknown)) == ((), 1)
    assert encode_mt515(report, PASSWORD) == data


def nested(depth):
    blocks = b":16R:DEEP\r\n" * depth + b":16S:DEEP\r\n" * depth
    return INSTRUCT.removesuffix(b"-") + blocks + b"-"


def test_blocks_nest_eight_deep_unless_told_otherwise():
    assert len(decode_mt515(nested(8)).unknown) == 16
    assert len(decode_mt515(nested(9), max_depth=9).unknown) == 18
    for depth in (9, 5000):
        with pytest.raises(MessageError, match="more than 8 deep") as caught:
            decode_mt515(nested(depth))
        assert caught.value.line == line_number(b"-") + 8


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        (b"", 1, "header"),
        (BODY, 1, "header"),
        (edited(b"1563    515", b"1563 515"), 1, "header"),
        (HEADER, 2, "no fields"),
        (edited(b"MSG0001", b"MSG\xc3\xa9"), 3, "not printable ASCII"),
        (edited(b"MSG0001", b"MSG0001\t"), 3, "tab"),
        (INSTRUCT.replace(b"\r\n", b"\r"), 1, "CR alone"),
        (INSTRUCT.decode().encode("utf-16"), 1, "UTF-16"),
        (edited(b"MSG0001", b"M" * 17), 3, "at most 16"),
        (edited(b":23G:NEWM", b":23G:NEWM\r\n:23G:CANC"), 5, "twice"),
        (edited(b":23G:NEWM", b":23G:NEWM\r\nSTRAY"), 4, "no field tag"),
        (edited(b":23G:NEWM", b":23G:NEWM\r\n:19A::EXEC//USD1,"), 5, "belongs in block AMT"),
        (edited(b":23G:NEWM", b":23G:NEWM\r\n:16R:AMT"), 5, "out of place"),
        (edited(b":16S:LINK\r\n", b""), 9, "block LINK is open"),
        (edited(TPRO, TPRO + b"/SPXRM000/SPXRM900"), line_number(TPRO), "SPXR appears twice"),
        (INSTRUCT[: INSTRUCT.index(b"9,5")], 14, "ends inside block CONFDET"),
        (INSTRUCT + b"\r\n" + SECOND, line_number(b"-"), "follows the terminator"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_fault_is_named_with_its_line(data, line, cause):
    with pytest.raises(MessageError, match=cause) as caught:
        decode_mt515(data)
    assert caught.value.line == line


def test_a_message_that_is_cut_anywhere_is_refused_unless_it_lost_nothing_of_the_trade():
    whole = decode_mt515(INSTRUCT)
    for length in range(len(INSTRUCT)):
        cut = INSTRUCT[:length]
        if cut.rstrip().endswith((b":16S:SETDET", b":16S:OTHRPRTY")):
            assert msgspec.structs.replace(decode_mt515(cut), originator=whole.originator) == whole
        else:
            with pytest.raises(MessageError):
                decode_mt515(cut)


def test_with_its_terminator_a_message_needs_no_optional_block():
    report = decode_mt515(INSTRUCT[: INSTRUCT.index(b":16R:SETDET")] + b"-")
    assert (report.price, report.commission) == ("99,5", None)


def read_all(data, **options):
    reader = MessageReader(**options)
    return reader.feed(data) + reader.close()


def test_a_continuation_that_starts_with_a_dash_is_kept():
    first, second = read_all(edited(TPRO, TPRO + b"/RCTLAB\r\n-CD") + b"\r\n" + SECOND)
    assert decode_mt515(first).reversed_reference == "AB-CD"
    assert second == SECOND


@pytest.mark.parametrize("continuation", [b":CD", b"-"])
def test_a_continuation_that_cannot_be_kept_is_refused_and_spares_the_next_message(continuation):
    data = edited(TPRO, TPRO + b"/RCTLAB\r\n" + continuation)
    with pytest.raises(MessageError) as caught:
        decode_mt515(data)
    assert caught.value.line == line_number(TPRO) + 1
    *pieces, second = read_all(data + b"\r\n" + SECOND)
    assert second == SECOND
    for piece in pieces:
        with pytest.raises(MessageError):
            decode_mt515(piece)


@pytest.mark.parametrize(
    "data",
    [
        INSTRUCT + b"\r\n" + SECOND,
        INSTRUCT + SECOND,
        INSTRUCT + b" \n\n\n" + SECOND,
        INSTRUCT.removesuffix(b"-") + SECOND,
        FOUR_LINES + b"\r\n" + FOUR_LINES.replace(b"0001", b"0002"),
        BOM_UTF8 + INSTRUCT + BOM_UTF8 + SECOND,
        BOM_UTF8 + INSTRUCT.removesuffix(b"-") + BOM_UTF8 + SECOND,
        BOM_UTF8 + b"\r\n" + INSTRUCT + b"\r\n" + SECOND,
    ],
    ids=range(8),
)
def test_a_stream_is_cut_into_its_messages_in_any_fragments(data):
    messages = read_in_fragments(MessageReader, data + b"\r\n")
    assert messages == read_all(data)
    assert list(map(decode_mt515, messages)) == [decode_mt515(INSTRUCT), decode_mt515(SECOND)]


@pytest.mark.parametrize("padding", [b"X", b"X" * 100_000], ids=["by a byte", "by far"])
def test_a_message_that_is_too_long_is_an_error_in_its_place(padding):
    data = b"\r\n".join([INSTRUCT, edited(b"DEST02", b"DEST02" + padding), SECOND])
    first, error, second = read_all(data, max_bytes=len(INSTRUCT))
    assert (first, second) == (INSTRUCT, SECOND)
    assert isinstance(error, MessageError)


def test_a_reference_is_found_in_a_broken_message_but_never_half_of_one():
    assert find_reference(b"junk:20C::SEME//MSG0001\r\njunk") == "MSG0001"
    assert find_reference(b":20C::SEME//MSG00") is None
    assert find_reference(b":20C::SEME//" + b"M" * 17 + b"\r\n") is None


def test_what_is_unknown_is_not_copied_for_each_addition():
    """That would take minutes here."""
    report = decode_mt515(edited(TPRO, TPRO + b"/A" * 300_000))
    assert report.unknown == (Unknown("CONFDET/70E::TPRO", "A"),) * 300_000


def test_a_message_of_no_fields_is_not_written_since_it_could_not_be_read():
    empty = decode_mt515(INSTRUCT.partition(b"\r\n")[0] + b"\r\n:16R:GENL\r\n:16S:GENL\r\n-")
    with pytest.raises(MessageError, match="at least one field"):
        encode_mt515(empty, PASSWORD)
