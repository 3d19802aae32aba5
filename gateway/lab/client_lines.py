"""What counts as a trade in a client's output, and as the same trade that was published. Pure."""

import re

from msgspec.structs import replace

from protocol.feed import Trade
from protocol.feed.reader import decode_numbered

is_trade = re.compile(rb"\s*([0-9]+=.*,)?1=T(,|\s*$)").match  # tag 1 need not come first


def is_faithful(line: bytes, published: bytes) -> bool:
    """A client may order the tags its own way, and leave out those that it does not know."""
    if line.strip() == published.strip():
        return True
    trade, original = decode_numbered(line.strip()), decode_numbered(published.strip())
    return isinstance(original, Trade) and trade in (original, replace(original, unknown_tags=()))
