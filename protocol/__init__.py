"""Codecs for the formats of RTRS and TRACE: bytes to values and back, with no I/O and no clock.

It imports neither `feedhandler` nor `gateway`. The names in `__all__` are the public interface.
Everything else may change.
"""

from protocol import ctci
from protocol.business_days import BusinessCalendar
from protocol.cusip import cusip_check_digit, is_valid_cusip
from protocol.errors import ProtocolError
from protocol.feed import Close, FeedError, Open, Trade, TradeType, TransactionType
from protocol.feed import decode as decode_feed_line
from protocol.feed import encode as encode_feed_line
from protocol.iso15022 import (
    MT509,
    MT515,
    MT518,
    MT599,
    MessageError,
    MessageReader,
    Party,
    Reason,
    decode_mt509,
    decode_mt515,
    decode_mt518,
    decode_mt599,
    encode_mt509,
    encode_mt515,
    encode_mt518,
    encode_mt599,
)

__all__ = [
    "MT509",
    "MT515",
    "MT518",
    "MT599",
    "BusinessCalendar",
    "Close",
    "FeedError",
    "MessageError",
    "MessageReader",
    "Open",
    "Party",
    "ProtocolError",
    "Reason",
    "Trade",
    "TradeType",
    "TransactionType",
    "ctci",
    "cusip_check_digit",
    "decode_feed_line",
    "decode_mt509",
    "decode_mt515",
    "decode_mt518",
    "decode_mt599",
    "encode_feed_line",
    "encode_mt509",
    "encode_mt515",
    "encode_mt518",
    "encode_mt599",
    "is_valid_cusip",
]
