"""Builds replay and comprehensive files from the feed log."""

import sqlite3
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from pathlib import Path

from msgspec.structs import replace

from feedhandler.support.disk import replacing
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.records import File, FileKind
from protocol import feed
from protocol.feed.files import comprehensive_name, encode_comprehensive, replay_name


def file_name(kind: FileKind, day: date) -> str:
    return replay_name(day) if kind is FileKind.REPLAY else comprehensive_name(kind.value, day)


def content(store: sqlite3.Connection, file: File) -> Iterator[bytes]:
    lines = _lines(store, file)
    return lines if file.kind is FileKind.REPLAY else comprehensive_rows(lines, file)


def build(store: sqlite3.Connection, file: File, folder: Path) -> None:
    """A worker process's job. The file appears whole or not at all."""
    store.rollback()  # one query is all it reads, and the log need not be held while it encodes
    try:
        folder.mkdir(0o700, exist_ok=True)
        with replacing(folder / file_name(file.kind, file.day), 0o600, through_link=False) as copy:
            copy.writelines(content(store, file))
    except (OSError, sqlite3.Error, feed.FeedError) as error:
        raise GatewayError(str(error) or type(error).__name__) from None


def _lines(store: sqlite3.Connection, file: File) -> Iterator[bytes]:
    count = 0
    query = "SELECT line FROM feed_log WHERE position BETWEEN ? AND ? ORDER BY position"
    for (line,) in store.execute(query, (file.first_position, file.last_position)):
        count += 1
        yield line
    if count != file.last_position - file.first_position + 1:
        raise sqlite3.DatabaseError("the feed log lacks some of its lines")


def comprehensive_rows(lines: Iterable[bytes], file: File) -> Iterator[bytes]:
    """Each trade of the file's dates, as the feed last showed it before the cut."""
    days = range((file.day - file.first_trade_date).days + 1)
    dates = {f"{file.first_trade_date + timedelta(count):%Y%m%d}".encode() for count in days}
    latest: dict[bytes, bytes] = {}
    for line in lines:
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
