"""Changes to a store that its checksums do not give away, as if our own code had made them."""

import sqlite3
from contextlib import closing, contextmanager

from feedhandler.support.checksum_file import ChecksumFile
from tests.support.sites import settled


@contextmanager
def editing(path):
    with closing(sqlite3.connect(settled(path))) as connection:
        with connection:
            yield connection
        if connection.total_changes:
            ChecksumFile(path).path.unlink(missing_ok=True)
