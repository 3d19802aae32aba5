"""Which version of a trade is the latest, whatever the order in which versions arrived.

"Keep the newer of the two" is not enough. Messages are ordered by date and sequence, but a
comprehensive file has only a time, and clocks can run against sequence numbers, so comparing
pairs would make the result depend on their order. A trade therefore keeps its best message and
its best file row apart. Each is a maximum, as is a trade date's watermark, and the trade's state
is a function of those three alone.
"""

import sqlite3
from collections.abc import Iterable
from enum import IntEnum

from feedhandler.store.database import insert_rows
from feedhandler.support.sqlite_library import as_json


class Cause(IntEnum):
    """Why a change was logged. The numbers are stored."""

    MESSAGE = 0
    LATE_MESSAGE = 1  # one that a newer version had already overtaken
    FILE = 2
    RESTATED = 3
    REMOVED = 4


# Plain tuples, since a load makes one of each for every line.
# id, control number, trade date, as of, cancelled, then the rank among its kind: day and
# sequence for a message; as of and checksum for a file's row.
Version = tuple[int, str, str, str, int, str, int]
# The best message, the best row, the version in force, and whether the trade is live.
TradeState = tuple[Version | None, Version | None, Version | None, int]

VERSION_COLUMNS = (
    "id, lines.control_number, lines.trade_date, as_of, cancelled,"
    " coalesce(day, as_of), coalesce(sequence, checksum)"
)
_UNKNOWN: TradeState = (None, None, None, 0)
_MESSAGE, _LATE_MESSAGE, _FILE, _RESTATED, _REMOVED = map(int, Cause)


class Revision:
    """Brings a batch of trades up to date, and logs what a consumer must do to follow."""

    def __init__(self, database: sqlite3.Connection, watermarks: dict[str, str]) -> None:
        self._database = database
        self._watermarks = watermarks
        self._states: dict[str, TradeState] = {}
        self._held: set[str] = set()  # those that the store had already
        self._log: list[int] = []  # each a line's id times 8, plus the cause

    def add_messages(self, messages: list[Version]) -> None:
        self._load([message[1] for message in messages])
        states, log, watermarks = self._states, self._log, self._watermarks
        for message in messages:
            line_id, control_number, trade_date, _, cancelled, _, _ = message
            if control_number not in states and trade_date not in watermarks:
                states[control_number] = (message, None, message, 1 - cancelled)
                log.append(line_id * 8 + _MESSAGE)
                continue
            best, row, _, _ = states.get(control_number, _UNKNOWN)
            if best is None or message[5:] > best[5:]:
                best = message
            states[control_number] = state = self._decide(best, row)
            if state[2] is message and (state[3] or cancelled):
                log.append(line_id * 8 + _MESSAGE)
            else:
                log.append(line_id * 8 + _LATE_MESSAGE)
                self._log_change(state, _RESTATED)
        self._save()

    def add_rows(self, rows: list[Version]) -> None:
        self._load([row[1] for row in rows])
        for row in rows:
            message, best, _, _ = self._states.get(row[1], _UNKNOWN)
            if best is None or row[5:] > best[5:]:
                self._change(row[1], self._decide(message, row), _FILE)
        self._save()

    def recompute(self, control_numbers: list[str]) -> None:
        """Decide again, after messages were superseded or a watermark has moved."""
        self._load(control_numbers)
        for control_number, (_, row, _, _) in list(self._states.items()):
            message = self._database.execute(
                f"SELECT {VERSION_COLUMNS} FROM lines INDEXED BY lines_by_trade"
                " WHERE control_number = ? AND kind = 'trade' AND superseded = 0"
                " ORDER BY day DESC, sequence DESC LIMIT 1",
                (control_number,),
            ).fetchone()
            self._change(control_number, self._decide(message, row), _RESTATED)
        self._save()

    def _decide(self, message: Version | None, row: Version | None) -> TradeState:
        # Our choice: in the same second the message wins, since the file may have missed it.
        winner = row if message is None or (row is not None and row[3] > message[3]) else message
        if winner is None:
            return _UNKNOWN
        _, _, trade_date, as_of, cancelled, _, _ = winner
        replaced = self._watermarks.get(trade_date, "") > as_of
        return message, row, winner, int(not cancelled and not replaced)

    def _change(self, control_number: str, state: TradeState, cause: int) -> None:
        _, _, before, was_live = self._states.get(control_number, _UNKNOWN)
        self._states[control_number] = state
        if state[3]:
            if not was_live or state[2] != before:
                self._log_change(state, cause)
        elif was_live:
            self._log_change((None, None, before, 0), cause)

    def _log_change(self, state: TradeState, cause: int) -> None:
        _, _, version, live = state
        assert version is not None
        self._log.append(version[0] * 8 + (cause if live else _REMOVED))

    def _load(self, control_numbers: Iterable[str]) -> None:
        held = self._database.execute(
            "SELECT control_number, message_id, row_id, line_id, live"
            " FROM json_each(?) CROSS JOIN latest ON control_number = value",
            (as_json(control_numbers),),
        ).fetchall()
        versions: dict[int, Version] = {
            version[0]: version
            for version in self._database.execute(
                f"SELECT {VERSION_COLUMNS} FROM lines WHERE id IN (SELECT value FROM json_each(?))",
                (as_json([line_id for each in held for line_id in each[1:3] if line_id]),),
            )
        }
        self._states = {
            control_number: (versions.get(message), versions.get(row), versions.get(line), live)
            for control_number, message, row, line, live in held
        }
        self._held = set(self._states)

    def _save(self) -> None:
        states = self._states.items()
        rows = [
            (key, winner[2], live, winner[0], best[0] if best else 0, row[0] if row else 0)
            for key, (best, row, winner, live) in states
            if winner
        ]
        held = self._held
        insert_rows(self._database, "latest", [row for row in rows if row[0] not in held])
        self._database.executemany(
            "INSERT OR REPLACE INTO latest VALUES (?, ?, ?, ?, ?, ?)",
            [row for row in rows if row[0] in held],
        )
        self._database.executemany(
            "DELETE FROM latest WHERE control_number = ?",
            [(key,) for key, state in states if state is _UNKNOWN],
        )
        self._database.execute(
            "INSERT INTO change_log (line_id, cause)"
            " SELECT value / 8, value % 8 FROM json_each(?) ORDER BY key",
            (as_json(self._log),),
        )
        self._log = []
