"""Works out from a relay's store where its subscription must go on."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from feedhandler.recovery.events import Position, Start
from feedhandler.recovery.machine import Recovery
from gateway.core.records import Day
from gateway.core.relay import UNDATED
from gateway.core.state import Counter
from gateway.server.relay.transcript import Transcript
from gateway.store import database
from protocol.feed import Trade
from protocol.feed.reader import decode_numbered

MakeMachine = Callable[[Start, Iterator[Trade]], Recovery]


@dataclass(frozen=True, slots=True)
class Resumption:
    machine: Recovery
    transcript: Transcript
    last_dated: Day | None
    last_line: bytes


def resume(store_file: Path, make_machine: MakeMachine) -> Resumption:
    """The machine is given the whole of its day, so it can name where a source first differs."""
    with closing(database.open_for_reading(store_file)) as store:
        store.execute("BEGIN")
        counters = dict(store.execute("SELECT name, value FROM counters"))
        end = counters.get(Counter.FEED_POSITION, 0) + 1
        resume_on = date.fromordinal(counters.get(Counter.RELAY_RESUME_DAY, 1))
        rows = store.execute("SELECT * FROM days ORDER BY business_date DESC LIMIT 2").fetchall()
        days = [Day(date.fromisoformat(row[0]), row[1], row[2]) for row in rows]
        transcript = Transcript(resume_on=resume_on)
        if days:
            transcript.day = days[0].business_date
            transcript.opening = _line(store, days[0].open_position)
            transcript.next = end - days[0].open_position
            transcript.closed = days[0].close_position is not None

        dated = next((day for day in days if day.business_date != UNDATED), None)
        start: Start = "start" if resume_on == date.min else Position(resume_on)
        held: Iterator[Trade] = iter(())
        if dated and dated.business_date >= resume_on:
            stop = dated.close_position or (end if dated is days[0] else days[0].open_position)
            start = Position(
                dated.business_date, stop - dated.open_position, bool(dated.close_position)
            )
            held = _trades(store, dated.open_position + 1, stop)
        last_line = _line(store, end - 1) if days else b""
        return Resumption(make_machine(start, held), transcript, dated, last_line)


def _line(store: sqlite3.Connection, position: int) -> bytes:
    query = "SELECT line FROM feed_log WHERE position = ?"
    return bytes(store.execute(query, (position,)).fetchone()[0])


def _trades(store: sqlite3.Connection, start: int, stop: int) -> Iterator[Trade]:
    query = "SELECT line FROM feed_log WHERE position >= ? AND position < ? ORDER BY position"
    for (line,) in store.execute(query, (start, stop)):
        if isinstance(message := decode_numbered(line), Trade):
            yield message
