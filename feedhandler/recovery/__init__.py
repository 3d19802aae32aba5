"""Turns what a subscription socket says into one ordered stream, with no I/O and no clock.

`machine` holds the conversation, `source` decides which day a message belongs to, `ledger`
keeps the order, and `pacing` times the logins.
"""

from feedhandler.recovery.events import (
    CloseMissed,
    Diverged,
    Event,
    Gap,
    HangUp,
    Output,
    Position,
    Received,
    Start,
    State,
    StateChanged,
    Undecodable,
)
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.pacing import Pacing

__all__ = [
    "CloseMissed",
    "Diverged",
    "Event",
    "Gap",
    "HangUp",
    "Output",
    "Pacing",
    "Position",
    "Received",
    "Recovery",
    "Start",
    "State",
    "StateChanged",
    "Undecodable",
]
