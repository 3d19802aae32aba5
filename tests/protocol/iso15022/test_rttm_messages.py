"""MT518 and MT599."""

import pytest

from protocol import MessageError, decode_mt518, decode_mt599, encode_mt518, encode_mt599
from tests.support.reports import INSTRUCT

NOTICE = (
    b"            NSCCTRRS599/000/GSCC1563    \r\n:20:N1\r\n"
    b":79:GSCC/GADM/PREP/20260302210000/EODC/20260302/NXTD/20260303\r\n-"
)


def test_an_advice_has_the_reports_layout_and_its_own_subqualifiers():
    text = b"            NSCCTRRS518/000/GSCC1563    " + INSTRUCT[40:].replace(
        b"/DEST02", b"/MSGRGSAC/SDSPTFTD/DDTE20260303"
    )
    advice = decode_mt518(text)
    assert (advice.message_reason, advice.disposition) == ("GSAC", "TFTD")
    assert (advice.delivery_date, advice.par) == ("20260303", "10000,")
    assert encode_mt518(advice) == text


@pytest.mark.parametrize("text", [NOTICE, NOTICE.replace(b"/NXTD", b"\r\n/NXTD")])
def test_a_notice_is_read_on_one_line_or_two(text):
    notice = decode_mt599(text)
    assert (notice.reference, notice.event, notice.next_business_date) == ("N1", "EODC", "20260303")
    assert encode_mt599(notice) == NOTICE


def test_free_text_is_not_taken_for_a_notice():
    with pytest.raises(MessageError, match="field 79"):
        decode_mt599(NOTICE.replace(b"GADM", b"NEWS"))
