"""MT518, RTTM's advice of a trade: the MT515's layout, from the receiver's side."""

from protocol.iso15022.engine import Codec
from protocol.iso15022.layout import Sub
from protocol.iso15022.mt515 import MT515, trade_blocks


class MT518(MT515, frozen=True, kw_only=True, gc=False):
    """`record_type` is CMPR, CRQM, CADV, CMDA, NAFI, DCCX, LCTA, CMPM or STLD.

    The other party's reference is the `xref` of its `Party`.
    """

    message_reason: str | None = None  # MSGR, such as MACH
    disposition: str | None = None  # SDSP, such as TFTD
    delivery_date: str | None = None


_CODEC = Codec(
    "518/000/GSCC",
    MT518,
    *trade_blocks(
        Sub("message_reason", "MSGR"), Sub("disposition", "SDSP"), Sub("delivery_date", "DDTE")
    ),
)


def decode_mt518(data: bytes) -> MT518:
    """Read one advice, or raise `MessageError` with the line at fault."""
    return _CODEC.decode(data)


def encode_mt518(advice: MT518) -> bytes:
    return _CODEC.encode(advice)
