"""Turns what a source says into one ordered stream, with no I/O and no clock.

`socket_reader` or `poller` follows the source's current day, in the order that `reorder_buffer`
keeps. `merge` moves that onto the `stream`, `backfill` and `replay` supply what is missing before
it, and `machine` decides what to do next. `pacing` times the logins, and `comparison` checks a
finished day against its replay file. It may use only `support` and `protocol`.
"""

from feedhandler.recovery.events import (
    Checked,
    Diverged,
    Event,
    Gap,
    Lag,
    Mismatch,
    Moved,
    Note,
    Position,
    Received,
    Start,
    State,
    StateChanged,
    Unchecked,
    Undecodable,
    position_after,
)
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from feedhandler.recovery.pacing import Pacing
from feedhandler.recovery.requests import GetFile, GetNext, HangUp, Plan, ReadFile, Refusal
from feedhandler.recovery.socket_reader import Output, SocketReader

__all__ = [
    "Checked",
    "Diverged",
    "Event",
    "Gap",
    "GetFile",
    "GetNext",
    "HangUp",
    "Lag",
    "Mismatch",
    "Moved",
    "Note",
    "Options",
    "Output",
    "Pacing",
    "Plan",
    "Position",
    "ReadFile",
    "Received",
    "Recovery",
    "Refusal",
    "SocketReader",
    "Start",
    "State",
    "StateChanged",
    "Unchecked",
    "Undecodable",
    "position_after",
]
