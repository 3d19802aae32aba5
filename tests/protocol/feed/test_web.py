"""The web API's bodies, against the specification's samples."""

import json
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.feed import FeedError
from protocol.feed.web import Declined, Page, decode_page, encode_failure, encode_page

OPEN = b"1=O,2=0,3=060004"
TRADE = (
    b"1=T,2=1,4=D0ACD8508107B190,5=S,6=M,7=658256Z47,8=NORTH CAROLINA ST REF-SER A,9=20160309,"
    b"10=5.000,11=20250601,14=20160407,15=064839,16=20160412,17=10000000.00,18=129.776,19=1.500,"
    b"23=20160414,24=060007,25=1.10"
)
SAMPLE = (
    b'{"ResponseStatusCode":200,"ResponseMessage":"OK","Subscription":{"RecordCount":2,'
    b'"MoreRecordsAvailable":false,"MaxBatchSize":500,"RequestFrequencyIntervalSeconds":5,'
    b'"Records":[{"SequenceId":0,"Message":"%s"},{"SequenceId":1,"Message":"%s"}]}}'
) % (OPEN, TRADE)
PAGE = Page([(0, OPEN), (1, TRADE)], False, 500, 5.0)


def test_the_sample_both_ways():
    assert encode_page(PAGE) == SAMPLE
    assert decode_page(SAMPLE) == PAGE


def test_an_empty_page_and_a_fractional_interval_survive():
    page = Page([], True, 7, 0.25)
    assert decode_page(encode_page(page)) == page


@pytest.mark.parametrize(
    ("status", "text"), [(401, b"Authentication Failed"), (429, b"Request frequency violation")]
)
def test_failures_are_written_as_in_the_samples(status, text):
    sample = b'{"ResponseStatusCode":%d,"ResponseMessage":"%s","Subscription":null}'
    assert encode_failure(status) == sample % (status, text)


@pytest.mark.parametrize("status", [200, 418])
def test_only_listed_failures_are_written(status):
    with pytest.raises(FeedError):
        encode_failure(status)


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b'{"ResponseStatusCode":430,"ResponseMessage":"x","Subscription":null}', 430),
        (
            b'{"ResponseStatusCode":400,"ResponseMessage":"Request is not parse-able or bad '
            b'request.,"Subscription":null}',
            400,
        ),
        (b'{"Error":"Not Found - StatusCode: 404, ReasonPhrase: \'Not Found\'"}', 404),
        (SAMPLE.replace(b":200", b":500"), 500),
    ],
)
def test_a_refusal_gives_its_status(body, status):
    with pytest.raises(Declined) as caught:
        decode_page(body)
    assert caught.value.status == status


@pytest.mark.parametrize(
    "body",
    [
        b"\xef\xbb\xbf" + SAMPLE,
        json.dumps(json.loads(SAMPLE), indent=2, sort_keys=True).encode(),
        re.sub(rb'"\w+":', lambda key: key[0].lower(), SAMPLE),
        re.sub(rb":(\d+|false)", rb':"\1"', SAMPLE),
        re.sub(rb'"SequenceId":\d', b'"New":[]', SAMPLE),
        SAMPLE.replace(b'"}', b'\\r\\n"}'),
        SAMPLE.replace(b"NORTH ", b"NORTH\n"),
    ],
    ids=["mark", "layout", "case", "strings", "no ids", "endings", "a break inside"],
)
def test_the_reader_is_generous(body):
    assert decode_page(body) == PAGE


def test_bytes_that_are_not_utf_8_are_kept():
    assert decode_page(SAMPLE.replace(b"NORTH", b"DO\xd1A")).records[1][1] == TRADE.replace(
        b"NORTH", b"DO\xd1A"
    )


def test_no_cut_page_is_read():
    for length in range(len(SAMPLE)):
        with pytest.raises(FeedError):
            decode_page(SAMPLE[:length])


@pytest.mark.parametrize(
    "body",
    [b"{}", b"[" * 100_000, b'{"Subscription":{"RecordCount":3}}', SAMPLE.replace(b'"Mes', b'"x')],
    ids=["empty", "deep", "records missing", "message missing"],
)
def test_a_body_without_its_records_is_not_an_empty_page(body):
    with pytest.raises(FeedError):
        decode_page(body)


@given(
    st.sampled_from([found.span(1) for found in re.finditer(rb':(\d+|false|"[^"]*")', SAMPLE)]),
    st.sampled_from([b"null", b"[]", b"{}", b"NaN", b"-1", b"1e999", b'"\\ud800"', b"9" * 5000])
    | st.binary(max_size=8),
)
def test_any_value_gives_a_sound_page_or_a_feed_error(span, value):
    with suppress(FeedError):
        page = decode_page(SAMPLE[: span[0]] + value + SAMPLE[span[1] :])
        assert 0 <= page.interval_seconds < float("inf")
        assert all(number >= 0 and b"\n" not in line for number, line in page.records)
