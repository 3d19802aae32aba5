"""Keeps the site's folder of files equal to what has been produced and has not expired.

The folder is only a cache of the store. A missing or damaged file is built again, the same.
"""

import asyncio
from contextlib import suppress
from datetime import date
from pathlib import Path

import structlog

from gateway.base.clock import Clock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.files import has_expired
from gateway.core.policy import Policy
from gateway.core.records import File, FileKind
from gateway.core.state import Counter
from gateway.files import checksums
from gateway.files.builder import build, file_name
from gateway.site.folder import Site
from gateway.store.reader import StoreReader
from gateway.store.workers import Bounds, Pool

log = structlog.get_logger()

_LOOK_SECONDS = 60  # between looks at the folder when nothing is produced, and so between retries
_BUILDER = Bounds(processes=1, waiting=0, seconds=None, idle_seconds=0.5)


class NotBuilt(Exception):
    """A file could not be built. The cause has been logged."""


class FilePublisher:
    def __init__(
        self, site: Site, reader: StoreReader, clock: Clock, policy: Policy, *, builds_ahead: bool
    ) -> None:
        self._site = site
        self._reader = reader
        self._clock = clock
        self._policy = policy
        self._builds_ahead = builds_ahead  # if not, a file is built when it is first asked for
        self._produced = asyncio.Event()
        self._building = asyncio.Lock()
        self._builder = Pool(site.store_file, _BUILDER, "build")

    async def close(self) -> None:
        await self._builder.close()

    def produced(self) -> None:
        self._produced.set()

    def today(self) -> date:
        return wall_time(self._clock.now()).date()

    def has_expired(self, kind: FileKind, day: date) -> bool:
        return has_expired(kind, day, self.today(), self._policy)

    async def find(self, kind: FileKind, day: date) -> Path | int:
        """Return the file, or the status with which GetFile refuses it. Raises `NotBuilt`."""
        if day >= self.today():
            return 404
        if self.has_expired(kind, day):
            return 402
        try:
            if path := await self.path_of(kind, day):
                return path
        except NotBuilt:
            if await self._reader.file(kind, day):  # if not, its day was pruned during the build
                raise
        if kind is FileKind.REPLAY and await self._was_given_up(day):
            return 402  # since 550 would keep a client waiting for it
        # A pruned day never comes back, though keep_days may have been raised since.
        return 402 if day.toordinal() <= await self._reader.counter(Counter.PRUNED_DAY) else 550

    async def _was_given_up(self, day: date) -> bool:
        resumed = await self._reader.counter(Counter.RESUMED_DAY)
        return day.toordinal() < resumed and self._policy.calendar.on_or_after(day) == day

    async def discard(self, kind: FileKind, day: date) -> None:
        """Remove the copy of a file that the store has withdrawn."""
        async with self._building:
            path = self._site.files / file_name(kind, day)
            await asyncio.to_thread(path.unlink, missing_ok=True)

    async def path_of(self, kind: FileKind, day: date) -> Path | None:
        """Return a file that is on disk, or None if it was never produced. Raises `NotBuilt`."""
        file = await self._reader.file(kind, day)
        if file is None:
            return None
        path = self._site.files / file_name(kind, day)
        kept_in = self._site.file_checksums / path.name
        if not await asyncio.to_thread(checksums.is_whole, path, kept_in):
            async with self._building:
                if not await asyncio.to_thread(checksums.is_whole, path, kept_in):
                    await self._build(file)
        return path

    async def keep_folder(self) -> None:
        while True:
            self._produced.clear()
            try:
                await self._bring_up_to_date()
            except Exception as error:
                log.error("the folder of files cannot be brought up to date", error=str(error))
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self._produced.wait()

    async def _bring_up_to_date(self) -> None:
        async with self._building:
            files = [file for file in await self._reader.files() if not self.has_expired(*file)]
            wanted = {file_name(*file): file for file in files}
            present = await asyncio.to_thread(_remove_all_but, self._site.files, set(wanted))
            await asyncio.to_thread(_remove_all_but, self._site.file_checksums, set(wanted))
        for name, file in wanted.items():
            if self._builds_ahead and name not in present and not self.has_expired(*file):
                with suppress(NotBuilt):
                    await self.path_of(*file)

    async def _build(self, file: File) -> None:
        name = file_name(file.kind, file.day)
        try:
            await self._builder.run(build, file, self._site.files)
            path, kept_in = self._site.files / name, self._site.file_checksums / name
            await asyncio.to_thread(checksums.record, path, kept_in)
        except (GatewayError, OSError) as error:
            log.error("a file cannot be built", name=name, error=str(error))
            raise NotBuilt(name) from None
        log.info("file built", name=name)


def _remove_all_but(folder: Path, wanted: set[str]) -> set[str]:
    """Remove expired files, and any that a crash left half made. Return the names that are left."""
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    for name in names - wanted:
        if name.startswith((".", "replay.", "T1-", "T5-", "T20-")):
            (folder / name).unlink(missing_ok=True)
    return names & wanted
