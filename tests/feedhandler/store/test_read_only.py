"""A user who may read a store, but may write neither to it nor to its folder."""

import fcntl
import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, command, line

NOBODY = 65534
AS_READER = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
COUNT = "SELECT count(*) FROM trades"

# It gives up root only after its imports, since Python itself may be in root's home.
RTRS_FEED = f"""
import os
from feedhandler.cli import main
if os.geteuid() == 0:
    os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
main()
"""
KILLED = """
import os, sys
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, line
with (store := FeedStore(sys.argv[1])).transaction():
    store.add(MONDAY, 2, line(2, 2))
os.kill(os.getpid(), 9)
"""


@pytest.fixture
def path():
    """A store of one trade, whose writer has stopped. pytest's own folders are private."""
    with TemporaryDirectory() as folder:
        with FeedStore(Path(folder) / "trades.db") as store:
            add(store, 1)
        yield store.path


def add(store, number):
    with store.transaction():
        store.add(MONDAY, number, line(number, number))


@contextmanager
def read_only(path):
    """Root is not held back by a mode, but any other user of these tests is."""
    modes = {path.parent: 0o555} | dict.fromkeys(path.parent.iterdir(), 0o444)
    for one, mode in modes.items():
        one.chmod(mode)
    try:
        yield
    finally:
        for one, mode in modes.items():
            one.chmod(mode | 0o200)


def rtrs_feed(*arguments):
    return [sys.executable, "-c", RTRS_FEED, *arguments]


def read(path, name):
    with read_only(path):
        return subprocess.run(rtrs_feed(name, path), capture_output=True, text=True)


def count_in_shell(path):
    with read_only(path):
        return int(subprocess.check_output(["sqlite3", path, COUNT], **AS_READER))


@pytest.mark.process
def test_after_the_writer_has_stopped(path):
    assert count_in_shell(path) == 1
    assert command("status", path).exit_code == 0  # the owner's reading must not spoil it
    for name, shown in (("export", "012345AB1"), ("changes", "012345AB1"), ("status", "trades")):
        result = read(path, name)
        assert (result.returncode, result.stderr) == (0, "")
        assert shown in result.stdout


@pytest.mark.process
def test_after_the_writer_is_killed(path):
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -9
    assert Path(f"{path}-wal").stat().st_size > 0
    assert count_in_shell(path) == 2
    assert len(read(path, "changes").stdout.splitlines()) == 2


@pytest.mark.process
def test_readers_stay_attached_while_writers_start_and_stop(path):
    def both_see(number):
        shell.stdin.write(f"{COUNT};\n")
        assert int(shell.stdout.readline()) == number
        assert json.loads(follower.stdout.readline())["cursor"] == number

    with ExitStack() as stack:
        with read_only(path):
            shell = subprocess.Popen(["sqlite3", "-bail", path], **PIPES, **AS_READER)
            stack.enter_context(shell)
            follower = subprocess.Popen(rtrs_feed("changes", path, "--follow"), **PIPES)
            stack.callback(stack.enter_context(follower).kill)
            both_see(1)
        for number in (2, 4):
            with FeedStore(path) as store:
                add(store, number)
                both_see(number)
                add(store, number + 1)
            both_see(number + 1)
    assert count_in_shell(path) == 5


@pytest.mark.process
def test_a_reader_waits_for_a_starting_writer_to_rebuild_the_index(path):
    told = f"import time; time.sleep = lambda _: input('waiting\\n'){RTRS_FEED}"
    with ExitStack() as stack, Path(f"{path}-shm").open("r+b", buffering=0) as index:
        # A starting writer empties the index, and holds this byte to say that it is in use.
        index.write(bytes(32768))
        fcntl.lockf(index, fcntl.LOCK_SH, 1, 128)
        with read_only(path):
            reader = subprocess.Popen([sys.executable, "-c", told, "changes", path], **PIPES)
            assert stack.enter_context(reader).stdout.readline() == "waiting\n"
        FeedStore(path).close()
        assert json.loads(reader.communicate("\n")[0])["cursor"] == 1


@pytest.mark.process
def test_a_long_read_holds_up_neither_start_nor_stop(path):
    with StoreReader(path) as reader, reader.snapshot():
        assert reader.count_trades() == 1
        with FeedStore(path) as store:
            add(store, 2)
        assert reader.count_trades() == 1
    assert count_in_shell(path) == 2


def test_a_stopped_store_is_whole_in_its_one_file(path, tmp_path):
    (copy := tmp_path / "copy.db").write_bytes(path.read_bytes())
    with StoreReader(copy) as reader:
        assert reader.count_trades() == 1


@pytest.mark.process
def test_a_store_without_its_log_names_the_cure(path):
    subprocess.check_output(["sqlite3", path, COUNT])  # the owner's shell removes it
    result = read(path, "export")
    assert result.returncode == 1
    assert "its owner" in result.stderr and "rtrs-feed status" in result.stderr
    assert command("status", path).exit_code == 0
    assert count_in_shell(path) == 1
