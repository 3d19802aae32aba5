"""The mirror's dealings with an upstream that refuses, and with its own disk."""

import asyncio
import errno
from datetime import date, timedelta
from types import SimpleNamespace

import pytest

from feedhandler.web_client import WebError
from gateway.core.records import FileKind
from gateway.inbound.relay.file_mirror import FileMirror
from tests.gateway.inbound.relay.samples import FRIDAY, content

pytestmark = pytest.mark.asyncio
DAY = date(2026, 3, 6)


class Rig:
    """Stands for the upstream, and for a relay that has no lines of its own."""

    def __init__(self, folder, *failures, retry_seconds=600):
        self.failures, self.asked, self.oldest = list(failures), [], date.min
        self.turn = asyncio.Event()
        self.turn.set()
        clock = SimpleNamespace(is_known=True)
        self.mirror = FileMirror(folder, self, self, clock, retry_seconds, differed=None)

    async def download(self, kind, day, sink):
        self.asked.append(day)
        await self.turn.wait()
        sink.write(content(FRIDAY[:2]).encode())
        if self.failures:
            raise self.failures.pop(0)
        sink.write(content(FRIDAY[2:]).encode())

    def today(self):
        return date(2026, 6, 1)

    def has_expired(self, kind, day):
        return day < self.oldest

    async def find(self, kind, day):
        return 550

    async def path_of(self, kind, day):
        return None

    async def discard(self, kind, day):
        pass

    async def get(self, day=DAY):
        found = await self.mirror.find(FileKind.REPLAY, day)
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
    assert (answers.count(429), set(answers)) == (1, {429, content(FRIDAY)})
    assert len(rig.asked) == len(set(rig.asked)) == 8


async def test_expired_files_and_cut_downloads_are_pruned(tmp_path):
    rig = Rig(tmp_path)
    kept = DAY + timedelta(3)
    assert await rig.get(DAY) == await rig.get(kept) == content(FRIDAY)
    (tmp_path / ".cut").write_text("1=O")
    (tmp_path / "notes.txt").write_text("an operator's")
    rig.oldest = kept
    keeper = asyncio.create_task(rig.mirror.keep())
    async with asyncio.timeout(30):
        while len(names := {one.name for one in tmp_path.iterdir()}) > 2:
            await asyncio.sleep(0.01)
    keeper.cancel()
    assert names == {"2026-03-09.RTRSReplay", "notes.txt"}
    assert (await rig.get(DAY), await rig.get(kept)) == (402, content(FRIDAY))
    assert rig.asked == [DAY, kept]
