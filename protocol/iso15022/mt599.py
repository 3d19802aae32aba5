"""MT599, RTTM's notices of the day (reporting specification v3.0, section 2.6)."""

import re

from msgspec import Struct

from protocol.iso15022.engine import Codec
from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Field, Unknown

_NOTICE = re.compile(r"GSCC/GADM/PREP/(\d{14})/([A-Z]{4})/(\d{8})(?:/NXTD/(\d{8}))?")


class MT599(Struct, frozen=True, kw_only=True, gc=False):
    """Each value is its text on the wire."""

    sender: str
    receiver: str
    reference: str | None = None
    prepared: str
    event: str  # GSOD start of day, EDCS submission cutoff, or EODC end of day
    business_date: str
    next_business_date: str | None = None
    unknown: tuple[Unknown, ...] = ()


class _FreeFormat(Struct, frozen=True, kw_only=True, gc=False):
    sender: str
    receiver: str
    reference: str | None = None
    text: str = ""
    more_text: str = ""
    unknown: tuple[Unknown, ...] = ()


_CODEC = Codec(
    "599/000/GSCC",
    _FreeFormat,
    Field("reference", "20:", 16),
    Field("text", "79:", continued_in="more_text"),
)


def decode_mt599(data: bytes) -> MT599:
    """Read one notice, or raise `MessageError`."""
    message = _CODEC.decode(data)
    match = _NOTICE.fullmatch(message.text + message.more_text.replace("\n", ""))
    if match is None:
        raise MessageError("field 79 is not GSCC/GADM/PREP/time/event/date")
    return MT599(
        sender=message.sender,
        receiver=message.receiver,
        reference=message.reference,
        prepared=match[1],
        event=match[2],
        business_date=match[3],
        next_business_date=match[4],
        unknown=message.unknown,
    )


def encode_mt599(notice: MT599) -> bytes:
    text = f"GSCC/GADM/PREP/{notice.prepared}/{notice.event}/{notice.business_date}"
    if notice.next_business_date is not None:
        text += f"/NXTD/{notice.next_business_date}"
    if not _NOTICE.fullmatch(text):
        raise MessageError("a notice needs a time, an event of four letters, and dates")
    return _CODEC.encode(
        _FreeFormat(
            sender=notice.sender,
            receiver=notice.receiver,
            reference=notice.reference,
            text=text,
            unknown=notice.unknown,
        )
    )
