"""Whatever is sent gets one answer, and the feed stays a true account of the stored trades."""

from random import Random

import pytest

from protocol import feed
from tests.support.rig import NEW_ISSUE, PUBLISHED_BOND, UNLISTED_CUSIP, codes, mt515
from tests.support.seeds import more_seeds

AMOUNTS = "0, 0,01 0,00000001 1, 99,5 999,9999 9999,99999999 N999,9999 N199,99 N200, 6000000, 5.5"
DAYS = "00010101 20020102 20260223 20260302 20260303 20360302 20360303 99991231 20260230"
VALUES = {
    "record": ["MDFC", "MDFC", "MDFC", "CANC"],
    "prev": ["X1", "X2", "NONREF", ""],
    "trrf": ["2026030200000001", "2026030200000003", "9" * 16, "0", "-1", "X"],
    "traded": [day + clock for day in DAYS.split() for clock in ("000000", "092500", "235959")],
    "settles": DAYS.split(),
    "cusip": [NEW_ISSUE.cusip, PUBLISHED_BOND.cusip, UNLISTED_CUSIP, "", "*" * 9, "@@@@@@@@0"],
    "spxr": ["M020", "M100", "M900", "M132", "", "M"],
    "commission": ["USD0,01", "USD999999,99", "USD12,5", ""],
    "buse": ["BUYI"],
    "dealer": ["EFGH", "", "A" * 300],
    "meor": ["", "SB01"],
    "par": [*AMOUNTS.split(), "999999999,99"],
    **dict.fromkeys(["price", "tpro_yield"], AMOUNTS.split()),
}


def mutant(random, number):
    changes = {"xref": f"X{random.randrange(number // 3 + 1)}", "capacity": "AGEN"}
    for name, values in VALUES.items():
        if random.random() < (0.5 if name == "record" else 0.16):
            changes[name] = random.choice(values)
    if random.random() < 0.2:
        changes |= {"price": None, "deal_yield": random.choice(AMOUNTS.split())}
    if random.random() < 0.2:
        changes |= {"settles": None, "wiss": "WISS"}
    data = mt515(seme=f"MSG{number}", **changes)
    if random.random() < 0.3:
        start = random.randrange(len(data))
        piece = random.choice([b"", b" ", b":", b"/", b"-", b"\r\n", b"9", random.randbytes(2)])
        data = data[:start] + piece + data[start + random.choice([0, 1, 1, 20, 2000]) :]
    return data


@pytest.mark.parametrize("seed", more_seeds([1, 2]))
def test_every_mutated_report_gets_one_reply_and_no_internal_error(rig, seed):
    random = Random(seed)
    reports = list({rig.report(mutant(random, number)): None for number in range(2000)})
    rig.run(*reports)
    rig.move_to("2026-03-10T06:00")

    assert [queued.reply.journal_id for queued in rig.queued] == list(range(1, len(reports) + 1))
    earned = {code for reply in rig.replies() for code in codes(reply)}
    assert "F002" not in earned
    assert len(earned) > 30
    assert rig.sequencer.tick_failure is None

    standing, kinds = set(), set()
    for message in map(feed.decode, rig.lines):
        if isinstance(message, feed.Trade):
            kinds.add(message.transaction_type)
            assert (message.transaction_type == "I") == (message.control_number not in standing)
            if message.transaction_type in "IC":
                standing ^= {message.control_number}
    assert kinds == set("IMCR")
    good = rig.rows("SELECT id FROM sides WHERE NOT cancelled AND status != 'UNSA'")
    assert standing <= {str(number) for (number,) in good}
