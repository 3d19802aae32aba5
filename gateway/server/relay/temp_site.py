"""A store that lasts for one playback, under a site's own certificates, settings and accounts."""

import asyncio
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import msgspec
import structlog
from attrs import Factory, define

from feedhandler.support.damage import SMALL_BYTES
from feedhandler.support.locks import FOLDER, Lock
from gateway.base.errors import GatewayError
from gateway.core.reference import Account
from gateway.site.folder import Site
from gateway.store import database

log = structlog.get_logger()

_PREFIX = "playback-"
_LOOK_SECONDS = 0.02  # at the site's accounts: sooner than a `user` command can exit


@contextmanager
def temp_site(site: Site) -> Iterator[Site]:
    """Yield the site with an empty store in place of its own, which is left free for others."""
    with ExitStack() as stack:
        with Lock(site.data, FOLDER) as clearing:
            clearing.wait()  # so that nobody clears a folder not yet locked
            for left in site.data.glob(f"{_PREFIX}*"):  # by a playback that was killed
                with suppress(OSError), Lock(left, FOLDER) as lock:
                    if lock.take():
                        shutil.rmtree(left)
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=site.data))
            stack.enter_context(Lock(folder, FOLDER)).wait()
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        temporary = Site(site.folder, folder)
        database.create(temporary.store_file)
        yield temporary


@define
class BorrowedAccounts:
    """Keeps a gateway's logins equal to the accounts in another store, which it only reads."""

    _store_file: Path
    _changed: Callable[[Account], None]
    _known: dict[str, Account] = Factory(dict)

    async def load(self) -> None:
        accounts = await asyncio.to_thread(self._read)
        for name, account in accounts.items():
            if account != self._known.get(name):
                self._changed(account)
        self._known = accounts

    async def follow(self) -> None:
        with closing(database.open_as_committed(self._store_file)) as connection:
            seen = None
            while True:
                try:
                    # This reads only the log's index, which is shared memory.
                    version = connection.execute("PRAGMA data_version").fetchone()
                    if version != seen:
                        await self.load()
                        seen = version
                except (sqlite3.Error, GatewayError) as error:
                    log.warning("the site's accounts cannot be read", error=str(error))
                    await asyncio.sleep(1)
                await asyncio.sleep(_LOOK_SECONDS)

    def _read(self) -> dict[str, Account]:
        checked_bytes = 0 if self._known else SMALL_BYTES  # not again at each of its commits
        with closing(database.open_for_reading(self._store_file, checked_bytes)) as connection:
            rows = connection.execute("SELECT name, body FROM accounts")
            return {name: msgspec.json.decode(body, type=Account) for name, body in rows}
