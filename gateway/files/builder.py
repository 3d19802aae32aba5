"""Builds replay and comprehensive files from the feed log, in a process of its own.

A busy thread would hold the interpreter's lock against the feed. The process reads one order a line
and answers each with a line, empty for success. It ends when its parent does.
"""

import os
import signal
import sqlite3
import sys
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import msgspec
from msgspec.structs import replace

from feedhandler.support.disk import replacing
from gateway.base.instants import wall_time
from gateway.core.records import File, FileKind
from gateway.store import database
from protocol import feed
from protocol.feed.files import comprehensive_name, encode_comprehensive, replay_name


def file_name(kind: FileKind, day: date) -> str:
    return replay_name(day) if kind is FileKind.REPLAY else comprehensive_name(kind.value, day)


def content(store: sqlite3.Connection, file: File) -> Iterator[bytes]:
    return (_lines if file.kind is FileKind.REPLAY else _comprehensive_rows)(store, file)


def build(store: sqlite3.Connection, file: File, folder: Path) -> None:
    """Write the file so that it appears whole or not at all."""
    with replacing(folder / file_name(file.kind, file.day), 0o600, through_link=False) as output:
        output.writelines(content(store, file))


def _lines(store: sqlite3.Connection, file: File) -> Iterator[bytes]:
    count = 0
    query = "SELECT line FROM feed_log WHERE position BETWEEN ? AND ? ORDER BY position"
    for (line,) in store.execute(query, (file.first_position, file.last_position)):
        count += 1
        yield line
    if count != file.last_position - file.first_position + 1:
        raise sqlite3.DatabaseError("the feed log lacks some of its lines")


def _comprehensive_rows(store: sqlite3.Connection, file: File) -> Iterator[bytes]:
    """Each trade of the file's dates, as the feed last showed it before the cut."""
    days = range((file.day - file.first_trade_date).days + 1)
    dates = {f"{file.first_trade_date + timedelta(count):%Y%m%d}".encode() for count in days}
    latest: dict[bytes, bytes] = {}
    for line in _lines(store, file):
        # Our own lines have their tags in order, and no comma in a value.
        if line.startswith(b"1=T"):
            _, _, control_number, _, action, rest = line.split(b",", 5)
            if action != b"6=C" and rest.partition(b",14=")[2][:8] in dates:
                latest[control_number] = line
            else:  # cancelled, or corrected to another date
                latest.pop(control_number, None)
    produced = wall_time(file.produced_at)
    for control_number in sorted(latest):
        trade = feed.decode(latest[control_number])
        assert isinstance(trade, feed.Trade)
        yield encode_comprehensive(
            replace(
                trade,
                par=file.unmasked_pars.get(trade.control_number, trade.par),
                publish_date=produced.date(),
                publish_time=produced.time(),
                version=file.version,
            )
        )


def _work(store_file: Path, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the gateway to handle
    os.nice(10)
    store = database.open_for_reading(store_file)
    for order in sys.stdin.buffer:
        answer = ""
        try:
            build(store, msgspec.json.decode(order, type=File), folder)
        except (OSError, sqlite3.Error, feed.FeedError) as error:
            answer = " ".join(str(error).split()) or type(error).__name__
        try:
            os.write(sys.stdout.fileno(), f"{answer}\n".encode())
        except BrokenPipeError:
            return


if __name__ == "__main__":
    _work(Path(sys.argv[1]), Path(sys.argv[2]))
