"""Every trade from the RTRS subscription service, once and in order, under trio or asyncio.

The names in `__all__` are the public interface. Everything else may change.
"""

from feedhandler.blocking import BlockingFeed
from feedhandler.errors import (
    CertificateError,
    FeedHandlerError,
    GapError,
    LoginError,
)
from feedhandler.feed import Feed
from feedhandler.files import FileError, read_file
from feedhandler.recovery import (
    Diverged,
    Event,
    Gap,
    Lag,
    Mismatch,
    Position,
    Received,
    State,
    StateChanged,
    Unchecked,
    Undecodable,
)
from protocol.feed import Close, Open, Trade, TradeType, TransactionType

__all__ = [
    "BlockingFeed",
    "CertificateError",
    "Close",
    "Diverged",
    "Event",
    "Feed",
    "FeedHandlerError",
    "FileError",
    "Gap",
    "GapError",
    "Lag",
    "LoginError",
    "Mismatch",
    "Open",
    "Position",
    "Received",
    "State",
    "StateChanged",
    "Trade",
    "TradeType",
    "TransactionType",
    "Unchecked",
    "Undecodable",
    "read_file",
]
