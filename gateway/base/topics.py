"""An account's MQTT topics, for the queue endpoint, the broker bridge and the dealer alike."""

import re
from datetime import datetime
from typing import NamedTuple

# The lines of a message on the receipts topic.
DIRECT = b"direct"  # this is the gateway's own endpoint, where PUBACK is the receipt
FORWARDING = b"forwarding"  # behind DIRECT: what is stored here has yet to go upstream
CONNECTED = b"connected"  # the bridge is back, so send again whatever has no receipt
# Then a SEME, or a CTCI trailer's four digits: it is on disk, and its replies so far went first.
STORED = b"stored "
# For a TRACE firm. Then the gateway's Eastern time, and the token of any question that it answers.
TIME = b"time "

# A broker cannot say the time, and what it has kept may be days old. So a firm asks the bridge, on
# its reports topic, with a token of its own choice.
ASK_TIME = b"time? "
_QUESTION = re.compile(re.escape(ASK_TIME) + rb"([A-Za-z0-9]{1,32})\s*")
_TIME_LINE = re.compile(TIME + rb"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?: (\w+))?")


class Topics(NamedTuple):
    reports: str
    replies: str
    receipts: str


def topics_of(account: str, *, trace: bool = False) -> Topics:
    return Topics(*(f"{'trace' if trace else 'rtrs'}/{account}/{name}" for name in Topics._fields))


def token_asked(payload: bytes) -> bytes | None:
    found = _QUESTION.fullmatch(payload)
    return found[1] if found else None


def time_line(now: datetime, token: bytes = b"") -> bytes:
    return (TIME + now.isoformat(timespec="seconds").encode() + b" " + token).rstrip()


def read_time_line(line: bytes) -> tuple[datetime, bytes | None] | None:
    found = _TIME_LINE.fullmatch(line)
    try:
        return (datetime.fromisoformat(found[1].decode()), found[2]) if found else None
    except ValueError:
        return None
