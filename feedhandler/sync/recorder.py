"""Writes the stream to the store. The checkpoint is worked out from what each commit holds."""

from collections.abc import Sequence
from datetime import UTC, date, datetime

import attrs

from feedhandler.recovery.events import (
    Checked,
    Diverged,
    Event,
    Gap,
    Moved,
    Note,
    Position,
    Received,
    State,
    StateChanged,
    Undecodable,
    position_after,
)
from feedhandler.store.writer import FeedStore
from feedhandler.sync import day_status
from feedhandler.sync.progress import Figures
from protocol.business_days import EASTERN
from protocol.feed import Close, Open, Trade

_COUNTED: dict[type, str] = {
    Diverged: "divergences",
    Gap: "gaps",
    Undecodable: "undecodable",
}


@attrs.define
class Recorder:
    """A `verified` day is left alone: its replay file outranks any data centre."""

    _store: FeedStore
    _figures: Figures
    _since: date | None
    _verified: set[date]
    _undated: dict[int, Received] = attrs.Factory(dict)  # an Open, and an empty day's Close
    _day: date | None = None  # of the last line

    def commit(self, events: Sequence[Event | Note]) -> None:
        store, figures = self._store, self._figures
        last_trade = None
        checkpoint, trades = figures.checkpoint, 0
        with store.transaction():
            for event in events:
                if isinstance(event, Received) and isinstance(event.message, Trade):
                    last_trade, trades = event.message, trades + 1
                    self._add(last_trade.publish_date, last_trade.sequence, event)
                else:
                    self._record(event, checkpoint)
                checkpoint = position_after(event) or checkpoint
            if checkpoint and checkpoint != figures.checkpoint:
                day_status.save_checkpoint(store, checkpoint)
                store.save_progress(day_status.STOPPED_AT, None)
        figures.checkpoint = checkpoint
        figures.counts["trades"] += trades
        figures.counts["commits"] += 1
        if last_trade:
            published = last_trade.publish_date, last_trade.publish_time
            figures.published_at = datetime.combine(*published, EASTERN)

    def _record(self, event: Event | Note, checkpoint: Position | None) -> None:
        store = self._store
        if name := _COUNTED.get(type(event)):
            self._figures.counts[name] += 1
        match event:
            case Received(message, _, date() as day):
                self._add(day, message.sequence, event)
            case Received(Open()):
                self._undated = {0: event}
            case Received(Close()):
                self._undated[1] = event
            case Undecodable(sequence, line, _, day):
                if day := day or (checkpoint.day if checkpoint else None):
                    self._enter(day)
                    if day not in self._verified:
                        store.add(day, sequence, line)
            case Diverged(day, sequence):
                if day not in self._verified:
                    store.void_from(day, sequence)
            case Moved(Position(day, 1, True)):
                self._answer_for(day)
                for sequence, item in self._undated.items():
                    store.add(day, sequence, item.line, item.message)
                self._undated = {}
            case Moved(position):
                self._answer_for(position.day)
            case Checked(day, opened=True):
                record = store.day(day)
                if not record.missing and record.last_sequence == record.close_sequence:
                    store.mark_verified(day)
                    self._verified.add(day)
            case Checked(day):
                store.save_progress(f"{day_status.NO_FILE}{day}", "the source was closed")
            case StateChanged(state):
                self._figures.state = event
                self._figures.counts["disconnections"] += state is State.DISCONNECTED
                now = datetime.now(UTC).isoformat(timespec="seconds")
                store.save_progress(day_status.STATE, f"{event} (at {now})")

    def _add(self, day: date, sequence: int, item: Received) -> None:
        if day != self._day or self._undated:
            self._enter(day)
        if day not in self._verified:
            self._store.add(day, sequence, item.line, item.message)

    def _enter(self, day: date) -> None:
        self._day = day
        self._answer_for(day)
        self._store.save_progress(f"{day_status.NO_FILE}{day}", None)
        undated, self._undated = self._undated, {}
        if list(undated) == [0]:
            self._store.add(day, 0, undated[0].line, undated[0].message)

    def _answer_for(self, day: date) -> None:
        if self._since is None or day < self._since:
            self._since = day
            day_status.save_since(self._store, day)
