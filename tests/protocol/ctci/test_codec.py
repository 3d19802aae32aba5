import random
import re
from contextlib import suppress
from datetime import date, time
from decimal import Decimal, localcontext

import pytest
from msgspec.structs import replace

from protocol import ctci
from protocol.ctci import values
from tests.protocol.ctci.test_exhibits import FIRST_LINE, SECOND_LINE

SPANS = {name: spans[0] for name, spans in FIRST_LINE.items()} | SECOND_LINE
PRINTABLE = [chr(code) for code in range(32, 127)]
CANCEL = b"ABCD\r\nNY01\r\nOTHER BCER\r\n\r\nCREF                 0000000001\r\n"


def text(rng, width):
    return "".join(rng.choices(PRINTABLE, k=rng.choice([0, width, rng.randint(0, width)]))).rstrip()


def records(rng):
    trade = ctci.TradeText(**{name: text(rng, b - a + 1) for name, (a, b) in SPANS.items()})
    trade = replace(trade, agu="Y")  # so that no line is wholly blank
    reference, no, was = text(rng, 20), f"{rng.randrange(10**10):010d}", text(rng, 10)
    texts = [ctci.Entry(trade), ctci.Cancel(reference, no), ctci.NoWas(reference, no, trade)]
    header = rng.choice(["", "ABCD"]), rng.choice(["", "b 1", "OTHER", "BRANCH01"])
    replies = [
        ctci.Accepted(rng.choice(["BCEN", "BCAL"]), "ABCD", was, trade, "Y", text(rng, 3)),
        ctci.Cancelled("ABCD", reference, no),
        ctci.Corrected("ABCD", reference, no, was, trade, "N", text(rng, 3)),
        ctci.Reject("ABCD", "L", "BOND NOT FOUND", header[1], time(8), rng.randbytes(40) + b"."),
    ]
    return [ctci.Message(one, rng.randint(1, 9999), *header) for one in texts], replies


def spellings(wire):
    """As written; with no CR; with trailing blanks stripped too."""
    bare = wire.replace(b"\r\n", b"\n")
    return wire, bare, re.sub(rb" +\n", b"\n", bare)


@pytest.mark.parametrize("seed", range(3))
def test_every_layout_round_trips(seed):
    rng = random.Random(seed)
    for _ in range(60):
        messages, replies = records(rng)
        for message in messages:
            for wire in spellings(ctci.encode_message(message)):
                assert ctci.decode_message(wire) == message
        for reply in replies:
            wire = ctci.encode_reply(reply)
            for spelling in [wire] if isinstance(reply, ctci.Reject) else spellings(wire):
                assert ctci.decode_reply(spelling) == reply


def test_damage_raises_only_the_codecs_error():
    rng = random.Random(1)
    for _ in range(150):
        messages, replies = records(rng)
        for wire in [*map(ctci.encode_message, messages), *map(ctci.encode_reply, replies)]:
            at = rng.randrange(len(wire))
            damaged = wire[:at] + rng.choice([b"", b"\n", b"\xff"]) + wire[at + rng.randrange(99) :]
            with suppress(ctci.CtciError):
                ctci.decode_reply(damaged)
            try:
                ctci.decode_message(damaged)
            except ctci.CtciError as error:
                assert 0 < len(error.reason) <= 75


@pytest.mark.parametrize(
    ("trailer", "sequence"),
    [
        ("0034", 34),
        ("0034\n\n\x03", 34),
        ("0034\r\n", 34),
        ("-34", 34),
        ("DESK-4", 4),
        ("OL 23", 23),
        ("OL23", 23),
        ("OLX 23", 23),
        ("OLX23", 23),
        ("OL 0023", 23),
        ("9999 dataOLX 0034 more 5678", 34),
        ("34 AXD", 34),
        ("0034 /200008041717", 34),
        ("0012 /120179011", 12),
    ],
)
def test_the_trailers_formats(trailer, sequence):
    message = ctci.decode_message(CANCEL + trailer.encode())
    assert message.sequence == sequence
    assert ctci.decode_message(ctci.encode_message(message)) == message


@pytest.mark.parametrize("trailer", ["34", "0000", "12345", "OL 12345", "OL23X", "34 5X", "-", "X"])
def test_a_trailer_without_a_number(trailer):
    with pytest.raises(ctci.CtciError, match="no sequence number"):
        ctci.decode_message(CANCEL + trailer.encode())


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (b"BCER", b"BACT", "INVALID FORMAT"),
        (b"CREF", b"XREF", "INVALID FUNCTION CODE"),
        (b"NY01", b"NY-1", "INVALID BRANCH SEQUENCE NUMBER"),
        (b"OTHER", b"ORDER", "INVALID FORMAT: LINE 3 OF THE HEADER MUST START WITH OTHER"),
        (b"\r\n\r\n", b"\r\n", "INVALID FORMAT: AN EMPTY LINE MUST FOLLOW THE HEADER"),
        (b"REF", b"R\xc9F", "INVALID FORMAT: LINE 5 COLUMN 3 IS NOT PRINTABLE ASCII"),
        (b"CREF", b"CREF ", "INVALID FORMAT: LINE 5 IS LONGER THAN 31 CHARACTERS"),
        (b"CREF", b"C\nC", "INVALID FORMAT: FUNCTION C TAKES ONE LINE OF TEXT, THEN THE TRAILER"),
        (b"CREF", b"C" * 1024, "INVALID FORMAT: THE MESSAGE IS LONGER THAN 1024 CHARACTERS"),
    ],
    ids=range(9),
)
def test_a_fault_has_a_reason(old, new, reason):
    with pytest.raises(ctci.CtciError) as raised:
        ctci.decode_message(CANCEL.replace(old, new) + b"0001")
    assert raised.value.reason == reason


def test_line_0_may_be_left_out():
    message = ctci.decode_message(CANCEL.removeprefix(b"ABCD\r\n") + b"0001")
    assert (message.originator, message.branch) == ("", "NY01")


@pytest.mark.parametrize("reference", ["x" * 21, "two\nlines", "é"])
def test_a_value_that_does_not_fit_is_never_written(reference):
    with pytest.raises(ctci.CtciError, match="reference"):
        ctci.encode_message(ctci.Message(ctci.Cancel(reference, "0000000001"), 1))


@pytest.mark.parametrize(
    ("kind", "wire", "value"),
    [
        (values.VOLUME, "000025000000", "250"),  # section 2.4
        (values.VOLUME, "000000050000", "0.5"),
        (values.VOLUME, "999999999999", "9999999.99999"),
        (values.PRICE, "0098000001", "98.000001"),
        (values.COMMISSION, "00125000", "0.125"),
    ],
)
def test_implied_decimals_are_exact(kind, wire, value):
    with localcontext(prec=3):
        assert kind.read(wire) == Decimal(value)
        assert kind.write(Decimal(value)) == wire


@pytest.mark.parametrize("value", ["10000", "-1", "1.0000001", "NaN", "1." + "0" * 40 + "1"])
def test_a_number_is_never_rounded(value):
    with pytest.raises(ctci.CtciError):
        values.PRICE.write(Decimal(value))


def test_yields_dates_and_times():
    assert values.write_yield(Decimal("-5.25")) == ("-", "000005250000")
    for wire in ("000005250000", "000005250", "     5250"):
        assert values.read_yield("-", wire) == Decimal("-5.25")
    for wire in ("", "00000525", "5.250000000", "00 005250000", "       250"):
        assert values.read_yield("", wire) is None
    assert values.read_time("140302") == time(14, 3, 2)
    assert values.read_date("07012008") == date(2008, 7, 1)
    assert values.write_time(time(9, 3, 2)) == "090302"
    assert values.write_date(date(2008, 7, 1)) == "07012008"
    assert values.read_time("240000") is values.read_date("02302008") is None


def test_a_run_of_blanks_in_a_reject_is_crossed_once():
    """Trying each blank as the reason's end would take hours here."""
    reason = "INVALID" + " " * 1_000_000 + "PRICE"
    reject = ctci.decode_reply(f"ABCD\r\nSTATUS H\r\nREJ - {reason}  \r\n09:30:00\r\n".encode())
    assert (reject.reason, reject.time) == (reason, time(9, 30))


@pytest.mark.parametrize(
    ("padded", "branch"), [(" " * 8, ""), ("    NY01", "NY01"), ("N 1 ", "N 1")]
)
def test_the_blanks_around_a_rejects_branch_are_no_part_of_it(padded, branch):
    payload = f"ABCD\r\nSTATUS H\r\nREJ - INVALID PRICE\r\n{padded} 09:30:00\r\n".encode()
    assert ctci.decode_reply(payload).branch == branch
