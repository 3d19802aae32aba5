"""Sites that come to a cluster from a backup."""

import asyncio
from contextlib import AsyncExitStack
from datetime import datetime

import pytest

from gateway.engine.payloads import make_report
from gateway.ops.backup import back_up
from gateway.ops.restore import restore_site
from gateway.ops.verify import verify_site
from gateway.server.cluster.member import Member
from gateway.server.modes import Simulation
from gateway.server.service import run_gateway
from gateway.site.folder import Site
from tests.support.backups import SiteRig
from tests.support.rig import contents, mt515, tags
from tests.support.sites import ACCOUNTS, FREE_PORTS, MONDAY, SECURITY

pytestmark = pytest.mark.asyncio


@pytest.fixture
def serving(clustered, monkeypatch):
    monkeypatch.setattr("gateway.server.cluster.member._POLL_SECONDS", 0.01)

    def serving(site):
        member = Member(Simulation(datetime.fromisoformat(MONDAY), 0))
        return run_gateway(site, site.settings([*FREE_PORTS[1::2], *clustered]), member)

    return serving


def restored_from(site, folder):
    back_up(site, folder.with_suffix(".zip"))
    restore_site(Site(folder), folder.with_suffix(".zip"))
    return Site(folder)


async def trade(gateway, xref):
    async with asyncio.timeout(30):
        while not gateway.site_status.active:
            await asyncio.sleep(0.01)
    payload, password = mt515(xref=xref, cusip=SECURITY.cusip), ACCOUNTS["1563"][1].encode()
    await gateway.sequencer.execute(make_report("1563", password, payload, 9999))


async def take_turns(serving, first, second):
    """Each site takes a report. Return the counts in the control numbers of the whole day."""
    async with AsyncExitStack() as stack:
        async with serving(first) as active:
            await trade(active, "FIRST")
            second = second() if callable(second) else second
            await trade(active, "TAIL")
            standby = await stack.enter_async_context(serving(second))
        await trade(standby, "SECOND")
    assert list(verify_site(second)) == []
    before, after = (contents(site.store_file)["feed_log"] for site in (first, second))
    assert after[:-1] == before
    return [int(tags(line)[4][8:]) for _, line in after[1:]]


@pytest.mark.parametrize("restored_starts", [False, True])
async def test_a_new_site_and_its_backup_make_a_cluster_whichever_starts(
    serving, new_site, tmp_path, restored_starts
):
    sites = [new_site, restored_from(new_site, tmp_path / "west")]
    first, *rest = await take_turns(serving, *(reversed(sites) if restored_starts else sites))
    assert (first > 1, rest) == (restored_starts, [first + 1, first + 2])


async def test_a_backup_and_the_tail_need_no_choice_and_skip_no_number(serving, new_site, tmp_path):
    numbers = await take_turns(serving, new_site, lambda: restored_from(new_site, tmp_path / "w"))
    assert numbers == [1, 2, 3]


async def test_the_backup_of_a_site_that_served_alone_waits_for_it_to_found_the_stream(
    serving, new_site, tmp_path
):
    SiteRig(new_site, MONDAY).close()
    async with serving(restored_from(new_site, tmp_path / "west")) as west:
        assert "waits for another to found the stream" in west.status.why_not_ready()
        async with serving(new_site) as east:
            await trade(east, "FIRST")
        await trade(west, "SECOND")
        assert [tags(line)[4][8:] for line in await west.reader.lines(2, 4)] == [
            "00000001",
            "00000002",
        ]
