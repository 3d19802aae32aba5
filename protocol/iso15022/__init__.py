"""ISO 15022 messages: one engine, and a table for each message type."""

from protocol.iso15022.envelope import find_reference
from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Unknown
from protocol.iso15022.mt509 import MT509, Reason, decode_mt509, encode_mt509
from protocol.iso15022.mt515 import MT515, Party, decode_mt515, encode_mt515
from protocol.iso15022.mt518 import MT518, decode_mt518, encode_mt518
from protocol.iso15022.mt599 import MT599, decode_mt599, encode_mt599
from protocol.iso15022.passwords import split_password
from protocol.iso15022.stream import MessageReader
from protocol.iso15022.values import (
    format_amount,
    format_date,
    format_datetime,
    format_money,
    parse_amount,
    parse_date,
    parse_datetime,
    parse_money,
)
