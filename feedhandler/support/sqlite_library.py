"""What every store, the gateway's and the dealer's too, needs of the SQLite that Python loads."""

import sqlite3
from contextlib import closing

OLDEST = (3, 34)  # RHEL 9's, on which .ci/run tests the stores


def require_sqlite(failure: type[Exception]) -> None:
    """Raise `failure` now, and not at the first statement that this library cannot run."""
    if sqlite3.sqlite_version_info < OLDEST:
        fault = "is too old"
    elif not _has_json():
        fault = "was built without its JSON functions"
    else:
        return
    raise failure(
        f"This Python's SQLite, {sqlite3.sqlite_version}, {fault}: use a Python that has "
        f"SQLite {OLDEST[0]}.{OLDEST[1]} or later, with JSON."
    )


def _has_json() -> bool:
    with closing(sqlite3.connect(":memory:")) as probe:
        try:
            probe.execute("SELECT json_valid('1')")
        except sqlite3.OperationalError:
            return False
    return True
