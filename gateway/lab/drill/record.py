"""What a drill writes down, and the intervals that it is judged by."""

from datetime import date
from enum import Enum, auto

from msgspec import Struct

# Subscription specification: "Heartbeat System Messages", and "Sample Trade Response: 200 OK".
HEARTBEAT_SECONDS, SILENCE_SECONDS, RETRY_SECONDS, PACE_SECONDS = 60, 120, 30, 5

# Our own choices: the specification says how soon a client may act, never how soon it must.
PATIENCE_SECONDS = SILENCE_SECONDS  # the longest that it expects anyone to go without data
AFTER_SILENCE_SECONDS = SILENCE_SECONDS + 2 * RETRY_SECONDS
OVERNIGHT_SECONDS = 300  # to be back after Open, and to ask for a replay file
TTL_SECONDS = 5
EARLY_SHARE = 0.05  # of an interval: a client that keeps it exactly can still arrive a bit early

SOCKET, GET_NEXT, GET_FILE = "socket", "GetNext", "GetFile"

Key = tuple[date, int]  # a message's publish date and sequence number


class Timing(Struct, frozen=True):
    """Turns the specification's seconds into real ones."""

    scale: float = 1
    slack_seconds: float = 2  # for the machine's own delays, which no scale shortens

    def real(self, seconds: float) -> float:
        return seconds / self.scale

    def at_most(self, seconds: float) -> float:
        return self.real(seconds) + self.slack_seconds


class Kind(Enum):
    CALLED = auto()  # the client connected to the socket, or made a web request
    SERVED = auto()  # its login or its GetNext was accepted
    REFUSED = auto()  # we hung up or refused, and it should call again
    LEFT = auto()  # it hung up
    EXITED = auto()  # its process ended
    MUTED = auto()  # the time of the last byte before a silence
    MOVED = auto()  # the name now leads to `address`
    FAULT = auto()  # the scenario's fault has reached the client


class Event(Struct, frozen=True):
    at: float
    kind: Kind
    route: str = SOCKET
    address: str = ""
    lag: float = 0  # the drill itself was held up, so this may have happened that much sooner


class ScenarioRun(Struct):
    """One scenario as it was played."""

    name: str
    first_event: int  # its part of the record's events
    end_event: int = 0
    ended: float = 0
    trades: list[Key] = []
    only_in_file: list[Key] = []  # those of them that no socket or page will ever carry
    skipped: str = ""  # why the client could not meet the fault
    finished: bool = False
    # A client may go by its own clock, which the drill's short nights do not move.
    excuse: str = ""
    excused: list[Key] = []  # the trades that it is then not failed for


class Record(Struct):
    scenario_runs: list[ScenarioRun] = []
    events: list[Event] = []  # in order of time, but for MUTED
    lines: dict[Key, bytes] = {}  # each trade published
    sent_at: dict[Key, float] = {}  # when each first went out whole, by any route
    ended: float = 0
