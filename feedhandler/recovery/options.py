"""How a recovery machine is set up."""

import math
from dataclasses import dataclass, field

from feedhandler.recovery.backfill import TOO_FREQUENT, TOO_FREQUENT_SECONDS
from feedhandler.recovery.poller import Poller
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer
from feedhandler.recovery.requests import Refusal
from feedhandler.recovery.socket_reader import SocketReader
from protocol.business_days import BusinessCalendar


@dataclass(frozen=True, kw_only=True)
class Options:
    web: bool = True  # there is a web API to ask
    polling: bool = False  # and it carries today's trades too
    live_first: bool = False  # name what is missing and go on: the caller fills it in
    compares: bool = False  # check each day that came live against its replay file
    until_close: bool = False
    needs_date: bool = False  # and not before there is a position to resume from
    retry_seconds: float = 30
    silence_seconds: float = 120
    reorder_messages: int = 10_000
    calendar: BusinessCalendar = field(default_factory=BusinessCalendar)

    def __post_init__(self) -> None:
        for name in ("retry_seconds", "silence_seconds", "reorder_messages"):
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} must be finite and more than 0, not {value}.")

    def wait_after(self, refusal: Refusal) -> float:
        if refusal.status == TOO_FREQUENT:
            return min(self.retry_seconds, TOO_FREQUENT_SECONDS)
        return self.retry_seconds

    def reader(self, buffer: ReorderBuffer, emit: Emit, *, seeking: bool) -> SocketReader | Poller:
        if self.polling:
            return Poller(buffer, emit, seeking=seeking)
        return SocketReader(
            buffer,
            emit,
            seeking=seeking,
            retry_seconds=self.retry_seconds,
            silence_seconds=self.silence_seconds,
            reorder_messages=self.reorder_messages,
        )
