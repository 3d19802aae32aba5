"""Which message a reply answers. None quotes a sequence number, except within a reject's echo.

A reject is matched by its echo, and a notification by the terms that TRACE gives back unchanged.
Two messages with the same correlation key are never outstanding together.
"""

from functools import lru_cache
from hashlib import blake2b
from operator import attrgetter

from gateway.reporting.reports import KEPT_DECODED
from protocol import ctci
from protocol.ctci.messages import Text

Notification = ctci.Accepted | ctci.Cancelled | ctci.Corrected

_SURELY_ECHOED_BYTES = 800  # a reject is cut at 1,024, after at most 120 of its own
_in_the_key = attrgetter(
    "reference", "side", "volume", "execution_time", "rpid", "cpid", "reversal"
)
# TRACE may fill these in where they were left blank.
_KEPT_IF_GIVEN = ("as_of", "trade_date", "cusip", "symbol", "price", "rpgu", "cpgu", "memo")


@lru_cache(KEPT_DECODED)
def read_reply(payload: bytes) -> ctci.Reply | None:
    try:
        return ctci.decode_reply(payload)
    except ctci.CtciError:
        return None


def is_own(reply: ctci.Reply) -> bool:
    """Tell whether it gives a trade to the firm that reported it."""
    if isinstance(reply, ctci.Reject | ctci.Cancelled):
        return False
    is_alleged = isinstance(reply, ctci.Accepted) and reply.kind == "BCAL"
    return reply.trade.rpid == reply.mpid and not is_alleged


def echo_correlation_key(payload: bytes) -> bytes:
    return blake2b(payload[:_SURELY_ECHOED_BYTES].rstrip(), digest_size=16).digest()


def correlation_key_of(text: Text) -> str:
    if isinstance(text, ctci.Cancel):
        return f"C{text.control_number}"
    if isinstance(text, ctci.NoWas):
        return f"N{text.control_number}"
    return _entry_key(text.trade)


def correlation_key_in(reply: Notification) -> str | None:
    """A contra party's or clearing firm's copy of a trade answers nothing."""
    if isinstance(reply, ctci.Cancelled):
        return f"C{reply.control_number}"
    if not is_own(reply):
        return None
    if isinstance(reply, ctci.Corrected):
        return f"N{reply.no_control_number}"
    return _entry_key(reply.trade)


def _entry_key(trade: ctci.TradeText) -> str:
    return "U" + "\t".join(_in_the_key(trade))


def fits(text: Text, reply: Notification) -> bool:
    if correlation_key_of(text) != correlation_key_in(reply):
        return False
    if isinstance(text, ctci.Cancel) or isinstance(reply, ctci.Cancelled):
        return True
    return _in_the_key(text.trade) == _in_the_key(reply.trade) and all(
        getattr(text.trade, name) in ("", getattr(reply.trade, name)) for name in _KEPT_IF_GIVEN
    )
