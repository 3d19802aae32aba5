"""What the recovery machine tells its caller, and what it asks of its transport."""

from datetime import date
from enum import StrEnum
from typing import Literal

from msgspec import Struct

from protocol.feed import MAX_SEQUENCE, Close, ErrorKind, Open, SnapshotRequest, Trade


class State(StrEnum):
    CONNECTING = "connecting"
    CATCHING_UP = "catching up"
    LIVE = "live"
    FILLING_GAP = "filling a gap"
    DAY_CLOSED = "day closed"
    DISCONNECTED = "disconnected"


class Position(Struct, frozen=True):
    """A place in the stream: `sequence` is the first message of `day` still to be delivered.

    `closed` says that it is the number of that day's Close, so the day owes nothing more.
    """

    day: date
    sequence: int = 1
    closed: bool = False

    def __post_init__(self) -> None:
        if type(self.day) is not date:
            raise TypeError(f"A position's day is a date, not {self.day!r}.")
        if not 1 <= self.sequence <= MAX_SEQUENCE:
            raise ValueError(f"Sequence numbers run from 1 to 16 digits, not {self.sequence}.")

    def __str__(self) -> str:
        return f"{self.day}:{self.sequence}"


Start = Position | Literal["start", "now"]


class Received(Struct, frozen=True, gc=False):
    """The stream's next message, with its line as it arrived but for the ending."""

    message: Trade | Open | Close
    line: bytes


class StateChanged(Struct, frozen=True):
    """`detail` gives the cause of a disconnection, or the range of a gap."""

    state: State
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.state}: {self.detail}" if self.detail else self.state.value


class Gap(Struct, frozen=True):
    """Messages that the socket cannot supply. Only that day's replay file has them.

    `last` is None if the day's Close was not seen: any number may be missing, or none.
    `day` is None if no trade of that day was seen, since only trades carry a date.
    """

    day: date | None
    first: int
    last: int | None

    def __str__(self) -> str:
        day = self.day or "a day of unknown date"
        if self.last is None:
            return f"{day} ended unseen, so any messages from {self.first} on are missing"
        if self.last == self.first:
            return f"message {self.first} of {day} is missing"
        return f"messages {self.first} to {self.last} of {day} are missing"


class Diverged(Struct, frozen=True):
    """The source's day differs from what was delivered, from `sequence` on.

    Those messages are void, and the source's own follow under the same numbers.
    """

    day: date
    sequence: int

    def __str__(self) -> str:
        return (
            f"the source has diverged: messages of {self.day} from {self.sequence} on "
            "are void, and are delivered again as it now has them"
        )


class Undecodable(Struct, frozen=True):
    """A line that could not be read. It takes the place of message `sequence`, if that is set.

    `line` is empty if the line was too long to keep.
    """

    sequence: int | None
    line: bytes
    reason: str

    def __str__(self) -> str:
        what = "a line" if self.sequence is None else f"message {self.sequence}"
        return f"{what} cannot be decoded ({self.reason.rstrip('.')}): {self.line!r}"


class CloseMissed(Struct, frozen=True):
    """The session began after hours and the source is idle, so Close has most likely gone by.

    Every trade that the source offers, up to `last_sequence`, has been delivered.
    """

    day: date | None
    last_sequence: int

    def __str__(self) -> str:
        return (
            f"the Close of {self.day or 'the day'} went out before this session began, so only "
            f"the replay file can confirm that the day ended at message {self.last_sequence}"
        )


Event = Received | StateChanged | Gap | Diverged | Undecodable | CloseMissed


class HangUp(Struct, frozen=True):
    """Tells the transport to drop the connection. `refusal` is the server's, if it gave one."""

    reason: str
    refusal: ErrorKind | None = None


Output = Event | SnapshotRequest | HangUp
