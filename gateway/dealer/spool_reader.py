"""Questions that a forwarding site asks of a spool, on a connection that cannot change it."""

import sqlite3
from collections.abc import Iterator
from datetime import timedelta
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal

from feedhandler.support.sqlite_library import connect
from gateway.dealer.backlog import Backlog, read_backlog
from gateway.dealer.exchange import eastern_now
from gateway.dealer.machine.states import State
from gateway.dealer.tables.reports import NAMED

Key = Literal["reference", "xref", "echo", "clue"]

_SENDER = "trim(CAST(substr(payload, 13, 8) AS TEXT))"  # in an MT515's header
_STRAYS = (
    (
        "reply {}: its report {} is missing",
        "SELECT id, report_id FROM replies"
        " WHERE report_id AND report_id NOT IN (SELECT id FROM reports)",
    ),
    (
        "report {}: {!r} is no state",
        "SELECT id, state FROM reports WHERE state NOT IN"
        f" ({', '.join(repr(one.value) for one in State)})",
    ),
)


class SpoolReader:
    def __init__(self, path: Path) -> None:
        self.connection = connect(path, "ro")

    def close(self) -> None:
        self.connection.close()

    def _value(self, query: str, *values: object) -> Any:
        rows = self.connection.execute(query, values).fetchall()
        return rows[0][0] if rows else None

    def backlog(self) -> Backlog:
        lead = timedelta(seconds=self._value("SELECT lead_seconds FROM site_clock") or 0)
        return read_backlog(self.connection, eastern_now() + lead)

    def count_undelivered(self) -> int:
        return int(self._value("SELECT count(*) FROM replies WHERE shown_on IS NULL"))

    def has_sent_with(self, key: Key, value: str | bytes | None, sender: str | None) -> bool:
        """Tell whether such a report has left, in the name of that participant if one is given."""
        found = NAMED if key == "reference" else f"{key} = ?1"
        query = f"SELECT 1 FROM reports WHERE {found} AND sent AND coalesce({_SENDER} = ?2, 1)"
        return bool(self._value(f"{query} LIMIT 1", value, sender))

    def has_sent_for(self, participant: str) -> bool:
        query = f"SELECT 1 FROM reports WHERE sent AND {_SENDER} = ? ORDER BY id DESC LIMIT 1"
        return bool(self._value(query, participant))

    def findings(self) -> Iterator[str]:
        """Yield each place where it is damaged."""
        execute = self.connection.execute
        try:
            yield from (text for (text,) in execute("PRAGMA integrity_check") if text != "ok")
            for finding, query in _STRAYS:
                yield from (finding.format(*row) for row in execute(query))
            for number, name, payload in execute("SELECT id, digest, payload FROM replies"):
                if sha256(payload).digest() != name:
                    yield f"reply {number}: its bytes are not those that came"
        except (sqlite3.DatabaseError, TypeError) as error:
            yield f"it cannot be read to the end ({error})"
