"""What TRACE sends: notifications (sections 4.3 and 5) and rejects (section 4.2).

These are the text alone. The switch's output envelope is specified elsewhere, and is not ours.
"""

import re
from datetime import time
from typing import Literal

from msgspec import Struct
from msgspec.structs import astuple

from protocol.ctci import layouts
from protocol.ctci.envelope import CRLF, MAX_CHARACTERS, split_lines
from protocol.ctci.errors import CtciError
from protocol.ctci.layouts import BOND_END, FIRST_LINE_END
from protocol.ctci.trade import TradeText
from protocol.ctci.values import read_time

MAX_REASON_BYTES = 75

_MPID = re.compile(r"[A-Za-z0-9]{1,6}")
_REJECT = re.compile(
    rb"(?:([A-Za-z0-9]{0,6}) *\r?\n)?STATUS ([HL]) *\r?\n!?REJ (?:- )?([ -~]*+)\r?\n"
    rb"(?:([A-Za-z0-9 ]{1,8}?) +)?([0-9]{2}:[0-9]{2}:[0-9]{2}) *\r?\n(.*?)(?:\r?\n)?",
    re.DOTALL,
)


class Accepted(Struct, frozen=True, gc=False):
    """BCEN acknowledges an entry to its reporting party. BCAL alleges it to the contra party."""

    kind: Literal["BCEN", "BCAL"]
    mpid: str  # the receiving firm, here and in every reply
    control_number: str
    trade: TradeText
    when_issued: str = "N"
    append_modifier: str = ""
    status: str = "T"


class Cancelled(Struct, frozen=True, gc=False):
    """BCAN."""

    mpid: str
    reference: str
    control_number: str


class Corrected(Struct, frozen=True, gc=False):
    """BCNW: the "No" trade is replaced by `trade`, which has a new control number."""

    mpid: str
    no_reference: str
    no_control_number: str
    control_number: str
    trade: TradeText
    when_issued: str = "N"
    append_modifier: str = ""
    status: str = "W"


class Reject(Struct, frozen=True, gc=False):
    mpid: str
    priority: Literal["H", "L"]
    reason: str
    branch: str
    time: time
    echo: bytes  # the message, header and trailer too; cut when written, to fit the limit


Reply = Accepted | Cancelled | Corrected | Reject


def encode_reply(reply: Reply) -> bytes:
    if isinstance(reply, Reject):
        return _encode_reject(reply)
    if not _MPID.fullmatch(reply.mpid):
        raise CtciError(f"{reply.mpid!r} is not an MPID")
    if isinstance(reply, Cancelled):
        lines = ["BCAN", layouts.BCAN.write(reply.reference, reply.control_number)]
    else:
        values = astuple(reply.trade)
        first = (
            reply.control_number,
            reply.status,
            *values[:BOND_END],
            reply.when_issued,
            *values[BOND_END:FIRST_LINE_END],
        )
        if isinstance(reply, Accepted):
            lines = [reply.kind, layouts.BCEN.write(*first)]
        else:
            lines = [
                "BCNW",
                layouts.BCNW.write(reply.no_reference, reply.no_control_number, *first),
            ]
        second = values[FIRST_LINE_END:]
        lines.append(layouts.NOTIFIED_SECOND_LINE.write(*second, reply.append_modifier))
    return CRLF.join([f"OTHER {reply.mpid}", *lines, ""]).encode()


def _encode_reject(reject: Reject) -> bytes:
    if len(reject.reason) > MAX_REASON_BYTES:
        raise CtciError(f"a reason is at most {MAX_REASON_BYTES} bytes")
    stamp = f"{reject.branch} {reject.time:%H:%M:%S}".lstrip()
    lines = [reject.mpid, f"STATUS {reject.priority}", f"REJ - {reject.reason}", stamp, ""]
    head = CRLF.join(lines).encode()
    if not _REJECT.fullmatch(head) or head.count(b"\n") != 4:
        raise CtciError("a reject's MPID, priority, reason or branch is malformed")
    return head + reject.echo[: MAX_CHARACTERS - len(head) - len(CRLF)] + CRLF.encode()


def decode_reply(payload: bytes) -> Reply:
    if not payload.startswith(b"OTHER "):
        return _decode_reject(payload)
    lines = split_lines(payload.decode("latin-1").rstrip(" \r\n\x03"))
    mpid, kind = lines[0][6:].rstrip(), lines[1].rstrip() if len(lines) > 1 else ""
    if kind not in ("BCEN", "BCAL", "BCAN", "BCNW"):
        raise CtciError("line 2 must be BCEN, BCAL, BCAN or BCNW", line=2)
    if len(lines) != (count := 3 if kind == "BCAN" else 4):
        raise CtciError(f"a {kind} has {count} lines", line=len(lines))
    if kind == "BCAN":
        return Cancelled(mpid, *layouts.BCAN.read(lines[2], 3))
    first = (layouts.BCNW if kind == "BCNW" else layouts.BCEN).read(lines[2], 3)
    control_number, status, *values = first[2:] if kind == "BCNW" else first
    when_issued = values.pop(BOND_END)
    *second, appended = layouts.NOTIFIED_SECOND_LINE.read(lines[3], 4)
    rest = (control_number, TradeText(*values, *second), when_issued, appended, status)
    if kind == "BCNW":
        return Corrected(mpid, first[0], first[1], *rest)
    return Accepted("BCEN" if kind == "BCEN" else "BCAL", mpid, *rest)


def _decode_reject(payload: bytes) -> Reject:
    found = _REJECT.fullmatch(payload)
    at = read_time(found[5].decode().replace(":", "")) if found else None
    if found is None or at is None:
        raise CtciError("this is neither a notification nor a reject", line=1)
    mpid, priority, reason, branch = (part.decode() for part in found.groups(b"")[:4])
    return Reject(
        mpid, "H" if priority == "H" else "L", reason.rstrip(), branch.strip(), at, found[6]
    )
