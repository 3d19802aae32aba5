"""docs/reporting/reporting.md says what the gateway does."""

import re
from pathlib import Path

MANUAL = (Path(__file__).parents[3] / "docs/reporting/reporting.md").read_text()
REPORT, REPLY, REASON = (
    block.replace("\n", "\r\n").encode()
    for block in re.findall(r"```text\n(.*?)\n```", MANUAL, re.DOTALL)
)


def test_the_sample_gets_the_reply_and_the_price_that_are_shown(rig):
    rig.put(REPORT)
    assert rig.queued[0].reply.payload.replace(b"1563    \r", b"1563\r") == REPLY
    assert [line[18] for line in rig.tape()] == ["99.625"]


def test_the_sample_without_its_capacity_gets_the_reason_that_is_shown(rig):
    rig.put(REPORT.replace(b":22F::TRCA//AGEN\r\n", b""))
    assert REASON in rig.queued[0].reply.payload
