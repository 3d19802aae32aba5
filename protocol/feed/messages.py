"""The values that travel on the subscription socket. All times are US Eastern."""

from datetime import date, datetime, time
from decimal import Decimal
from enum import StrEnum
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from protocol.business_days import EASTERN
from protocol.errors import ProtocolError

# Appendix A, "Trade Message Fields and Format".
MAX_SEQUENCE = 10**16 - 1
MAX_DESCRIPTION_CHARACTERS = 120


class FeedError(ProtocolError):
    """A line that is not a feed message, or a value that does not fit its field.

    `sequence` is the number that an undecodable line claims, where that much can be read.
    """

    sequence: int | None = None


class TradeType(StrEnum):
    """Tag 5. A purchase or a sale is the dealer's, from or to a customer."""

    INTER_DEALER = "D"
    PURCHASE = "P"
    SALE = "S"


class TransactionType(StrEnum):
    """Tag 6: what this message does to the trade that has its control number."""

    INSTRUCT = "I"
    MODIFY = "M"
    CANCEL = "C"
    MSRB_MODIFY = "R"


class Trade(Struct, frozen=True, kw_only=True, gc=False):
    """The whole state of one trade as of its publish date and time (Appendix A).

    `(publish_date, sequence)` names the message, and `control_number` names the trade.
    """

    sequence: int
    control_number: str
    trade_type: TradeType
    transaction_type: TransactionType
    cusip: str
    description: str | None = None
    dated_date: date | None = None
    coupon: Decimal | None = None
    maturity_date: date | None = None
    when_issued: bool = False
    assumed_settlement_date: date | None = None
    trade_date: date
    trade_time: time
    settlement_date: date | None = None
    par: Decimal | None  # None is masked; it has no default, so that nobody masks by omission
    price: Decimal | None = None
    yield_: Decimal | None = None
    brokers_broker: str | None = None  # "S" for its sale, "P" for its purchase
    weighted_price: bool = False
    list_or_takedown: bool = False
    publish_date: date
    publish_time: time
    version: str
    price_unverified: bool = False
    ats: bool = False
    ntbc: bool = False
    unknown_tags: tuple[tuple[int, str], ...] = ()  # in ascending order

    @property
    def par_masked(self) -> bool:
        """Whether par is not yet public.

        It is then over $5 million, or only over $1 million in a trade before 5 November 2012.
        """
        return self.par is None

    @property
    def traded_at(self) -> datetime:
        """The trade date and time, in US Eastern. Of an hour that repeats, it is the first.

        The feed gives no offset. A time in the hour that March skips is taken as standard time.
        """
        return datetime.combine(self.trade_date, self.trade_time, EASTERN)

    @property
    def published_at(self) -> datetime:
        """The publish date and time, in US Eastern."""
        return datetime.combine(self.publish_date, self.publish_time, EASTERN)

    def to_dict(self) -> dict[str, Any]:
        """Every field and `par_masked`, with `yield_` as "yield" and `unknown_tags` as a dict."""
        fields = {name.rstrip("_"): value for name, value in asdict(self).items()}
        return fields | {"par_masked": self.par_masked, "unknown_tags": dict(self.unknown_tags)}


class Open(Struct, frozen=True):
    """The day's first message. Its sequence number is 0."""

    sequence: int
    timestamp: time


class Close(Struct, frozen=True):
    """The day's last message. Its sequence number is one more than the last trade's."""

    sequence: int
    timestamp: time


class Heartbeat(Struct, frozen=True):
    timestamp: time


class LoginRequest(Struct, frozen=True):
    user: str
    password: str

    def __repr__(self) -> str:
        return f"LoginRequest(user={self.user!r}, password=...)"

    def __rich_repr__(self) -> list[tuple[str, object]]:
        # Struct's own would hand every field to rich's pretty-printer.
        return [("user", self.user)]


class LoginAccepted(Struct, frozen=True):
    timestamp: time


class SnapshotRequest(Struct, frozen=True):
    """Asks for today's trades from `start` to `end`, both included."""

    start: int
    end: int


class SnapshotBegin(Struct, frozen=True):
    timestamp: time


class SnapshotEnd(Struct, frozen=True):
    timestamp: time
    last_sequence: int
    more: bool


class ErrorKind(StrEnum):
    """The texts of "Sample Error Messages". UNKNOWN stands for any other, and is only read."""

    AUTHENTICATION_FAILED = "AUTHENTICATION FAILED"
    SYSTEM_ERROR = "SYSTEM ERROR"
    NOT_AUTHENTICATED = "NOT AUTHENTICATED"
    FREQUENCY_VIOLATION = "REQUEST FREQUENCY VIOLATION"
    INVALID_SEQUENCE = "INVALID SEQUENCE NUMBER"
    INVALID_REQUEST = "INVALID REQUEST"
    NOT_ACTIVE = "DATA CENTER NOT ACTIVE"
    UNKNOWN = "UNKNOWN"


class ErrorMessage(Struct, frozen=True):
    """A refusal by the server. It still reads as one if its timestamp is missing or bad."""

    timestamp: time | None
    kind: ErrorKind
    unknown_text: str = ""

    @property
    def text(self) -> str:
        """What the server said."""
        return self.unknown_text or self.kind.value


LOGIN_ACCEPTED_TEXT = "AUTHENTICATION SUCCESSFUL"
SNAPSHOT_BEGIN_TEXT = "BEGIN SNAPSHOT"
SNAPSHOT_END_TEXT = "END SNAPSHOT"
MASKED_PAR_TEXT = "MM+"
# "Revision History", 2.7 and 2.8. The day is from the MSRB's notice of the change.
OLD_MASKED_PAR_TEXT = "1MM+"
MASK_CHANGED_ON = date(2012, 11, 5)


def masked_par_text(trade_date: date) -> str:
    """How a masked par shows. "MM+" would claim over $5 million of a trade from before then."""
    return OLD_MASKED_PAR_TEXT if trade_date < MASK_CHANGED_ON else MASKED_PAR_TEXT


# Every tag that a trade may carry, by its name in Appendix A.
TRADE_TAGS = {
    1: "message type",
    2: "sequence number",
    4: "control number",
    5: "trade type",
    6: "transaction type",
    7: "CUSIP",
    8: "security description",
    9: "dated date",
    10: "coupon",
    11: "maturity date",
    12: "when-issued indicator",
    13: "assumed settlement date",
    14: "trade date",
    15: "time of trade",
    16: "settlement date",
    17: "par traded",
    18: "dollar price",
    19: "yield",
    20: "broker's broker indicator",
    21: "weighted price indicator",
    22: "list offering price or takedown indicator",
    23: "publish date",
    24: "publish time",
    25: "version number",
    26: "unable to verify dollar price indicator",
    27: "ATS indicator",
    28: "NTBC indicator",
}

Numbered = Trade | Open | Close  # what a day is made of
Request = LoginRequest | SnapshotRequest
ServerMessage = (
    Trade | Open | Close | Heartbeat | LoginAccepted | SnapshotBegin | SnapshotEnd | ErrorMessage
)
