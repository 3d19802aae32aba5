import csv
import io
import json
from datetime import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.dealer import GatewayError, Image
from protocol import ctci
from tests.gateway.dealer.samples import run
from tests.support.trace import CLEAN

HIDDEN = {"reference": "", "memo": ""}


def entered(number, kind="BCEN", **changes):
    return ctci.Accepted(kind, "XYZA", number, ctci.TradeText(**CLEAN | changes))


@st.composite
def days(draw):
    """A firm's replies in order, and each control number's status and price at the end."""
    replies, expected, reverses = [], {}, {}
    for step in range(draw(st.integers(1, 14))):
        number, price = str(1_000_000_001 + step), f"{90 + step:04d}000000"
        open_trades = [one for one, (status, _) in expected.items() if status == "open"]
        kinds = ["enter", "both sides", *["cancel", "correct", "reverse"] * bool(open_trades)]
        kind = draw(st.sampled_from(kinds))
        target = draw(st.sampled_from(open_trades)) if open_trades else None
        if kind == "cancel" or (kind in ("correct", "reverse") and target in reverses):
            replies.append(ctci.Cancelled("XYZA", "REF-1", target))
            expected[target][0] = "cancelled"
            if target in reverses:
                expected[reverses[target]][0] = "open"
            continue
        if kind == "correct":
            terms = ctci.TradeText(**CLEAN | {"price": price})
            replies.append(ctci.Corrected("XYZA", "REF-1", target, number, terms))
            expected[target][0] = "replaced"
        elif kind == "reverse":
            replies.append(entered(number, price=price, reversal="R", memo=target))
            expected[target][0], reverses[number] = "reversed", target
        else:
            replies.append(entered(number, price=price))
            replies += [entered(number, "BCAL", price=price, **HIDDEN)] * (kind == "both sides")
        expected[number] = ["open", 90 + step]
    replies.append(ctci.Reject("XYZA", "H", "INVALID SIDE", "", time(9), b"x"))
    return [*map(ctci.encode_reply, replies)], expected


@settings(max_examples=60)
@given(days(), st.data())
def test_the_image_is_the_same_in_any_order_and_with_repeats(day, data):
    replies, expected = day
    repeats = data.draw(st.lists(st.sampled_from(replies)))
    image = Image(data.draw(st.permutations(replies + repeats)))
    assert {one.control_number: [one.status, one.price] for one in image.trades()} == expected
    assert {one.text.reference for one in image.trades()} == {"REF-1"}
    assert (image.trades(), image.missing()) == (Image(replies).trades(), [])


def test_replies_that_disagree_are_refused():
    clash = (entered("1000000001"), entered("1000000001", side="B"))
    with pytest.raises(GatewayError, match="disagree about control number 1000000001"):
        Image(map(ctci.encode_reply, clash))


def test_the_command_reads_saved_replies_and_tells_of_damage_and_gaps(tmp_path):
    forged = ctci.encode_reply(entered("1000000666"))
    replies = [
        ctci.Cancelled("XYZA", "", "1000000002"),
        ctci.Reject("XYZA", "L", "INVALID FORMAT", "", time(9), forged),
        entered("1000000001", "BCAL", rpid="ABCD", cpid="XYZA", **HIDDEN),
        entered("1000000002"),
    ]
    path, data = tmp_path / "replies", b"\r\n".join(map(ctci.encode_reply, replies))
    path.write_bytes(data)
    [row] = csv.DictReader(io.StringIO(run("image", path).stdout))
    wanted = {"control_number": "1000000001", "role": "contra", "volume": "100", "yield": "5"}
    assert wanted.items() <= row.items()
    assert run("image", path, "--all").stdout.count("cancelled") == 1

    path.write_bytes(data.replace(b"BCAN", b"BCAM"))
    assert "line 1 cannot be read" in run("image", path).stderr
    path.write_bytes(ctci.encode_reply(replies[0]))
    result = run("image", path)
    assert (result.exit_code, "retransmission" in result.stderr) == (1, True)


def test_a_contra_finds_what_a_reversal_undoes_by_its_terms_but_never_guesses():
    undo = {"reversal": "R", "as_of": "Y", "trade_date": "03022026"}

    def statuses(*changes):
        alleged = (entered(str(10**9 + n), "BCAL", **HIDDEN | one) for n, one in enumerate(changes))
        return [one.status for one in Image(map(ctci.encode_reply, alleged)).trades()]

    friday = {"as_of": "Y", "trade_date": "02272026"}
    assert statuses({}, {"side": "B"}, friday, undo, {}) == ["reversed"] + ["open"] * 4
    assert statuses({}, {}, undo) == ["open"] * 3
    assert statuses({}, {}, undo, undo) == ["reversed"] * 2 + ["open"] * 2


def test_a_reversal_with_a_mistyped_number_undoes_no_later_trade_of_that_number():
    reversal = entered("1000000002", reversal="R", memo="1000000003")
    replies = (entered("1000000001"), reversal, entered("1000000003", execution_time="101500"))
    assert {one.status for one in Image(map(ctci.encode_reply, replies)).trades()} == {"open"}


def test_another_firms_memo_is_no_formula_and_a_negative_yield_is_a_number(tmp_path):
    memo = '=HYPERLINK("https://site.example","x")'
    terms = {"special_price": "Y", "special_memo": memo, "yield_sign": "-"}
    path = tmp_path / "replies"
    path.write_bytes(ctci.encode_reply(entered("1000000001", "BCAL", **terms)))
    [row] = csv.DictReader(io.StringIO(run("image", path).stdout))
    assert (row["special_memo"], row["yield"], row["volume"]) == (f"'{memo}", "-5", "100")
    row = json.loads(run("image", path, "--format", "json").stdout)
    assert (row["special_memo"], row["yield"]) == (memo, "-5")
