"""The mirror's dealings with an upstream that refuses, and with its own disk."""

import asyncio
import errno
from datetime import date, timedelta
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from feedhandler.transport.web_client import WebError
from gateway.core.records import FileKind
from gateway.server.relay.file_mirror import FileMirror
from tests.feedhandler.store.samples import row
from tests.gateway.server.relay.samples import FRIDAY, content

pytestmark = pytest.mark.asyncio
DAY = date(2026, 3, 6)


def dated(lines, day):
    return content(lines).replace(f"23={DAY:%Y%m%d}", f"23={day:%Y%m%d}")


class Rig:
    """Stands for the upstream, and for a relay that has no lines but those of `own`."""

    def __init__(self, folder, *failures, retry_seconds=600):
        self.failures, self.asked, self.oldest = list(failures), [], date.min
        self.bodies = []  # to answer with, ahead of the right file
        self.turn = asyncio.Event()
        self.turn.set()
        clock = SimpleNamespace(is_known=True)
        self.own, self.differed = None, Mock()
        self.mirror = FileMirror(folder, self, self, clock, retry_seconds, differed=self.differed)

    async def download(self, kind, day, sink):
        self.asked.append(day)
        await self.turn.wait()
        if self.bodies:
            sink.write(self.bodies.pop(0))
            return
        sink.write(dated(FRIDAY[:2], day).encode())
        if self.failures:
            raise self.failures.pop(0)
        sink.write(dated(FRIDAY[2:], day).encode())

    def today(self):
        return date(2026, 6, 1)

    def has_expired(self, kind, day):
        return day < self.oldest

    async def find(self, kind, day):
        return 550

    async def path_of(self, kind, day):
        return self.own

    async def discard(self, kind, day):
        pass

    async def get(self, day=DAY, kind=FileKind.REPLAY):
        found = await self.mirror.find(kind, day)
        return found if isinstance(found, int) else found.read_bytes().decode()


async def test_a_429_is_passed_on_and_not_remembered(tmp_path):
    rig = Rig(tmp_path, WebError("too often", 429))
    assert [await rig.get() for _ in range(3)] == [429, content(FRIDAY), content(FRIDAY)]
    assert rig.asked == [DAY, DAY]


@pytest.mark.parametrize(
    ("failure", "status"),
    [
        (WebError("no file", 550), 550),
        (WebError("not active", 430), 500),
        (WebError("cut short"), 500),
        (OSError(errno.ENOSPC, "No space left on device"), 500),
    ],
)
async def test_a_failure_is_remembered_and_leaves_no_part_of_a_file(tmp_path, failure, status):
    rig = Rig(tmp_path, failure)
    assert [await rig.get() for _ in range(3)] == [status] * 3
    assert (rig.asked, list(tmp_path.iterdir())) == ([DAY], [])


T5 = row(1, traded=DAY, day=date(2026, 3, 16))


@pytest.mark.parametrize(
    ("kind", "wrong", "answer"),
    [
        (FileKind.T5, T5 + b"Error: the query timed out\r\n", 500),
        (FileKind.T5, row(1, day=date(2026, 3, 10)), 500),
        (FileKind.T5, row(1, traded=DAY, day=date(2026, 3, 9)), 500),
        (FileKind.T5, b"", ""),
        (FileKind.REPLAY, dated(FRIDAY, date(2026, 3, 5)).encode(), 500),
    ],
    ids=["an error", "another day", "the T+1 file", "empty", "another day's replay"],
)
async def test_a_200_that_is_not_the_file_is_not_kept(tmp_path, kind, wrong, answer):
    rig = Rig(tmp_path, retry_seconds=0)
    right = T5.decode() if kind is FileKind.T5 else content(FRIDAY)
    rig.bodies = [wrong, right.encode()]
    assert [await rig.get(DAY, kind) for _ in range(3)] == [answer, right, right]


async def test_a_file_without_trades_never_replaces_relayed_ones(tmp_path):
    rig = Rig(tmp_path / "mirror")
    rig.own = tmp_path / "own"
    rig.own.write_bytes(content(FRIDAY).encode())
    rig.bodies = [b"1=O,2=0,3=060000\r\n1=C,2=1,3=210000\r\n"]
    assert (await rig.get(), rig.differed.call_count) == (content(FRIDAY), 1)


async def test_a_crowd_costs_one_download_a_file_and_only_eight_wait(tmp_path):
    rig = Rig(tmp_path)
    rig.turn.clear()
    days = [DAY + timedelta(count) for count in range(9)]
    requests = [asyncio.create_task(rig.get(day)) for day in days]
    await asyncio.wait(requests, return_when=asyncio.FIRST_COMPLETED)
    [waiting] = rig.asked or [None]
    requests += [asyncio.create_task(rig.get(waiting)) for _ in range(20) if waiting]
    rig.turn.set()
    answers = await asyncio.gather(*requests)
    assert answers.count(429) == 1
    assert set(answers) == {429, *(dated(FRIDAY, day) for day in rig.asked)}
    assert len(rig.asked) == len(set(rig.asked)) == 8


async def test_expired_files_and_cut_downloads_are_pruned(tmp_path):
    rig = Rig(tmp_path)
    kept = DAY + timedelta(3)
    assert (await rig.get(DAY), await rig.get(kept)) == (content(FRIDAY), dated(FRIDAY, kept))
    (tmp_path / ".cut").write_text("1=O")
    (tmp_path / "notes.txt").write_text("an operator's")
    rig.oldest = kept
    keeper = asyncio.create_task(rig.mirror.keep())
    async with asyncio.timeout(30):
        while len(names := {one.name for one in tmp_path.iterdir()}) > 2:
            await asyncio.sleep(0.01)
    keeper.cancel()
    assert names == {"2026-03-09.RTRSReplay", "notes.txt"}
    assert (await rig.get(DAY), await rig.get(kept)) == (402, dated(FRIDAY, kept))
    assert rig.asked == [DAY, kept]
