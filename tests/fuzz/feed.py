"""The feed's framing and lines, comprehensive rows and the web API's pages."""

from msgspec.structs import replace

from protocol.feed import (
    FeedError,
    LineReader,
    LineTooLong,
    Trade,
    decode,
    decode_request,
    encode,
)
from protocol.feed.files import ReplayChecker, decode_comprehensive, encode_comprehensive
from protocol.feed.web import Page, decode_page, encode_failure, encode_page
from tests.fuzz.inputs import attempt, fragments
from tests.protocol.feed.test_examples import FROM_SERVER, FROM_SUBSCRIBER, SOMEWHERE, WASHINGTON

SEPARATOR = b","
_MAX_LINE_BYTES = 300


def seeds():
    rare = b",12=Y,13=20160412,20=S,21=Y,22=Y,23=20160414,24=060007,25=1.10,26=Y,27=Y,28=Y,99=NEW"
    return [
        *(line + b"\r\n" for line in [*FROM_SERVER, *FROM_SUBSCRIBER]),
        b"1=T,2=1,4=A,5=P,6=R,7=411005TB4,14=20160407,15=084739,17=MM+,19=-0.5" + rare,
        b"1=O,2=0,3=060000\r\n" + encode(replace(SOMEWHERE, sequence=1)) + b"1=C,2=2,3=210000\n",
        encode_comprehensive(WASHINGTON),
        encode_page(Page([(0, b"1=O,2=0,3=060000")], True, 500, 5)),
        encode_failure(429),
    ]


def check(data):
    lines = LineReader(_MAX_LINE_BYTES).feed(data)
    reader = LineReader(_MAX_LINE_BYTES)
    assert [line for piece in fragments(data) for line in reader.feed(piece)] == lines
    ended = [line.removesuffix(b"\r") for line in data.split(b"\n")[:-1]]
    assert lines[: len(ended)] == [
        line if len(line) <= _MAX_LINE_BYTES else LineTooLong(_MAX_LINE_BYTES) for line in ended
    ]

    checker, numbers = ReplayChecker(), set()
    for line in data.split(b"\n"):
        _check_line(line)
        if (number := checker.feed(line)) is not None:
            assert number not in numbers
            numbers.add(number)
    if checker.complete:
        assert len(numbers) == checker.close + 1 == max(numbers) + 1

    if page := attempt(FeedError, decode_page, data):
        assert not any(b"\n" in line for _, line in page.records)
        again = decode_page(encode_page(page))
        assert [number for number, _ in again.records] == [number for number, _ in page.records]


def _check_line(line):
    message = attempt(FeedError, decode, line)
    if line.startswith(b"1=T,"):  # a leading blank turns the quick reader away
        assert attempt(FeedError, decode, b" " + line) == message
    if message and (written := attempt(FeedError, encode, message)):
        assert written.count(b"\n") == 1
        assert _less_description(decode(written)) == _less_description(message)
    request = attempt(FeedError, decode_request, line)
    if request and (written := attempt(FeedError, encode, request)):
        assert decode_request(written) == request
    row = attempt(FeedError, decode_comprehensive, line)
    if row and (written := attempt(FeedError, encode_comprehensive, row)):
        assert _less_description(decode_comprehensive(written)) == _less_description(row)


def _less_description(message):
    """The writer makes a description plain."""
    return replace(message, description=None) if type(message) is Trade else message
