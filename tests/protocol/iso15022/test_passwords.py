from codecs import BOM_UTF8

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.iso15022 import decode_mt515, split_password
from protocol.iso15022.envelope import unwrap
from tests.support.reports import INSTRUCT

SECRET = b"qzjwkvxyqzjw"  # of letters that are nowhere else in the message
BODY = INSTRUCT.split(b"\r\n", 1)[1]
MESSAGE = SECRET + INSTRUCT[12:]

HEADERS = {
    "plain": SECRET + b"1563    515/000/GSCCNSCCREGO",
    "short password": b"qzj         1563    515/000/GSCCNSCCREGO",
    "unpadded": b"qzj 1563 515/000/GSCC NSCCREGO",
    "run together": SECRET + b"1563515/000/GSCCNSCCREGO",
    "too long": SECRET + b"qzjw 1563 515/000/GSCCNSCCREGO",
    "indented": b"      " + SECRET + b" 1563 515/000/GSCCNSCCREGO",
    "tabs": SECRET + b"\t1563\t515/000/GSCC\tNSCCREGO",
    "no sender": SECRET + b"515/000/GSCCNSCCREGO",
    "no type": SECRET + b"1563    NSCCREGO",
    "no type, indented": b"   " + SECRET + b" 1563",
    "mangled type": SECRET + b"1563    515-000-gsccNSCCREGO",
    "alone": SECRET,
    "marked": BOM_UTF8 + SECRET + b"1563    515/000/GSCCNSCCREGO",
    "marked, no type": BOM_UTF8 + SECRET,
    "two lines": SECRET + b"\r\n1563    515/000/GSCCNSCCREGO",
    "three lines": SECRET + b"\r\n515/000/GSCC\r\nNSCCREGO",
    "four lines": SECRET + b"\r\n1563\r\n515/000/GSCC\r\nNSCCREGO",
    "four lines, indented": b" " + SECRET + b"\r\n 1563\r\n 515/000/GSCC\r\n NSCCREGO",
}
BEFORE = [b"", b"\r\n", MESSAGE, MESSAGE + b"\r\n"]


def check(data):
    blanked = split_password(data)[1]
    assert not set(SECRET) & set(blanked), data
    assert all(new in (old, 32) for old, new in zip(data, blanked, strict=True))
    assert blanked.count(b"\n") == data.count(b"\n")
    return blanked


def test_only_the_password_of_a_good_message_is_blanked():
    assert split_password(MESSAGE) == (SECRET, b" " * 12 + MESSAGE[12:])


@pytest.mark.parametrize("shape", HEADERS)
def test_no_password_survives_in_a_first_or_a_second_header(shape):
    for before in BEFORE:
        assert check(before + HEADERS[shape] + b"\r\n" + BODY).endswith(BODY)


@pytest.mark.parametrize("shape", ["plain", "unpadded", "four lines"])
def test_no_password_survives_in_a_header_that_is_cut_short(shape):
    for before in BEFORE:
        for length in range(len(HEADERS[shape])):
            check(before + HEADERS[shape][:length])


def test_no_password_survives_behind_a_message_that_is_cut_short():
    for length in range(len(MESSAGE)):
        check(MESSAGE[:length] + MESSAGE)


def test_no_password_survives_in_another_encoding_or_with_other_line_ends():
    check(MESSAGE.decode().encode("utf-16"))
    check((MESSAGE + b"\r" + MESSAGE).replace(b"\r\n", b"\r"))
    assert split_password(MESSAGE.decode().encode("cp037"))[1].startswith(b" " * 12)


def test_a_blanked_message_has_no_password_and_is_not_harmed_again():
    for shape in ("plain", "four lines"):
        blanked = check(HEADERS[shape] + b"\r\n" + BODY)
        assert split_password(blanked) == (b"", blanked)


def test_a_narrative_line_that_starts_with_a_dash_is_not_taken_for_a_header():
    data = MESSAGE.replace(b"DEST02", b"DEST02/RCTLA\r\n-B/SPXRM900")
    assert decode_mt515(check(data)) == decode_mt515(data)


def test_nothing_that_is_decoded_shows_the_password():
    assert SECRET.decode() not in repr(decode_mt515(MESSAGE)) + repr(unwrap(MESSAGE))


@given(st.lists(st.binary(max_size=8) | st.sampled_from([b"\n", b"-", b":", b"515/000/GSCC"])))
def test_any_bytes_can_be_split_and_keep_their_length(pieces):
    data = b"".join(pieces)
    assert len(split_password(data)[1]) == len(data)
