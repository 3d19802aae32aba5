"""The folder in which bad rows and files wait for a person, and the warnings about them.

A file there is written once, since somebody may be editing it. It is deleted when none of its rows
is waiting any more.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import msgspec
from msgspec import structs

from feedhandler.support import disk
from gateway.base.errors import GatewayError
from gateway.dealer.entries import digest
from gateway.dealer.machine.history import Effect
from gateway.dealer.watch.holding import Item, Plan
from gateway.dealer.watch.ledger import Ledger, read_aside
from gateway.dealer.watch.rows import Subject, Verdict
from gateway.reporting.rejects import Rejects

REASON_SUFFIX = ".reason.txt"
WARNING_TIME = timedelta(minutes=5)

_SHOWN = 20
_LONGEST_STEM = 50  # characters, so that any name leaves room for a ticket


def waiting_in(spool_folder: Path) -> list[Item]:
    """Return what a `watch` of that spool has set aside, whether or not it is running."""
    return [msgspec.json.decode(item, type=Item) for item in read_aside(spool_folder)]


class Aside:
    """`allowed` is the time to report a trade, for one whose time of trade cannot be read."""

    def __init__(
        self,
        folder: Path,
        ledger: Ledger,
        warn: Callable[[str], None],
        clock: Callable[[], datetime],
        allowed: timedelta,
    ) -> None:
        self.folder, self._ledger, self._warn = folder, ledger, warn
        self._clock, self._allowed = clock, allowed
        self.queue = {at: msgspec.json.decode(item, type=Item) for at, item in ledger.aside()}
        self._missing: dict[str, float] = {}  # files, and since when
        self._warned: set[str] = set()

    async def write_rows(self, path: Path, plan: Plan) -> None:
        """Put a plan's bad rows in a file, and note that in its changes."""
        items = {at: item for at in plan.set_aside if (item := plan.changes[at])}
        if not items:
            return
        pairs = [(item, plan.set_aside[at]) for at, item in items.items()]
        is_table = pairs[0][1].row is not None
        target = self._name(path, pairs[0][0].ticket, ".csv" if is_table else ".txt")
        file = await self._written(target, _write_rows if is_table else _write_messages, pairs)
        for at, item in items.items():
            subject = item.subject
            if not subject.due and subject.action in ("", Effect.BEGINS):
                subject = structs.replace(subject, due=self._clock() + self._allowed)
            plan.changes[at] = structs.replace(item, file=file, subject=subject)
        for item, _ in pairs[:_SHOWN]:
            self._warn(f"Set aside: {item.reason} [{item.ticket}]")
        cure = f"Mend {file}, and move it into {path.parent}" if file else f"Mend {path}"
        self._warn(f"Rows of {path.name} set aside, and NOT reported: {len(items):,}. {cure}.")

    async def keep_file(self, path: Path, data: bytes, reason: str) -> None:
        """Copy a bad file. One that has only grown keeps its copy."""
        at = next(iter(self.forms_of(path, data)), max(self.queue, default=0) + 1)
        old, content = self.queue.get(at), _sized(data)
        ticket = old.ticket if old else digest(str(path).encode() + content).hex()[:10]
        target = self._name(path, ticket, path.suffix[:_LONGEST_STEM] if data else REASON_SUFFIX)
        file = await self._written(target, _write_copy, (data, reason))
        if not old or old.reason != reason:
            copy = f"Mend its copy, {file}, and move that into {path.parent}"
            cure = copy if file and data else f"Then delete {file}" if file else "Mend it"
            if taken := sum(self._ledger.keys(path, ())[0].values()):
                cure += f". Rows that were taken before, and must not go another way: {taken:,}"
            self._warn(f"Set aside, and NOT reported: {reason} {cure}.")
        subject = old.subject if old else Subject(due=self._clock() + self._allowed)
        with self._ledger.transaction():
            self.save({at: Item(ticket, str(path), 0, content, subject, reason, file)})

    def forms_of(self, path: Path, data: bytes) -> list[int]:
        """Return the positions of bad files that this one has grown from."""
        return [
            at
            for at, item in self.queue.items()
            if (item.source, item.number) == (str(path), 0)
            and _sized(data[: int.from_bytes(item.content[:8])]) == item.content
        ]

    def mended_by(self, path: Path, data: bytes) -> list[int]:
        """Return the positions of what a readable file replaces: its start, or a copy put back."""
        files = ((at, item.file) for at, item in self.queue.items() if not item.number)
        return self.forms_of(path, data) + [at for at, one in files if Path(one).name == path.name]

    def _name(self, path: Path, ticket: str, suffix: str) -> Path:
        return self.folder / f"{path.name.partition('.')[0][:_LONGEST_STEM]}.{ticket}{suffix}"

    async def _written(self, target: Path, write: Callable[..., None], what: object) -> str:
        def work() -> None:
            self.folder.mkdir(exist_ok=True)
            write(target, what)

        try:
            await asyncio.to_thread(work)
        except (OSError, GatewayError) as error:
            self._warn(f"Cannot write {target} ({getattr(error, 'strerror', error)}).")
            return ""
        return str(target)

    def save(self, changes: dict[int, Item | None]) -> set[str]:
        """Return the files that are no longer needed, for `delete` once this is committed."""
        files = {self.queue[at].file for at in changes if at in self.queue}
        for at, item in changes.items():
            self._ledger.save_aside(at, msgspec.json.encode(item) if item else None)
            if item is None:
                self.queue.pop(at, None)
                continue
            self.queue[at] = item
            if not item.report:
                self._ledger.mark_said(item.content)
        return files and files - {"", *(item.file for item in self.queue.values())}

    async def delete(self, files: set[str]) -> None:
        for file in sorted(files):
            with suppress(OSError):  # on Windows, it may be open in Excel
                for name in (f"{file}{REASON_SUFFIX}", file):
                    await asyncio.to_thread(Path(name).unlink, missing_ok=True)

    async def forget_removed(self, now: float, after_seconds: float) -> None:
        """Stop waiting for what a person has deleted, once it has had time to come back."""
        files = {item.file for item in self.queue.values()} - {""}
        try:
            missing = await asyncio.to_thread(lambda: [f for f in files if not Path(f).exists()])
        except OSError:
            return
        self._missing = {file: self._missing.get(file, now) for file in missing}
        for file in [one for one, since in self._missing.items() if now >= since + after_seconds]:
            self._warn(
                f"{file} has gone, so nothing waits for it any more. Whatever of it has not been "
                "put back is NOT reported."
            )
            with self._ledger.transaction():
                self.save({at: None for at, item in self.queue.items() if item.file == file})
            await self.delete({file})

    def next_deadline(self) -> datetime | None:
        return min(filter(None, (item.subject.due for item in self.queue.values())), default=None)

    def warn_of_deadlines(self) -> None:
        """For each file, warn once before its first deadline, and once after."""
        now, first = self._clock(), dict[str, tuple[datetime, Item]]()
        for item in self.queue.values():
            if (due := item.subject.due) and due <= now + WARNING_TIME:
                file = item.file or item.source
                if file not in first or due < first[file][0]:
                    first[file] = (due, item)
        warned, self._warned = self._warned, set()
        for file, (due, item) in first.items():
            what = f"{item.source}, row {item.number}" if item.number else item.source
            verb = "was" if due < now else "is"
            text = f"{what} {verb} due by {due:%Y-%m-%d %H:%M:%S} Eastern, and waits in {file}."
            self._warned.add(text)
            if text not in warned:
                self._ledger.say_once(text)


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(8) + digest(data)


def _write_rows(target: Path, pairs: Sequence[tuple[Item, Verdict]]) -> None:
    target.unlink(missing_ok=True)  # a crash may have left it
    rejects = Rejects(target)
    for item, verdict in pairs:
        assert verdict.row
        reason = item.reason.replace(item.source, Path(item.source).name)
        rejects.reject(verdict.row, f"{reason} [{item.ticket}]")
    rejects.write((), lambda _: None)


def _write_messages(target: Path, pairs: Sequence[tuple[Item, Verdict]]) -> None:
    data = b"".join(one.message.payload.rstrip() + b"\r\n" for _, one in pairs if one.message)
    _write_copy(target, (data, "\n".join(f"{item.reason} [{item.ticket}]" for item, _ in pairs)))


def _write_copy(target: Path, what: tuple[bytes, str]) -> None:
    data, reason = what
    contents = {target: data, Path(f"{target}{REASON_SUFFIX}"): f"{reason}\n".encode()}
    for path, content in contents.items() if data else [(target, f"{reason}\n".encode())]:
        with disk.replacing(path) as file:
            file.write(content)
