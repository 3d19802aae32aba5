"""A relay's files are its upstream's: each is fetched once, kept, and served as it came.

Only the upstream knows its own date, and which days have a file, so its refusals are passed on too.
The relay's own log stands in for a replay file that the upstream cannot supply. Any other such
file is answered with 500, as is one that is not the kind or date asked for, which is not kept.
"""

import asyncio
import filecmp
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path

import structlog
from attrs import Factory, define

from feedhandler.recovery.backfill import MAX_BACKOFF, NO_FILE
from feedhandler.support import disk
from feedhandler.transport.web_client import WebClient, WebError
from gateway.core.records import FileKind
from gateway.files import checksums
from gateway.files.builder import file_name
from gateway.files.publisher import FilePublisher, NotBuilt
from gateway.server.relay.upstream_clock import UpstreamClock
from protocol.business_days import BusinessCalendar
from protocol.feed import Close, FeedError, Trade
from protocol.feed.files import comprehensive_problem, decode_comprehensive
from protocol.feed.reader import decode_numbered
from protocol.text import unmarked

log = structlog.get_logger()

_Key = tuple[FileKind, date]

_CHECKSUM = "checksum"  # beside each file
_PATIENCE_SECONDS = 20  # then 429, while the download goes on. Our client waits 30 for a byte
_MOST_WANTED = 8  # downloads that wait for the upstream's pace
_MOST_ANSWERS = 1000
_MOST_OWED_DAYS = 5
_PASSED_ON = (402, 403, 404, 429, 550)


@define
class FileMirror:
    _folder: Path
    _upstream: WebClient
    _own: FilePublisher
    _clock: UpstreamClock
    _retry_seconds: float
    _differed: Callable[[], None]
    _downloading: asyncio.Lock = Factory(asyncio.Lock)  # the subscription waits behind one at most
    _wanted: dict[_Key, asyncio.Task[Path | int]] = Factory(dict)
    _answers: dict[_Key, tuple[float, Path | int]] = Factory(dict)  # that hold only until a time
    _owed: deque[date] = Factory(lambda: deque(maxlen=_MOST_OWED_DAYS))
    _open_day: date | None = None
    # Closed days that the upstream has refused with 550 ahead of an Open, until the next Close.
    without_file: set[date] = Factory(set)

    def day_changed(self, open_day: date | None) -> None:
        """`open_day` is the date of the present day, if that is known and it has not closed."""
        self._open_day = open_day
        self._answers.clear()
        if open_day is None:
            self.without_file.clear()

    def expect(self, day: date) -> None:
        """Fetch this day's replay file once it is published, to compare it with what came live."""
        if day not in self._owed:
            self._owed.append(day)

    def forget(self, day: date) -> None:
        with suppress(ValueError):
            self._owed.remove(day)

    async def discard(self, day: date) -> None:
        """Drop the files of a day that is to be taken again."""
        self.forget(day)
        async with self._downloading:
            await self._own.discard(FileKind.REPLAY, day)
            for kind in FileKind:
                folder = self._path(kind, day).parent
                await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)

    async def find(self, kind: FileKind, day: date) -> Path | int:
        if self._open_day and day >= self._open_day:
            return 404
        if self._has_expired(kind, day):
            return 402
        answer = await self._upstreams(kind, day)
        if isinstance(answer, Path):
            return answer
        own = await self._own.find(kind, day)
        is_early = own == 404 and answer == 500 and self._clock.is_known
        return own if isinstance(own, Path) or is_early else answer

    async def keep(self) -> None:
        """Fetch what is owed, as seldom as the feed handler would, and prune the rest."""
        try:
            while True:
                with suppress(OSError):
                    async with self._downloading:
                        await asyncio.to_thread(self._prune)
                await asyncio.sleep(MAX_BACKOFF * self._retry_seconds)
                for day in list(self._owed):
                    answer = await self._upstreams(FileKind.REPLAY, day)
                    if isinstance(answer, Path) or answer in (402, 403):
                        self.forget(day)
        finally:
            for task in self._wanted.values():
                task.cancel()
            await asyncio.gather(*self._wanted.values(), return_exceptions=True)

    async def look_ahead(self) -> None:
        """Ask for a weekend's files before the Open, so that no trade waits for the answers."""
        while True:
            for day in self._clock.closed_days_ending():
                if await self._upstreams(FileKind.REPLAY, day) != NO_FILE:
                    break
                self.without_file.add(day)
            await asyncio.sleep(self._retry_seconds)

    def _has_expired(self, kind: FileKind, day: date) -> bool:
        return self._clock.is_known and day < self._own.today() and self._own.has_expired(kind, day)

    def _path(self, kind: FileKind, day: date) -> Path:
        return self._folder / f"{day}.{kind.value}" / file_name(kind, day)

    async def _upstreams(self, kind: FileKind, day: date) -> Path | int:
        key, path = (kind, day), self._path(kind, day)
        if await asyncio.to_thread(_is_kept, path):
            return path
        if kind is FileKind.REPLAY and day in self.without_file:
            return NO_FILE
        until, answer = self._answers.get(key, (0, 0))
        if time.monotonic() < until:
            return answer
        if key not in self._wanted:
            if len(self._wanted) >= _MOST_WANTED:
                return 429
            self._wanted[key] = asyncio.create_task(self._fetch(kind, day))
            self._wanted[key].add_done_callback(lambda _: self._wanted.pop(key))
        task = self._wanted[key]
        await asyncio.wait([task], timeout=_PATIENCE_SECONDS)
        return task.result() if task.done() and not task.cancelled() else 429

    async def _fetch(self, kind: FileKind, day: date) -> Path | int:
        answer: Path | int
        async with self._downloading:
            try:
                answer = await self._download(kind, day)
            except (WebError, OSError) as error:
                status = error.status if isinstance(error, WebError) else None
                answer = status if status and status in _PASSED_ON else 500
                if answer == 500:
                    log.warning("a file cannot be had from the upstream", error=str(error))
        if answer not in (429, self._path(kind, day)):
            if len(self._answers) >= _MOST_ANSWERS:
                del self._answers[next(iter(self._answers))]
            self._answers[kind, day] = time.monotonic() + self._retry_seconds, answer
        return answer

    async def _download(self, kind: FileKind, day: date) -> Path:
        path = self._path(kind, day)
        await asyncio.to_thread(self._folder.mkdir, 0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self._folder, prefix=".") as download:
            await self._upstream.download(kind.value, day, download)
            await asyncio.to_thread(download.flush)
            fetched = Path(download.name)
            count, ends = await asyncio.to_thread(_ends, fetched)
            if problem := _wrong_file(kind, day, ends):
                raise WebError(f"The upstream's {path.name} {problem}.")
            if kind is FileKind.REPLAY:
                own = None
                with suppress(NotBuilt):
                    own = await self._own.path_of(kind, day)
                if not _is_whole(count, ends):
                    log.warning("the upstream's replay file is not whole", date=day.isoformat())
                    if own:
                        return own
                    path = path.parent / "flawed" / path.name  # where it is not looked for again
                elif own and count == 2 and (await asyncio.to_thread(_ends, own))[0] > count:
                    self._differed()
                    log.error(
                        "the upstream's replay file has no trades, so the lines that were relayed "
                        "are served instead: ask the upstream's operator",
                        date=day.isoformat(),
                    )
                    return own
                elif own and not await asyncio.to_thread(filecmp.cmp, own, fetched, False):
                    self._differed()
                    log.error(
                        "the upstream's replay file differs from the lines that were relayed, and "
                        "is the one served: subscribers should load that day again from it",
                        date=day.isoformat(),
                    )
                await self._own.discard(kind, day)
            elif not count:  # a day without trades, or a fault: nothing in it tells which
                path = path.parent / "flawed" / path.name
            await asyncio.to_thread(_keep, fetched, path)
        return path

    def _prune(self) -> None:
        for entry in self._folder.iterdir():
            day, _, kind = entry.name.partition(".")
            if not day:  # a download that a crash cut off
                entry.unlink()
                continue
            with suppress(ValueError):
                if self._has_expired(FileKind(kind), date.fromisoformat(day)):
                    shutil.rmtree(entry)


def _keep(fetched: Path, path: Path) -> None:
    disk.sync(fetched)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    checksums.record(fetched, path.with_name(_CHECKSUM))
    path.hardlink_to(fetched)


def _is_kept(path: Path) -> bool:
    """Release 0.1.0 kept no checksum, and the upstream may no longer have the file."""
    kept_in = path.with_name(_CHECKSUM)
    return checksums.is_whole(path, kept_in) if kept_in.exists() else path.exists()


def _ends(file: Path) -> tuple[int, list[bytes]]:
    """The count of lines, with the first two and the last. Decoding all would slow the feed."""
    count, ends = 0, list[bytes]()
    with file.open("rb") as lines:
        for line in lines:
            if line := unmarked(line).strip():
                count += 1
                ends[2:] = [line]
    return count, ends


def _wrong_file(kind: FileKind, day: date, ends: list[bytes]) -> str | None:
    if kind is not FileKind.REPLAY:
        try:
            rows = [decode_comprehensive(line) for line in ends]
        except FeedError as error:
            return f"cannot be read ({str(error).rstrip('.')})"
        return comprehensive_problem(kind.value, day, rows, BusinessCalendar())
    for line in ends:
        if isinstance(trade := decode_numbered(line), Trade) and trade.publish_date != day:
            return f"holds the messages of {trade.publish_date}"
    return None


def _is_whole(count: int, ends: list[bytes]) -> bool:
    """Whether a replay file has as many lines as its Close says."""
    close = decode_numbered(ends[-1]) if ends else None
    return isinstance(close, Close) and count > close.sequence
