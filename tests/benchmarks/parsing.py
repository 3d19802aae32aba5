"""MT515 parsing, against swift-parser-py on the same fields."""

import statistics

from swift_parser_py.swift_parser import SwiftParser

from gateway.lab.market import Market
from protocol import decode_mt515
from tests.benchmarks.feed_handler import seconds
from tests.benchmarks.rig import NOW, PASSWORD, ratio_figure

ROUNDS = 5
REPORTS_A_ROUND = 1_000


def as_fin(payload):
    """The same fields in the SWIFT network's envelope, which is the only one that it reads."""
    fields = payload.decode().partition("\r\n")[2]
    return f"{{1:F01BANKUS33AXXX0000000000}}{{2:I515BANKUS33XXXXN}}{{4:\r\n{fields}}}"


def parse_all(parse, messages):
    for message in messages:
        parse(message)


def parsing(folder):
    market, theirs, rounds = Market.invented(1, NOW.date()), SwiftParser().process, []
    for _ in range(ROUNDS):
        payloads = [market.report(NOW).payload(PASSWORD) for _ in range(REPORTS_A_ROUND)]
        messages = [as_fin(payload) for payload in payloads]
        assert len(theirs(messages[0])["block4"]["fields"]) == payloads[0].count(b"\n:")
        rounds.append(
            (seconds(parse_all, decode_mt515, payloads), seconds(parse_all, theirs, messages))
        )
    rates = (REPORTS_A_ROUND / statistics.median(each) for each in zip(*rounds, strict=True))
    yield ratio_figure("Parsing MT515s, against swift-parser-py", *rates, "a second", 15)
