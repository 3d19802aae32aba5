"""Runs SQLite's checkpoints in a thread, so that batches are decided meanwhile."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from threading import Thread

from feedhandler.support.sqlite_library import connect, make_durable

# A checkpoint starts after either of these. While a large one is synced, an append waits for the
# disk too. A sequencer that is behind commits less often, and so copies each page less often.
_COMMITS_A_CHECKPOINT = 8
_LOGGED_BYTES_A_CHECKPOINT = 24 * 1024 * 1024


class Checkpointer:
    def __init__(self) -> None:
        self.commits = self.logged_bytes = 0  # since the last `finish`
        self._thread: Thread | None = None

    @property
    def is_due(self) -> bool:
        return (
            self.commits >= _COMMITS_A_CHECKPOINT or self.logged_bytes >= _LOGGED_BYTES_A_CHECKPOINT
        )

    @property
    def has_ended(self) -> bool | None:
        """None if no checkpoint has been started since the last `finish`."""
        return not self._thread.is_alive() if self._thread else None

    def start(self, store_file: Path) -> None:
        self._thread = Thread(target=_checkpoint, args=(store_file,))
        self._thread.start()

    def wait(self) -> None:
        if self._thread:
            self._thread.join()

    def finish(self) -> None:
        self.wait()
        self._thread, self.commits, self.logged_bytes = None, 0, 0


def _checkpoint(store_file: Path) -> None:
    """Whatever goes wrong here, the writer meets it again."""
    with suppress(sqlite3.Error), closing(connect(store_file, "rw")) as connection:
        make_durable(connection)
        connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
