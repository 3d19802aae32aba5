"""However much of a file is decoded while SQLite works, it loads the same."""

import gzip
import os
import threading
from types import SimpleNamespace

import pytest

from feedhandler import FileError
from feedhandler.store import database, loading, read_ahead, writer
from feedhandler.store.loading import SavedFile, load_file
from feedhandler.store.read_ahead import ReadAhead
from tests.feedhandler.store.samples import TUESDAY, line, prices, replay, row

MONDAYS = replay(line(1, 9))
REPLAY = replay(*(line(n, n, day=TUESDAY, traded=TUESDAY) for n in (1, 2, 3)))
ROWS = b"".join(row(n, traded=TUESDAY) for n in (1, 2, 3))


@pytest.mark.parametrize("most", [1, 3, 100])
@pytest.mark.parametrize(
    ("content", "trades", "complaint"),
    [
        (REPLAY, [1, 2, 3], None),
        (REPLAY[: REPLAY.rindex(b",27=Y")], [1, 2], "fetch it again"),
        (gzip.compress(REPLAY)[:-8] + bytes(8), [], "damaged gzip"),
        (ROWS, [1, 2, 3], None),
        (ROWS + b"junk,\r\n", [], "line 4"),
        (b"%PDF", [], "is a PDF"),
    ],
    ids=["whole", "cut", "damaged", "rows", "bad row", "foreign"],
)
def test_a_file_and_its_faults_wait_for_their_turn(
    store, saved, monkeypatch, most, content, trades, complaint
):
    monkeypatch.setattr(loading, "_MOST_READ_AHEAD", most)
    monkeypatch.setattr(database, "BATCH_ROWS", 1)  # so that it reads ahead at each insert too
    monkeypatch.setattr(writer, "_BATCH_LINES", 1)
    never = SimpleNamespace(set=lambda: None, is_set=lambda: False)  # as if the commit were slow
    threads = SimpleNamespace(Event=lambda: never, Thread=threading.Thread, Lock=threading.Lock)
    monkeypatch.setattr(read_ahead, "threading", threads)
    following = SavedFile(saved(content, "next"))
    assert load_file(store, saved(MONDAYS), following=following).problems == ()
    assert list(prices(store)) == [9]
    following.path.unlink()  # it has been opened
    try:
        said = " ".join(load_file(store, following).problems)
    except FileError as error:
        said = str(error)
    assert sorted(prices(store)) == [*trades, 9]
    assert complaint in said if complaint else not said


def test_no_more_than_the_bound_is_held():
    numbers, bound_reached = iter(range(10)), threading.Event()

    def counting():
        for number in numbers:
            if number == 3:
                bound_reached.set()
            yield number

    with ReadAhead(counting(), 4).meanwhile():
        assert bound_reached.wait(20)
    assert next(numbers) == 4


def test_a_pipe_is_not_read_before_its_turn(store, saved, tmp_path):
    os.mkfifo(tmp_path / "pipe")  # with no writer, opening it would wait for good
    load_file(store, saved(MONDAYS), following=SavedFile(tmp_path / "pipe"))
    assert list(prices(store)) == [9]
