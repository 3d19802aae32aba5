"""Files of reports and replies: messages one after another, or a blotter."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from feedhandler.files.kinds import MAX_TITLE_ROWS, SEPARATORS
from feedhandler.support import disk
from gateway.base.errors import GatewayError
from gateway.reference.table import Column, heading_key, read_lines
from gateway.reporting import blotter
from gateway.reporting.reports import Report, require_distinct_references
from gateway.reporting.trace import blotter as trace_blotter
from gateway.reporting.trace import files as trace_files
from gateway.reporting.trace_reports import AnyReport, TraceReport, of_one_system
from protocol.iso15022 import MessageError, MessageReader, decode_mt509

StrPath = str | os.PathLike[str]

_SNIFFED_BYTES = 16 * 1024
_LONGEST_MESSAGE_BYTES = 1024 * 1024
_find_message = re.compile(rb"5\d\d/\d{3}/GSCC|^:(?:16R|20C):", re.MULTILINE).search
_is_status = re.compile(rb"\A.{20}509/|^509/|^:25D:", re.MULTILINE).search


def read_reports(*paths: StrPath) -> list[AnyReport]:
    """Read MT515s, CTCI messages and blotters, in order. A folder stands for its files, by name."""
    reports: list[AnyReport] = []
    for path in _files(paths):
        data = _read(path)
        if _find_message(data[:_SNIFFED_BYTES]):
            reports += [Report(payload, str(path), line) for payload, line in _split(path, data)]
        elif trace_files.find_message(data[:_SNIFFED_BYTES]) or trace_files.find_reply(data):
            reports += trace_files.read_messages(path, data)
        elif _heading_score(data, trace_blotter.COLUMNS) > _heading_score(data, blotter.COLUMNS):
            reports += trace_blotter.read_blotter(path)
        else:
            reports += blotter.read_blotter(path)
    return reports


def _heading_score(data: bytes, columns: Sequence[Column]) -> tuple[float, int]:
    """Return the most that any first line has of a blotter's required columns, then of all."""
    known = {heading_key(name): one for one in columns for name in (one.name, *one.aliases)}
    required = sum(one.required for one in columns)
    best = (0.0, 0)
    for line in data.split(b"\n", MAX_TITLE_ROWS + 1)[: MAX_TITLE_ROWS + 1]:
        keys = map(heading_key, re.split(f"[{SEPARATORS}]", line.decode()))
        found = {known[key].name: known[key].required for key in keys if key in known}
        best = max(best, (sum(found.values()) / required, len(found)))
    return best


def read_replies(*paths: StrPath) -> list[bytes]:
    """Read the messages of files or folders, in order.

    A damaged MT509 stops it, since that could be the error that follows an accept.
    """
    replies: list[bytes] = []
    for path in _files(paths):
        data = _read(path)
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


def _files(paths: Sequence[StrPath]) -> Iterator[Path]:
    for path in map(Path, paths):
        if path.is_dir():
            yield from sorted(p for p in path.iterdir() if p.is_file() and p.name[0] != ".")
        else:
            yield path


def _read(path: Path) -> bytes:
    """Return the text as a message has it on the wire, however the file was saved."""
    return "".join(read_lines(path)).replace("\n", "\r\n").encode()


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
