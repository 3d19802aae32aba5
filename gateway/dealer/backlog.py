"""What a spool has yet to finish, in figures. One index answers all of it."""

import sqlite3
import time
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial

from gateway.dealer.machine.states import State
from gateway.reporting.trace.advice import Withheld

ANSWER_EXPECTED_SECONDS = 300
WAITING = "state != 'final' AND state IN ('queued', 'sent')"  # the first term names the index

_WITHHELD_COUNTS_FOR = timedelta(days=7)
_STILL_WITHHELD = (
    "withheld != ? AND coalesce(told_on >= ?, 1) AND NOT EXISTS"
    " (SELECT 1 FROM reports AS later WHERE xref = reports.xref AND id > reports.id AND sent)"
)


@dataclass(frozen=True)
class Backlog:
    queued: int
    sent: int
    acknowledged: int
    answered: int  # but an error may still follow
    in_doubt: int  # until a reply comes, or a person settles it
    withheld: int  # in the last week, unless it is settled or another has left in its name
    unanswered_too_long: int
    overdue: int  # waiting, and past the deadline
    undelivered: int  # replies
    oldest_seconds: float  # of those waiting
    next_deadline: datetime | None  # of those waiting, in Eastern time. It may have passed
    seconds_to_deadline: float | None

    @property
    def waiting(self) -> int:
        """How many the other end is not known to have."""
        return self.queued + self.sent


def _count(connection: sqlite3.Connection, state: State, only: str = "1", *values: object) -> int:
    query = f"SELECT count(*) FROM reports WHERE state != 'final' AND state = ? AND {only}"
    return int(connection.execute(query, (state, *values)).fetchall()[0][0])


def count_unanswered_too_long(connection: sqlite3.Connection) -> int:
    only = "answered_at IS NULL AND coalesce(acknowledged_at, 0) < ?"
    return _count(connection, State.ACKNOWLEDGED, only, time.time() - ANSWER_EXPECTED_SECONDS)


def read_backlog(connection: sqlite3.Connection, now: datetime) -> Backlog:
    count = partial(_count, connection)
    query = f"SELECT min(read_at), min(due), total(due < ?) FROM reports WHERE {WAITING}"
    [(read_at, due, overdue)] = connection.execute(query, (str(now),)).fetchall()
    query = "SELECT count(*) FROM replies WHERE shown_on IS NULL"
    [(undelivered,)] = connection.execute(query).fetchall()
    deadline = datetime.fromisoformat(due) if due else None
    since = date.today() - _WITHHELD_COUNTS_FOR
    return Backlog(
        queued=count(State.QUEUED),
        sent=count(State.SENT),
        acknowledged=count(State.ACKNOWLEDGED),
        answered=count(State.ANSWERED),
        in_doubt=count(State.IN_DOUBT, "answered_at IS NULL"),
        withheld=count(State.WITHHELD, _STILL_WITHHELD, Withheld.REPORTED_ANOTHER_WAY, str(since)),
        unanswered_too_long=count_unanswered_too_long(connection),
        overdue=int(overdue),
        undelivered=undelivered,
        oldest_seconds=max(time.time() - read_at, 0.0) if read_at else 0.0,
        next_deadline=deadline,
        seconds_to_deadline=(deadline - now).total_seconds() if deadline else None,
    )
