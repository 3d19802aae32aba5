"""TRACE's computer-to-computer interface: "Subscriber Requirements for CTCI", version 1.9.

A record holds each value as its text on the wire, less trailing blanks. TRACE answers a bad field
with that field's own reason, so a bad value must not make the whole message unreadable. `values`
turns the text into exact numbers, dates and times, and back.
"""

from protocol.ctci import values
from protocol.ctci.envelope import MAX_CHARACTERS, MAX_SEQUENCE
from protocol.ctci.errors import CtciError
from protocol.ctci.messages import Cancel, Entry, Message, NoWas, decode_message, encode_message
from protocol.ctci.replies import (
    Accepted,
    Cancelled,
    Corrected,
    Reject,
    Reply,
    decode_reply,
    encode_reply,
)
from protocol.ctci.trade import TradeText

__all__ = [
    "MAX_CHARACTERS",
    "MAX_SEQUENCE",
    "Accepted",
    "Cancel",
    "Cancelled",
    "Corrected",
    "CtciError",
    "Entry",
    "Message",
    "NoWas",
    "Reject",
    "Reply",
    "TradeText",
    "decode_message",
    "decode_reply",
    "encode_message",
    "encode_reply",
    "values",
]
