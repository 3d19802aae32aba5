"""CTCI: what a firm sends, what TRACE answers, and the values in both."""

from protocol.ctci import (
    MAX_CHARACTERS,
    CtciError,
    Reject,
    decode_message,
    decode_reply,
    encode_message,
    encode_reply,
    values,
)
from protocol.ctci.envelope import find_header, find_sequence, find_text
from tests.fuzz.inputs import attempt, conversations

SEPARATOR = b"\r\n"
_VALUES = (
    ("volume", values.VOLUME.read, values.VOLUME.write),
    ("price", values.PRICE.read, values.PRICE.write),
    ("buyer_commission", values.COMMISSION.read, values.COMMISSION.write),
    ("execution_time", values.read_time, values.write_time),
    ("trade_date", values.read_date, values.write_date),
)


def seeds():
    messages = [one for flow in conversations("trace/*.script") for one in flow]
    untrailed = messages[0].rpartition(SEPARATOR)[0] + SEPARATOR
    return messages + [untrailed + end for end in (b"OLX 0034", b"34 DESK", b"DESK-34", b"0034\3")]


def check(data):
    header, sequence, text = find_header(data), find_sequence(data), find_text(data)
    if message := attempt(CtciError, decode_message, data):
        assert (header, sequence) == ((message.originator, message.branch), message.sequence)
        assert text[0] in "UCN"
        if written := attempt(CtciError, encode_message, message):
            assert decode_message(written) == message
        _check_values(getattr(message.text, "trade", None))
    reply = attempt(CtciError, decode_reply, data)
    if reply and (written := attempt(CtciError, encode_reply, reply)):
        assert len(written) <= MAX_CHARACTERS
        if type(reply) is not Reject or len(written) < MAX_CHARACTERS:  # or else its echo was cut
            assert decode_reply(written) == reply
        _check_values(getattr(reply, "trade", None))


def _check_values(trade):
    if trade is None:
        return
    for name, read, write in _VALUES:
        text = getattr(trade, name)
        assert (value := read(text)) is None or write(value) == text
    if (value := values.read_yield(trade.yield_sign, trade.yield_)) is not None:
        assert values.read_yield(*values.write_yield(value)) == value
