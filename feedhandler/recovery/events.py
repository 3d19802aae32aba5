"""What the recovery machine tells its caller."""

from datetime import date
from enum import StrEnum
from typing import Literal

from msgspec import Struct

from feedhandler.support.errors import FeedHandlerError
from protocol.feed import MAX_SEQUENCE, Close, Open, Trade


class State(StrEnum):
    CONNECTING = "connecting"
    CATCHING_UP = "catching up"
    LIVE = "live"
    FILLING_GAP = "filling a gap"
    AWAITING_FILE = "awaiting a replay file"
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
    """The stream's next message, with its line as it arrived but for the ending.

    `day` is its business date. Only trades carry one, so it is None for an Open that comes
    ahead of its day's first trade, and for the Close of a day that had no trade.
    """

    message: Trade | Open | Close
    line: bytes
    day: date | None = None


class StateChanged(Struct, frozen=True):
    """`detail` says what is being fetched or waited for, and why."""

    state: State
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.state}: {self.detail}" if self.detail else self.state.value


class Gap(Struct, frozen=True):
    """Messages that neither the feed nor the day's replay file can supply.

    `last` is None if the day's Close was not seen: any number may be missing, or none.
    """

    day: date
    first: int
    last: int | None
    reason: str = ""

    def __str__(self) -> str:
        if self.last is None and self.first == 1:
            what = f"all of {self.day} is missing"
        elif self.last is None:
            what = f"{self.day} ended unseen, so any messages from {self.first} on are missing"
        elif self.last == self.first:
            what = f"message {self.first} of {self.day} is missing"
        else:
            what = f"messages {self.first} to {self.last} of {self.day} are missing"
        return f"{what} ({self.reason})" if self.reason else what


class GapError(FeedHandlerError):
    """For the data's owner: messages are missing. Everything before them has been delivered."""

    def __init__(self, gap: Gap) -> None:
        super().__init__(gap)
        self.gap = gap

    def __str__(self) -> str:
        return (
            f"There is a gap that cannot be filled: {self.gap}; "
            "take it from an archive, or accept gaps to go on without it."
        )


class Unchecked(Struct, frozen=True):
    """A weekend or holiday that was passed on the calendar's word, as the source gave none."""

    day: date
    reason: str

    def __str__(self) -> str:
        return f"{self.day} is taken for a day on which the source was closed ({self.reason})"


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


class Mismatch(Struct, frozen=True):
    """A finished day's replay file differs from what was delivered, first at `sequence`.

    Nothing is delivered again: the caller reloads that day from its file.
    """

    day: date
    sequence: int

    def __str__(self) -> str:
        return (
            f"the replay file of {self.day} differs from what was delivered, first at message "
            f"{self.sequence}: load that day again from its file"
        )


class Undecodable(Struct, frozen=True):
    """A line that could not be read. It takes the place of message `sequence`, if that is set.

    `line` is empty if the line was too long to keep.
    """

    sequence: int | None
    line: bytes
    reason: str
    day: date | None = None

    def __str__(self) -> str:
        what = "a line" if self.sequence is None else f"message {self.sequence}"
        return f"{what} cannot be decoded ({self.reason.rstrip('.')}): {self.line!r}"


class Lag(Struct, frozen=True):
    """How far the caller is behind the source: calendar days, and messages of the source's day.

    No message states the day's count, so during a catch-up `messages` is only a lower bound.
    """

    days: int
    messages: int


class Moved(Struct, frozen=True):
    """The place to resume from has changed, with no message to show for it."""

    position: Position


class Checked(Struct, frozen=True):
    """All of `day` came from its replay file. Or, unless `opened`, the source has none for it."""

    day: date
    opened: bool


Event = Received | StateChanged | Gap | Unchecked | Diverged | Mismatch | Undecodable
Note = Moved | Checked  # for whoever keeps the checkpoint; `Feed` does not pass them on


def lag_behind(position: Position | None, day: date | None, last: int) -> Lag:
    """How far `position` is behind a source that is known to have trade `last` of `day`."""
    if day is None or (position and position.day > day):
        return Lag(0, 0)
    days = (day - position.day).days if position else 0
    reached = position.sequence if position and not days else 1
    return Lag(days, max(last + 1 - reached, 0))


def position_after(event: Event | Note) -> Position | None:
    """The place to resume from once `event` has been dealt with, if it changes that."""
    match event:
        case Received(Trade() as trade):
            return Position(trade.publish_date, min(trade.sequence + 1, MAX_SEQUENCE))
        case Received(Close(sequence), _, date() as day):
            return Position(day, max(sequence, 1), closed=True)
        case Undecodable(int() as sequence, _, _, date() as day):
            return Position(day, min(sequence + 1, MAX_SEQUENCE))
        case Diverged(day, sequence):
            return Position(day, sequence)
        case Moved(position):
            return position
    return None
