import pytest

from gateway.core.inputs import Report
from gateway.engine.payloads import make_report
from protocol.iso15022 import find_reference
from tests.support.reports import INSTRUCT, PASSWORD

SECRET = PASSWORD.encode()
BLANKED = b" " * 12 + INSTRUCT[12:]


def made(payload, password=SECRET, limit=16_384):
    return make_report("1563", password, payload, limit)


def test_the_password_is_checked_and_blanked():
    assert made(INSTRUCT) == Report("1563", BLANKED, password_matches=True)


@pytest.mark.parametrize("given", [b"", b"s3cret-156", b"s3cret-15633", b"S3CRET-1563"])
def test_any_other_password_is_wrong_and_is_blanked_too(given):
    assert made(given.ljust(12) + INSTRUCT[12:]) == Report("1563", BLANKED, password_matches=False)


def test_a_good_report_is_not_altered_where_its_text_is_also_the_password():
    assert made(b"10000".ljust(12) + INSTRUCT[12:], b"10000") == Report("1563", BLANKED, True)


@pytest.mark.parametrize(
    "payload",
    [
        b'{"user": "1563", "password": "s3cret-1563"}',
        INSTRUCT.replace(b":23G:", b"s3cret-1563:23G:"),
        b"    s3cret-1563 1563" + INSTRUCT[20:],  # it parses, with half a password as its sender
        BLANKED.replace(b"XREF0001", SECRET),
    ],
    ids=range(4),
)
def test_a_misplaced_password_is_blanked_wherever_it_is(payload):
    kept = made(payload).payload
    assert len(kept) == len(payload)
    assert b"s3c" not in kept
    assert b"et-1" not in kept
    assert b" 563" not in kept


def test_only_the_start_of_an_oversize_payload_is_kept():
    assert not made(INSTRUCT, limit=len(INSTRUCT)).oversize
    report = made(INSTRUCT[:505] + SECRET + b"X" * 20_000)
    assert report.oversize
    assert len(report.payload) == 512
    assert b"s3c" not in report.payload
    assert find_reference(report.payload) == "MSG0001"
