"""One report as the dealer's tools carry it: its bytes without a password, and where it is from."""

import re
import secrets
from base64 import b32encode
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from hashlib import blake2b
from typing import ClassVar, Self

from msgspec import Struct

from gateway.base.errors import GatewayError
from gateway.reporting.xrefs import scope_of
from protocol.iso15022 import MT515, MessageError, decode_mt515, find_reference, split_password
from protocol.iso15022.envelope import PASSWORD_WIDTH, unwrap
from protocol.iso15022.mt515 import NO_REFERENCE

# Decoded, a report is several times its bytes, so only the latest are kept that way.
KEPT_DECODED = 1024

_REFERENCE_BYTES = 10  # which base 32 writes as the 16 characters that a SEME may have
_SEME = re.compile(rb"(?<=\n:20C::SEME//)[^\r\n]*")


def reference_for(content: bytes) -> str:
    return b32encode(blake2b(content, digest_size=_REFERENCE_BYTES).digest()).decode()


@lru_cache(KEPT_DECODED)
def _decode(payload: bytes) -> MT515 | MessageError:
    try:
        message = decode_mt515(payload)
    except MessageError as error:
        return error
    if not message.reference:
        return MessageError("the sender's reference, field 20C SEME, is missing")
    return message


class Summary(Struct, frozen=True, gc=False):
    """What a run asks of each report again and again. It is small enough to keep for them all."""

    reference: str | None = None
    xref: str | None = None  # unless it says that there is none
    previous_xref: str | None = None
    shown_xref: str | None = None
    scope: str | None = None
    record_type: str | None = None
    cusip: str | None = None
    traded: str | None = None
    special_condition: str | None = None
    has_a_number: bool = False  # a control number, a TID or a match control number
    is_reversal: bool = False


_UNREADABLE = Summary()


@lru_cache(KEPT_DECODED)
def _shared(text: str | None) -> str | None:
    """So that a large run's reports hold one copy between them."""
    return text


def _summarize(message: MT515) -> Summary:
    shown = message.xref
    if message.record_type == "TDDK":
        shown = next((party.xref for party in message.parties if party.xref), None)
    return Summary(
        message.reference,
        None if message.xref in NO_REFERENCE else message.xref,
        None if message.previous_xref in NO_REFERENCE else message.previous_xref,
        shown,
        _shared(scope_of(message)),
        _shared(message.record_type),
        _shared(message.cusip),
        _shared(message.traded),
        _shared(message.special_condition),
        bool(message.control_number or message.tid or message.match_number),
        bool(message.reversal),
    )


@dataclass(frozen=True)
class Report:
    """An MT515, readable or not. Any password in `payload` is blanked at once."""

    payload: bytes = field(repr=False)
    source: str = ""  # the file's name
    line: int = 1  # on which the message or the blotter's row starts
    from_blotter: bool = False
    # `cached_property` would give each report a dictionary, which is larger than the summary.
    _summary: ClassVar[Summary | None] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "payload", split_password(self.payload)[1])

    @property
    def message(self) -> MT515 | None:
        decoded = _decode(self.payload)
        return decoded if isinstance(decoded, MT515) else None

    @property
    def fault(self) -> MessageError | None:
        """Why it cannot be read, if it cannot."""
        decoded = _decode(self.payload) if summary_of(self) is _UNREADABLE else None
        return decoded if isinstance(decoded, MessageError) else None

    @property
    def reference(self) -> str | None:
        return summary_of(self).reference or find_reference(self.payload)

    @property
    def xrefs(self) -> frozenset[str]:
        """The X-REFs by which it names its trade."""
        summary = summary_of(self)
        return frozenset(filter(None, (summary.xref, summary.previous_xref)))

    @property
    def shown_xref(self) -> str | None:
        """Its own X-REF or, on a DK, the contra party's."""
        return summary_of(self).shown_xref

    @property
    def place(self) -> str:
        if not self.source:
            return f"report {self.reference or 'without a SEME'}"
        return f"{self.source}, {'row' if self.from_blotter else 'line'} {self.line}"

    def with_reference(self, reference: str) -> Self:
        return replace(self, payload=_SEME.sub(lambda _: reference.encode(), self.payload, 1))

    def with_new_reference(self) -> Self:
        """Return it under a SEME never used before, so that it is decided afresh."""
        return self.with_reference(reference_for(secrets.token_bytes(16)))

    def wire(self, password: str = "") -> bytes:
        """Return the bytes to send: a one-line header with the password, and CRLF line ends."""
        check_password(password)
        if self.fault:
            return self.payload
        if self.from_blotter:  # we encoded it ourselves, so it needs no tidying
            return password.encode() + self.payload[len(password) :]
        sender, message_type, receiver, *_ = unwrap(self.payload)
        header = f"{password:12}{sender:8}{message_type}{receiver:8}".encode()
        lines = [line.rstrip() for line in self.payload[self.payload.index(b"\n:") :].splitlines()]
        fields = [line for line in lines if line not in (b"", b"-")]
        return b"\r\n".join([header, *fields, b"-"])


def summary_of(report: Report) -> Summary:
    if (summary := report._summary) is None:
        summary = _summarize(message) if (message := report.message) else _UNREADABLE
        object.__setattr__(report, "_summary", summary)
    return summary


def check_password(password: str) -> None:
    if len(password) > PASSWORD_WIDTH or not (password.isascii() and password.isprintable()):
        raise GatewayError(
            "The password does not fit an MT515's header: give one of at most 12 ASCII characters."
        )


def require_distinct_references(reports: Iterable[Report]) -> None:
    """A reply names its report by SEME alone, so two different reports may not share one."""
    seen: dict[str | None, Report] = {}
    for report in reports:
        if not report.fault:
            first = seen.setdefault(report.reference, report)
            if first is not report and first.wire() != report.wire():
                raise GatewayError(
                    f"{report.place} has the SEME of a different report, {first.place}, so their "
                    "replies could not be told apart: give each its own."
                )
