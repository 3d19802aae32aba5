"""Each layout against its exhibit. The positions here are copied from the specification."""

from datetime import time

import pytest

from protocol import ctci

# A field's first and last column in Exhibits 3.1, 3.3, 5.1 (and 5.2) and 5.4.1.
FIRST_LINE = {
    "as_of": ((2, 2), (32, 32), (12, 12), (42, 42)),
    "side": ((3, 3), (33, 33), (13, 13), (43, 43)),
    "reference": ((4, 23), (34, 53), (14, 33), (44, 63)),
    "volume": ((24, 35), (54, 65), (34, 45), (64, 75)),
    "symbol": ((36, 49), (66, 79), (46, 59), (76, 89)),
    "cusip": ((50, 58), (80, 88), (60, 68), (90, 98)),
    "price": ((60, 69), (90, 99), (70, 79), (100, 109)),
    "yield_sign": ((70, 70), (100, 100), (80, 80), (110, 110)),
    "yield_": ((71, 82), (101, 112), (81, 92), (111, 122)),
    "seller_commission": ((83, 90), (113, 120), (93, 100), (123, 130)),
    "buyer_commission": ((91, 98), (121, 128), (101, 108), (131, 138)),
}
SECOND_LINE = {
    "modifier": (1, 3),
    "override": (4, 4),
    "cpid": (5, 8),
    "cpgu": (9, 12),
    "cp_clearing": (13, 16),
    "rpid": (17, 20),
    "rpgu": (21, 24),
    "rp_clearing": (25, 28),
    "seller_capacity": (29, 29),
    "buyer_capacity": (30, 30),
    "execution_time": (33, 38),
    "memo": (39, 48),
    "special_price": (49, 49),
    "special_memo": (51, 100),
    "contra_branch": (101, 108),
    "trade_date": (109, 116),
    "reversal": (117, 117),
    "agu": (118, 118),
}
REFERENCE, NO, WAS = "REFERENCE-OF-20-LONG", "1111111112", "3333333334"


def line(width, *placed):
    text = [" "] * width
    for (first, last), value in placed:
        assert len(value) == last - first + 1
        text[first - 1 : last] = value
    return "".join(text)


def columns(exhibit):
    """Yield a trade with one field full, and where that field must stand on each line."""
    assert [*FIRST_LINE, *SECOND_LINE] == list(ctci.TradeText.__struct_fields__)
    for name in ctci.TradeText.__struct_fields__:
        span = FIRST_LINE[name][exhibit] if name in FIRST_LINE else SECOND_LINE[name]
        value = ("abcdefghijklmnopqrstuvwxyz" * 2)[: span[1] - span[0] + 1]
        placed = [(span, value)]
        yield (
            ctci.TradeText(**{name: value}),
            *((placed, []) if name in FIRST_LINE else ([], placed)),
        )


def check_message(text, destination, *lines):
    wire = "\r\n".join(["ABCD", "NY 01", f"OTHER {destination}", "", *lines, "0034"]).encode()
    message = ctci.Message(text, 34, "ABCD", "NY 01")
    assert ctci.encode_message(message) == wire
    assert ctci.decode_message(wire) == message


def check_reply(reply, *lines):
    wire = "".join(f"{one}\r\n" for one in lines).encode()
    assert ctci.encode_reply(reply) == wire
    assert ctci.decode_reply(wire) == reply


def test_trade_entry():
    for trade, first, second in columns(0):
        check_message(
            ctci.Entry(trade), "BACT", line(98, ((1, 1), "U"), *first), line(130, *second)
        )


def test_cancel():
    text = line(31, ((1, 1), "C"), ((2, 21), REFERENCE), ((22, 31), NO))
    check_message(ctci.Cancel(REFERENCE, NO), "BCER", text)


def test_no_was():
    for trade, first, second in columns(1):
        text = line(128, ((1, 1), "N"), ((2, 21), REFERENCE), ((22, 31), NO), *first)
        check_message(ctci.NoWas(REFERENCE, NO, trade), "BACT", text, line(130, *second))


@pytest.mark.parametrize("kind", ["BCEN", "BCAL"])
def test_acknowledgment_and_allege(kind):
    for trade, first, second in columns(2):
        check_reply(
            ctci.Accepted(kind, "ABCD", WAS, trade, "Y", "SLD"),
            "OTHER ABCD",
            kind,
            line(108, ((1, 10), WAS), ((11, 11), "T"), ((69, 69), "Y"), *first),
            line(124, ((119, 121), "SLD"), *second),
        )


def test_cancel_acknowledgment():
    text = line(30, ((1, 20), REFERENCE), ((21, 30), NO))
    check_reply(ctci.Cancelled("ABCD", REFERENCE, NO), "OTHER ABCD", "BCAN", text)


def test_no_was_notification():
    own = [((1, 20), REFERENCE), ((21, 30), NO), ((31, 40), WAS), ((41, 41), "W"), ((99, 99), "N")]
    for trade, first, second in columns(3):
        check_reply(
            ctci.Corrected("ABCD", REFERENCE, NO, WAS, trade, "N", ".A"),
            "OTHER ABCD",
            "BCNW",
            line(138, *own, *first),
            line(124, ((119, 121), ".A "), *second),
        )


@pytest.mark.parametrize(("branch", "fourth"), [("NY 01", "NY 01 14:03:02"), ("", "14:03:02")])
def test_reject(branch, fourth):
    reject = ctci.Reject("ABCD", "H", "INVALID SIDE", branch, time(14, 3, 2), b"one\r\ntwo")
    check_reply(reject, "ABCD", "STATUS H", "REJ - INVALID SIDE", fourth, "one", "two")


def test_a_rejects_echo_is_cut_to_fit_the_block():
    wire = ctci.encode_reply(ctci.Reject("ABCD", "L", "X" * 75, "", time(9), b"e" * 1024))
    assert len(wire) == 1024
    assert wire.endswith(b"eee\r\n")
    with pytest.raises(ctci.CtciError, match="75 bytes"):
        ctci.encode_reply(ctci.Reject("ABCD", "L", "X" * 76, "", time(9), b""))
