"""Files of reports and replies: messages one after another, or a blotter."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from gateway.dealer.blotter import read_blotter
from gateway.dealer.reports import Report, require_distinct_references
from gateway.errors import GatewayError
from gateway.reference_files.text import read_lines
from protocol.iso15022 import MessageError, MessageReader, decode_mt509

StrPath = str | os.PathLike[str]

_SNIFFED_BYTES = 16 * 1024
_LONGEST_MESSAGE_BYTES = 1024 * 1024
_find_message = re.compile(rb"5\d\d/\d{3}/GSCC|^:(?:16R|20C):", re.MULTILINE).search
_is_status = re.compile(rb"\A.{20}509/|^509/|^:25D:", re.MULTILINE).search


def read_reports(*paths: StrPath) -> list[Report]:
    """Read MT515s and blotters, in order. A folder stands for its files, by name."""
    reports: list[Report] = []
    for path in _files(paths):
        data = _read(path)
        if _find_message(data[:_SNIFFED_BYTES]):
            reports += [Report(payload, str(path), line) for payload, line in _split(path, data)]
        else:
            reports += read_blotter(path)
    return reports


def read_replies(*paths: StrPath) -> list[bytes]:
    """Read the messages of files or folders, in order.

    A damaged MT509 stops it, since that could be the error that follows an accept.
    """
    replies = []
    for path in _files(paths):
        data = _read(path)
        if data.strip() and not _find_message(data):
            raise GatewayError(f"{path} holds no ISO 15022 message: name the MT509s alone.")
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


def write_reports(reports: Sequence[Report], folder: StrPath, password: str = "") -> list[Path]:
    """Write a file for each report, named in sending order. All appear at once, or none."""
    require_distinct_references(reports)
    target = Path(folder)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise GatewayError(
            f"{target} is in use, and old files could be sent twice: name a new one."
        )
    payloads = {_name(n, report): report.wire(password) for n, report in enumerate(reports, 1)}
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".rtrs-dealer-", dir=target.parent))
    try:
        for name, payload in payloads.items():
            with os.fdopen(os.open(draft / name, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                file.write(payload)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(target)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    return [target / name for name in payloads]


def _name(number: int, report: Report) -> str:
    return f"{number:06}-{re.sub(r'[^A-Za-z0-9]', '_', report.reference or '')}.mt515"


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
