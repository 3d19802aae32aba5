"""Every trade from the RTRS subscription service, once and in order, under trio or asyncio.

The names in `__all__` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from feedhandler.files.reading import read_file
from feedhandler.files.text import FileError
from feedhandler.recovery.events import (
    Diverged,
    Event,
    Gap,
    GapError,
    Lag,
    Mismatch,
    Position,
    Received,
    State,
    StateChanged,
    Unchecked,
    Undecodable,
)
from feedhandler.support.errors import CertificateError, FeedHandlerError, LoginError
from protocol.feed import Close, Open, Trade, TradeType, TransactionType

# These bring in trio and dnspython, or the store, which would double the start-up of a program that
# only reads files, or of a gateway.
_IMPORTED_ON_USE = {
    "BlockingFeed": "feedhandler.blocking",
    "Feed": "feedhandler.feed",
    "Bar": "feedhandler.store.bars",
    "Change": "feedhandler.store.reader",
    "Store": "feedhandler.store.queries",
    "StoreError": "feedhandler.store.database",
}

if TYPE_CHECKING:
    from feedhandler.blocking import BlockingFeed
    from feedhandler.feed import Feed
    from feedhandler.store.bars import Bar
    from feedhandler.store.database import StoreError
    from feedhandler.store.queries import Store
    from feedhandler.store.reader import Change
else:

    def __getattr__(name: str) -> object:
        if name not in _IMPORTED_ON_USE:
            raise AttributeError(f"module 'feedhandler' has no attribute {name!r}")
        return getattr(import_module(_IMPORTED_ON_USE[name]), name)

    def __dir__() -> list[str]:
        return [*globals(), *_IMPORTED_ON_USE]


__all__ = [
    "Bar",
    "BlockingFeed",
    "CertificateError",
    "Change",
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
    "Store",
    "StoreError",
    "Trade",
    "TradeType",
    "TransactionType",
    "Unchecked",
    "Undecodable",
    "read_file",
]
