"""MT515, MT509, MT518 and MT599: the stream, the two readers, the two writers and the values."""

from functools import partial

from msgspec import Struct
from msgspec.structs import asdict

from protocol import iso15022 as iso
from protocol.iso15022 import MessageError, MessageReader, mt509, mt515, mt518, mt599
from protocol.iso15022.envelope import MESSAGE_TYPE
from tests.fuzz.inputs import attempt, conversations, fragments
from tests.support.table_writer import walk_table

SEPARATOR = b"\r\n"
_MAX_MESSAGE_BYTES = 1500
_TYPES = (
    (mt515._CODEC, iso.decode_mt515, partial(iso.encode_mt515, password="")),
    (mt509._CODEC, iso.decode_mt509, iso.encode_mt509),
    (mt518._CODEC, iso.decode_mt518, iso.encode_mt518),
    (mt599._CODEC, iso.decode_mt599, iso.encode_mt599),
)
_VALUES = (
    ("price", iso.parse_amount, iso.format_amount),
    ("commission", iso.parse_money, iso.format_money),
    ("settlement_date", iso.parse_date, iso.format_date),
    ("prepared", iso.parse_datetime, iso.format_datetime),
)


def seeds():
    flows = conversations("*.script")
    notice = (
        b"            NSCCTRRS599/000/GSCC1563    \r\n:20:2026030200000001\r\n"
        b":79:GSCC/GADM/PREP/20260302210000/EODC/20260302/NXTD/20260303\r\n-"
    )
    return [*(one for flow in flows for one in flow), notice, b"\r\n".join(flows[0])]


def check(data):
    assert _cut([data]) == _cut(fragments(data))
    iso.find_reference(data)
    _, blanked = iso.split_password(data)
    assert len(blanked) == len(data)
    assert blanked.count(b"\n") == data.count(b"\n")

    for codec, decode, encode in _TYPES:
        assert _outcome(codec.decode, data) == _outcome(codec.decode_in_full, data)
        if (message := attempt(MessageError, decode, data)) is None:
            continue
        if codec is mt515._CODEC and len(MESSAGE_TYPE.findall(data)) == 1:
            # The gateway decides what is left without the password: it must be no other report.
            assert attempt(MessageError, decode, blanked) in (message, None)
        record = codec.decode(data)
        if lines := attempt(MessageError, codec._write_lines, record):
            assert lines == walk_table(codec, record)
        if written := attempt(MessageError, encode, message):
            assert _meaning(decode(written)) == _meaning(message)
        for name, parse, write in _VALUES:
            value = attempt(MessageError, parse, getattr(message, name, None) or "")
            assert value is None or parse(write(value)) == value


def _cut(pieces):
    reader = MessageReader(_MAX_MESSAGE_BYTES)
    messages = [one for piece in pieces for one in reader.feed(piece)] + reader.close()
    assert all(len(one) <= _MAX_MESSAGE_BYTES for one in messages if type(one) is bytes)
    return [one if type(one) is bytes else str(one) for one in messages]


def _outcome(decode, data):
    try:
        return decode(data)
    except MessageError as error:
        assert error.line is not None
        return str(error)


def _meaning(value):
    """Leave out what writing may change: the order of what is unknown, and trailing blanks.

    A subqualifier's are lost when it comes to stand at the end of its field.
    """
    if isinstance(value, Struct):
        fields = {name: _meaning(one) for name, one in asdict(value).items()}
        fields.get("unknown", []).sort(key=str)
        return fields
    if isinstance(value, tuple):
        return [*map(_meaning, value)]
    return value.rstrip() if isinstance(value, str) else value
