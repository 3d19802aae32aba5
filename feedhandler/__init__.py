"""Every trade from the RTRS subscription socket, once and in order, under trio or asyncio.

The names in `__all__` are the public interface. Everything else may change.
"""

from feedhandler.blocking import BlockingFeed
from feedhandler.errors import (
    CertificateError,
    CloseMissedError,
    FeedHandlerError,
    GapError,
    LoginError,
)
from feedhandler.feed import Feed
from feedhandler.recovery import (
    CloseMissed,
    Diverged,
    Event,
    Gap,
    Position,
    Received,
    State,
    StateChanged,
    Undecodable,
)
from feedhandler.resolver import Nameserver
from protocol.feed import Close, Open, Trade, TradeType, TransactionType

__all__ = [
    "BlockingFeed",
    "CertificateError",
    "Close",
    "CloseMissed",
    "CloseMissedError",
    "Diverged",
    "Event",
    "Feed",
    "FeedHandlerError",
    "Gap",
    "GapError",
    "LoginError",
    "Nameserver",
    "Open",
    "Position",
    "Received",
    "State",
    "StateChanged",
    "Trade",
    "TradeType",
    "TransactionType",
    "Undecodable",
]
