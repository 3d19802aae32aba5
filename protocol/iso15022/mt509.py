"""MT509, the trade status (reporting specification v3.0, section 4.4), from RTRS or from RTTM."""

from msgspec import Struct

from protocol.iso15022.engine import Codec
from protocol.iso15022.layout import Block, Field, Narrative, Shape, Sub, Unknown

AFFIRMED = "AFFM//AFFI"
NOT_AFFIRMED = "AFFM//NAFI"
REJECTED = "IPRC//REJT"


class Reason(Struct, frozen=True, kw_only=True, gc=False):
    kind: str | None = None  # NAFI from RTRS, REJT from RTTM
    code: str | None = None
    regulatory_status: str | None = None  # RSTA: in a message's first reason only
    modify_rejected: bool = False
    dk_rejected: bool = False
    text: str | None = None
    unknown: tuple[Unknown, ...] = ()


class MT509(Struct, frozen=True, kw_only=True, gc=False):
    """The answer to a report. Each value is its text on the wire, or None if it is absent."""

    sender: str  # MSRBRTRS or NSCCTRRS
    receiver: str
    reference: str | None = None  # SEME
    function: str | None = None  # INST, or CAST for a Cancel
    prepared: str | None = None
    xref: str | None = None
    previous_xref: str | None = None
    related_reference: str | None = None  # RELA: the SEME of the report that this answers
    tid: str | None = None
    contra_xref: str | None = None
    match_number: str | None = None
    control_number: str | None = None
    regulator_only: str | None = None  # INDX: DEST02
    status: str | None = None  # field 25D whole, such as AFFM//AFFI or IPRC/GSCC/MODA
    reasons: tuple[Reason, ...] = ()
    unknown: tuple[Unknown, ...] = ()


_CODEC = Codec(
    "509/000/GSCC",
    MT509,
    Block(
        "GENL",
        Field("reference", "20C::SEME//", 16),
        Field("function", "23G:"),
        Field("prepared", "98C::PREP//"),
        Block("LINK", Field("xref", "20C::MAST//", 16)),
        Block("LINK", Field("previous_xref", "20C::PREV//", 16)),
        Block("LINK", Field("related_reference", "20C::RELA//", 16)),
        Block("LINK", Field("tid", "20C::LIST//", 16)),
        Block("LINK", Field("contra_xref", "20C::PROG//", 16)),
        Block("LINK", Field("match_number", "20C::COMM//", 16)),
        Block("LINK", Field("control_number", "20C::TRRF//", 16)),
        Block("LINK", Field("regulator_only", "20C::INDX//", 16)),
        Block("LINK"),
        Block(
            "STAT",
            Field("status", "25D::"),
            Block(
                "REAS",
                Field("code", "24B::NAFI/GSCC/", mark=("kind", "NAFI")),
                Field("code", "24B::REJT/GSCC/", mark=("kind", "REJT")),
                Narrative(
                    "70D::REAS//",
                    6,
                    (
                        Sub("regulatory_status", "RSTA"),
                        Sub("modify_rejected", "MDRJ", Shape.FLAG),
                        Sub("dk_rejected", "DKRJ", Shape.FLAG),
                        Sub("text", "ETXT", Shape.REST),
                    ),
                ),
                each=("reasons", Reason),
            ),
        ),
    ),
)


def decode_mt509(data: bytes) -> MT509:
    """Read one status message, or raise `MessageError` with the line at fault."""
    return _CODEC.decode(data)


def encode_mt509(status: MT509) -> bytes:
    return _CODEC.encode(status)
