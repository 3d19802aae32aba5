"""Standard error for a command that must go on when nobody reads its log."""

import atexit
import io
import os
import select
import stat
import sys
import threading
from queue import SimpleQueue

import structlog

log = structlog.get_logger()

_MOST_LINES = 10_000  # that wait for the reader: a megabyte or two
_CHUNK_BYTES = 2048  # and one line more, so that a pipe keeps it whole among other writers'
_EXIT_SECONDS = 2.0  # at exit, a reader that takes nothing for this long is given up
_TERMINAL_SECONDS = 0.05


class _Writer(io.RawIOBase):
    """Hands each line to a thread. O_NONBLOCK would also reach those who share the descriptor."""

    def __init__(self, descriptor: int) -> None:
        self.dropped = 0
        self._descriptor = descriptor
        self._is_terminal = os.isatty(descriptor)
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        self._unfinished = 0
        self._progress = threading.Condition()
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return self._is_terminal

    def write(self, data: bytes) -> int:  # type: ignore[override]
        with self._progress:
            if self._unfinished >= _MOST_LINES:
                self.dropped += data.count(b"\n")
            else:
                self._unfinished += 1
                self._lines.put(bytes(data))
                if self._is_terminal and self._unfinished == 1:
                    self._progress.wait(_TERMINAL_SECONDS)  # to stay in order with standard output
        return len(data)

    def drain(self) -> None:
        with self._progress:
            while self._unfinished and self._progress.wait(_EXIT_SECONDS):
                pass

    def _run(self) -> None:
        reported = 0
        while True:
            chunk, count = self._lines.get(), 1
            while len(chunk) < _CHUNK_BYTES and not self._lines.empty():
                chunk, count = chunk + self._lines.get(), count + 1
            unwritten = self._write_out(chunk)
            if not unwritten and self._unfinished < _MOST_LINES // 2 and self.dropped > reported:
                lines = self.dropped - reported
                reported += lines
                log.error("log lines were dropped, because the log was not read", lines=lines)
            with self._progress:
                self.dropped += unwritten.count(b"\n")
                self._unfinished -= count
                self._progress.notify_all()

    def _write_out(self, chunk: bytes) -> bytes:
        """Return what could not be written."""
        while chunk:
            try:
                chunk = chunk[os.write(self._descriptor, chunk) :]
            except BlockingIOError:  # whoever shares the descriptor has set O_NONBLOCK
                select.select([], [self._descriptor], [])
            except OSError:  # the reader has gone
                break
        return chunk


_writer: _Writer | None = None


def never_block_on_stderr() -> None:
    """Replace `sys.stderr`, so that warnings and a last error message cannot block either.

    A file waits for no reader, and is left as it is.
    """
    global _writer
    stream = sys.__stderr__
    if _writer or stream is None or stream is not sys.stderr:
        return
    if not stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
        _writer = _Writer(stream.fileno())
        atexit.register(_writer.drain)
        sys.stderr = io.TextIOWrapper(_writer, stream.encoding, stream.errors, line_buffering=True)


def dropped_lines() -> int:
    return _writer.dropped if _writer else 0
