"""Files of reports and replies: messages one after another."""

import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from feedhandler.files.text import FileError, Text
from feedhandler.support import disk
from gateway.base.errors import GatewayError
from gateway.reference.sources import MAX_BYTES, open_table, read_lines
from gateway.reporting.reports import Report, require_distinct_references
from gateway.reporting.trace import files as trace_files
from gateway.reporting.trace_reports import AnyReport, TraceReport, of_one_system
from protocol.iso15022 import MessageError, MessageReader, decode_mt509

StrPath = str | os.PathLike[str]

log = logging.getLogger(__name__)

_LINES_AT_ONCE = 50_000
_SNIFFED_BYTES = 16 * 1024
_LONGEST_MESSAGE_BYTES = 1024 * 1024
_find_message = re.compile(rb"5\d\d/\d{3}/GSCC|^:(?:16R|20C):", re.MULTILINE).search
_is_status = re.compile(rb"\A.{20}509/|^509/|^:25D:", re.MULTILINE).search


def read_messages(
    path: Path, max_bytes: int, require_few: Callable[[int], None]
) -> Iterator[AnyReport] | None:
    """Return a file's MT515s or CTCI messages, or None if its start shows that it has neither."""
    with closing(read_lines(path, max_bytes)) as lines:
        head = bytearray()
        while len(head) < _SNIFFED_BYTES and (line := next(lines, "")):
            head += _on_wire([line])
        is_municipal = _find_message(head)
        if not (is_municipal or trace_files.find_message(head) or trace_files.find_reply(head)):
            if not path.is_file():
                raise GatewayError(f"{path} is not a file, as a blotter must be: save it as one.")
            return None
        if path.is_file():
            require_few(_count(path, b":20C::SEME" if is_municipal else b"\nOTHER"))
        while more := _on_wire(islice(lines, _LINES_AT_ONCE)):
            head += more
    if is_municipal:
        return (Report(payload, str(path), line) for payload, line in _split(path, bytes(head)))
    return trace_files.read_messages(path, bytes(head))


def count_rows(path: Path, max_bytes: int, most: int) -> int:
    """Count a CSV file's rows, but only so far as to tell whether there are more than `most`."""
    if (lines := _count(path, b"\n")) <= most:
        return lines
    with open_table(path, max_bytes=max_bytes) as table:
        return sum(1 for _ in islice(table.rows, most + 1))


def _count(path: Path, marker: bytes) -> int:
    total = 0
    # Whatever is wrong with the file is named when it is read.
    with suppress(FileError), closing(Text(path).lines()) as lines:
        while some := list(islice(lines, _LINES_AT_ONCE)):
            total += b"\n".join([b"", *some]).count(marker)
    return total


def read_replies(*paths: StrPath) -> list[bytes]:
    """Read the messages of files or folders, in order.

    A damaged MT509 stops it, since that could be the error that follows an accept.
    """
    replies: list[bytes] = []
    for path in files_in(paths):
        data = _on_wire(read_lines(path, MAX_BYTES))
        if trace_files.find_reply(data):
            replies += trace_files.read_replies(path, data)
            continue
        if data.strip() and not _find_message(data):
            raise GatewayError(
                f"{path} holds no ISO 15022 message and no TRACE reply: name the replies alone."
            )
        for payload, line in _split(path, data):
            try:
                if _is_status(payload):
                    decode_mt509(payload)
            except MessageError as error:
                raise GatewayError(
                    f"{path}: the MT509 that starts on line {line} cannot be read ({error}); "
                    "copy it again."
                ) from None
            replies.append(payload)
    return replies


def write_reports(reports: Sequence[AnyReport], folder: StrPath, password: str = "") -> list[Path]:
    """Write a file for each report, named in sending order. All appear at once, or none."""
    require_distinct_references(of_one_system(reports)[0])
    target = Path(folder)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise GatewayError(
            f"{target} is in use, and old files could be sent twice: name a new one."
        )
    payloads = dict(_named(n, report, password) for n, report in enumerate(reports, 1))
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".rtrs-dealer-", dir=target.parent))
    try:
        for name, payload in payloads.items():
            with os.fdopen(os.open(draft / name, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                file.write(payload)
            disk.sync(draft / name)
        disk.sync(draft)
        if sys.platform == "win32" and target.exists():  # it renames over no folder, even empty
            target.rmdir()
        disk.move(draft, target)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    return [target / name for name in payloads]


def _named(number: int, report: AnyReport, password: str) -> tuple[str, bytes]:
    if not isinstance(report, TraceReport):
        name, suffix, payload = report.reference, "mt515", report.wire(password)
    elif report.from_blotter:
        raise GatewayError(f"{report.place} is not yet a message: number it with as_messages.")
    else:
        name, suffix, payload = report.shown_xref, "ctci", report.payload
    return f"{number:06}-{re.sub(r'[^A-Za-z0-9]', '_', name or '')}.{suffix}", payload


def files_in(paths: Sequence[StrPath], skipped: Callable[[str], None] = log.warning) -> list[Path]:
    """A folder stands for its files, by name, less those that Windows and Office leave there."""
    found = []
    for path in map(Path, paths):
        if not path.is_dir():
            found.append(path)
            continue
        for one in sorted(p for p in path.iterdir() if p.name[0] != "."):
            if one.name.lower() in ("desktop.ini", "thumbs.db") or one.name.startswith("~$"):
                skipped(f"Skipped {one}, which Windows or Office keeps for itself.")
            elif one.is_file():
                found.append(one)
            else:
                skipped(f"Skipped {one}, which is not a file.")
    return found


def _on_wire(lines: Iterable[str]) -> bytes:
    """Return the text as a message has it on the wire, however the file was saved."""
    return "".join(lines).replace("\n", "\r\n").encode()


def _split(path: Path, data: bytes) -> Iterator[tuple[bytes, int]]:
    """Yield each message, and the line on which it starts."""
    reader = MessageReader(_LONGEST_MESSAGE_BYTES)
    position, line = 0, 1
    for message in reader.feed(data) + reader.close():
        if isinstance(message, MessageError):
            raise GatewayError(f"{path}, after line {line}: {message}; check what the file holds.")
        start = max(data.find(message.partition(b"\n")[0], position), position)
        line += data.count(b"\n", position, start)
        yield message, line
        position = min(start + len(message), len(data))
        line += data.count(b"\n", start, position)
