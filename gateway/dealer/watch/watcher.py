"""Takes each file that is ready from the folder to the spool.

Files are read and written on threads, so that a share that hangs holds up no report or warning.
"""

import asyncio
import re
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.core.policy import Policy
from gateway.dealer.exchange import eastern_now
from gateway.dealer.sender import Sender
from gateway.dealer.watch.aside import Aside
from gateway.dealer.watch.folder import File, Folder, signature_of
from gateway.dealer.watch.holding import Plan, Reading, make_plan
from gateway.dealer.watch.ledger import Keys, Ledger
from gateway.dealer.watch.rows import Edition, Verdict
from gateway.dealer.watch.splitting import STILL_SECONDS, Parts, Splitter
from gateway.reference.raw import TooLarge
from gateway.reference.sources import MAX_BYTES
from gateway.reporting.exports.map_file import Map
from gateway.reporting.verdicts import RowReader
from gateway.reporting.warnings import Doubts

POLL_SECONDS = 0.1
RETRY_SECONDS = 1

_IDLE_SHARE = 10  # the pause after a scan is at least so many times its CPU time
_FILES_REMEMBERED = 8  # those whose rows are kept in memory, as they may grow again
_ROWS_WORTH_KEEPING = 100
_mask_figures = re.compile(r"[0-9][0-9,.]*").sub
_mask_row = re.compile(r", (?:row|line) [0-9]+").sub

_Names = dict[bytes, tuple[str, ...] | None]


@dataclass(frozen=True)
class Settings:
    folder: Path
    rejects: Path
    settle_seconds: float = 2
    firm_map: Map | None = None
    strict: bool = False
    policy: Policy = field(default_factory=Policy)
    doubts: Callable[[], AbstractContextManager[Doubts]] = lambda: nullcontext(Doubts())


class Watcher:
    def __init__(
        self,
        settings: Settings,
        sender: Sender,
        ledger: Ledger,
        warn: Callable[[str], None],
        clock: Callable[[], datetime] = eastern_now,
    ) -> None:
        self._settings, self._sender, self._ledger, self._warn = settings, sender, ledger, warn
        self.clock = clock
        self.folder = Folder(settings.folder, settings.settle_seconds, ledger.signatures())
        allowed = timedelta(minutes=settings.policy.rules.deadline_minutes)
        self.aside = Aside(settings.rejects, ledger, warn, clock, allowed)
        self.fault: str | None = None  # why the folder cannot be read
        self.scanned_at = time.time()
        self.spooled = 0
        self._recent: dict[Path, tuple[Splitter, _Names]] = {}
        self._pruned_on: date | None = None
        self._scan_seconds = self._tidy_at = 0.0

    async def run(self) -> None:
        while True:
            await self.look(time.monotonic())
            await asyncio.sleep(max(POLL_SECONDS, _IDLE_SHARE * self._scan_seconds))

    async def look(self, now: float) -> None:
        """`now` is steady time."""
        try:
            ready = await asyncio.to_thread(self._scan, now)
        except OSError as error:
            fault = f"Cannot read {self.folder.path} ({error.strerror}), so no export is sent."
            if fault != self.fault:
                self._warn(fault)
            self.fault = fault
            return
        if self.fault:
            self._warn(f"{self.folder.path} can be read again.")
        self.fault, self.scanned_at = None, time.time()
        for file in self.folder.gone:
            if file.unread_since is not None:
                self._warn(f"{file.shown} went before it had settled, so not all of it was read.")
            await self._keep_unfinished(file, b"")
        for file in ready:
            file.unread_since = file.again_at = None
            if file.is_export:
                await self._take(file, now)
            elif file.path not in (self._settings.rejects, self._sender.folder.absolute()):
                self._ledger.say_once(
                    f"Skipped {file.shown}, which is a folder, or has the name of a hidden or "
                    "temporary file."
                )
        if self.aside.queue and now >= self._tidy_at:
            self._tidy_at = now + RETRY_SECONDS
            await self.aside.forget_removed(now, STILL_SECONDS + 2 * self.folder.settle_seconds)
        if self._pruned_on != date.today():
            self._pruned_on = date.today()
            self._ledger.prune(str(one.shown) for one in self.folder.files.values())

    def _scan(self, now: float) -> list[File]:
        started = time.thread_time()
        ready = self.folder.scan(now)
        self._scan_seconds = time.thread_time() - started
        return ready

    async def _take(self, file: File, now: float) -> None:
        path, data = file.shown, b""
        reader = RowReader(self._warn, self._settings.firm_map, self._settings.strict)
        try:
            data = await asyncio.to_thread(_read, file, now)
            file.fault = None
            await self._keep_unfinished(file, data)
            parts, edition = await asyncio.to_thread(self._split, file, data, now, reader)
            known, original = self._ledger.keys(path, edition.keys.values())
            verdicts = await asyncio.to_thread(self._judge, edition, known, reader)
        except _Changed:
            file.again_at = now
            return
        except OSError as error:  # on Windows, its writer may have locked it
            fault = f"Cannot read {path} ({error.strerror}), so it is not sent until that changes."
            self._ledger.say_once(fault)
            file.fault, file.again_at = fault, now + RETRY_SECONDS
            return
        except sqlite3.Error:
            raise
        except Exception as error:  # even a fault of ours must not stop the other files
            reason = f"{path} met a fault in rtrs-dealer ({error!r}); please report it."
            reason = reader.explain(path, error) if isinstance(error, GatewayError) else reason
            await self.aside.keep_file(path, data, reason)
            self._ledger.save_signature(path, file.signature)
            return
        file.again_at = parts.again_at
        if parts.again_at and (parts.table or parts.messages or 0 not in data):
            file.unfinished = data
        if not (parts.table or parts.messages):
            if not parts.again_at:
                self._say(path, [f"Skipped {path}, which is empty so far."])
            return
        spooled = {one for one in verdicts if one.report and self._sender.spool.has(one.report)}
        reading = Reading(str(path), verdicts, known, edition.names, spooled, self._ledger.has_said)
        plan, repeated = self._spool(reading)
        await self.aside.write_rows(path, plan)
        plan.changes |= dict.fromkeys(self.aside.mended_by(path, data))
        every = known | plan.keys
        keys = {key: every[key] for key in edition.keys.values()}
        if now < file.changed_at + self.folder.settle_seconds:  # it may be only half rewritten
            keys |= every
        with self._ledger.transaction():
            self._say(path, reader.notes(parts.notices))
            if original:
                self._say(path, [f"{path} has the rows of {original}, which are not sent again."])
            elif repeated:
                self._warn(f"Rows of {path} that were read before, and not sent again: {repeated}.")
            elif not keys and not parts.again_at:
                self._say(path, [f"{path} has no report so far."])
            done = self.aside.save(plan.changes)
            self._ledger.save_file(path, None if parts.again_at else file.signature, keys)
        await self.aside.delete(done)

    async def _keep_unfinished(self, file: File, data: bytes) -> None:
        """A last line that was being waited for may be a trade, and `data` may not have it."""
        old, file.unfinished = file.unfinished, b""
        if old and old.rstrip().rpartition(b"\n")[2] not in data:
            reason = f"{file.shown} was replaced or removed before its last line was ended or read."
            await self.aside.keep_file(file.shown, old, reason)

    def _split(
        self, file: File, data: bytes, now: float, reader: RowReader
    ) -> tuple[Parts, Edition]:
        path = file.shown
        # A cumulative export under a new name has most of the rows of the last file.
        last = next(reversed(self._recent.values()), (None, {}))[1]
        splitter, names = self._recent.pop(path, (Splitter(path, self._settings.firm_map), last))
        parts = splitter.split(data, file.changed_at, now)
        edition = Edition(path, parts, reader, names)
        if parts.again_at or splitter.has_open_quote or len(edition.names) >= _ROWS_WORTH_KEEPING:
            self._recent[path] = (splitter, edition.names)
            if len(self._recent) > _FILES_REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return parts, edition

    def _judge(self, edition: Edition, known: Keys, reader: RowReader) -> list[Verdict]:
        with self._settings.doubts() as reader.doubts:
            return edition.judge(known, self._settings.policy)

    def _say(self, path: Path, notes: Sequence[str]) -> None:
        """A row of totals moves and changes as its file grows, but is still the same row."""
        for note in notes:
            gist = _mask_row("", note) if note.startswith("Warning") else _mask_figures("", note)
            self._ledger.say_once(note, f"{path} {gist}")

    def _spool(self, reading: Reading) -> tuple[Plan, int]:
        """Return the plan that was carried out, and how many of its rows were nothing new."""
        plan = make_plan(self.aside.queue, reading, {})
        added: set[Verdict | None] = set()
        refused: dict[Verdict, str] = {}

        def add(trades: list[list[int]]) -> None:
            chosen = [plan.reports[n] for n in sorted(n for trade in trades for n in trade)]
            try:
                are_new = self._sender.add([report for report, _, _ in chosen])
            except GatewayError as error:
                if half := len(trades) // 2:
                    add(trades[:half])
                    add(trades[half:])
                    return
                rows = [(report, verdict) for report, _, verdict in chosen if verdict]
                for report, verdict in [r for r in rows if r[1] not in reading.spooled] or rows:
                    place = "" if str(error).startswith(report.place) else f"{report.place}: "
                    refused[verdict] = f"{place}{error}"
            else:
                added.update(one[2] for one, is_new in zip(chosen, are_new, strict=True) if is_new)
                self.spooled += sum(are_new)

        if trades := list(_trades(plan)):
            add(trades)
        if refused:
            plan = make_plan(self.aside.queue, reading, refused)
        return plan, len(plan.keys) - len(added - {None}) - len(plan.set_aside)


class _Changed(Exception):
    """A file has gone or been rewritten since the scan."""


def _read(file: File, now: float) -> bytes:
    """Return no more than the scan saw, since what has been added since has not settled."""
    if file.size > MAX_BYTES:
        raise TooLarge.of(file.shown, MAX_BYTES)
    try:
        with file.path.open("rb") as stream:
            data = stream.read(file.size)
            # Rewritten under us, it could give the start of one row and the end of another.
            stream.seek(0)
            if len(data) < file.size or stream.read(file.size) != data:
                raise _Changed
        if signature_of(file.path.stat()) != file.signature:
            file.changed_at = now
    except FileNotFoundError:
        if file.path.is_symlink():
            raise
        raise _Changed from None
    return data


def _trades(plan: Plan) -> Iterator[list[int]]:
    """Yield the indexes of each trade's reports, if any of them is new."""
    leaders = list(range(len(plan.reports)))

    def leader(index: int) -> int:
        while leaders[index] != index:
            leaders[index] = index = leaders[leaders[index]]
        return index

    first: dict[str, int] = {}
    for index, (_, subject, _) in enumerate(plan.reports):
        for name in subject.names:
            leaders[leader(index)] = leader(first.setdefault(name, index))
    trades: dict[int, list[int]] = {}
    for index in range(len(leaders)):
        trades.setdefault(leader(index), []).append(index)
    yield from trades.values()
