"""The socket messages of the MSRB's "Specifications Document for the RTRS Subscription Service".

Version 6.4. The writer is strict and the reader is generous.
"""

from protocol.feed.lines import (
    MAX_FEED_LINE_BYTES,
    MAX_REQUEST_LINE_BYTES,
    LineReader,
    LineTooLong,
)
from protocol.feed.messages import (
    MAX_DESCRIPTION_CHARACTERS,
    MAX_SEQUENCE,
    Close,
    ErrorKind,
    ErrorMessage,
    FeedError,
    Heartbeat,
    LoginAccepted,
    LoginRequest,
    Open,
    Request,
    ServerMessage,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    TradeType,
    TransactionType,
)
from protocol.feed.reader import decode, decode_request
from protocol.feed.writer import encode
