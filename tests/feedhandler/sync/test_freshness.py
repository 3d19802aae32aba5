"""The lag, the seconds since the last message and /readyz, on the virtual clock."""

import http.client
import json
from contextlib import closing

import pytest
import trio
from click.testing import CliRunner

from feedhandler.cli import main
from feedhandler.sync import day_status
from feedhandler.sync.metrics import serving_metrics
from feedhandler.transport import hours
from tests.feedhandler.recovery.model import FRIDAY, MONDAY, TUESDAY, Site, history
from tests.feedhandler.sync.test_sync import closed, gauge, rig, set_time  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.trio


def status(rig, max_lag=90):
    call = ["status", str(rig.store.path), "--format", "json", "--max-lag", str(max_lag)]
    result = CliRunner().invoke(main, call)
    report = json.loads(result.stdout)
    assert result.exit_code == (not report["ok"])
    return report


def unready(figures):
    return figures.unready(hours.client_now())


@pytest.mark.parametrize("polling", [False, True])
async def test_a_quiet_feed_is_current_and_a_lost_one_is_not(
    rig, autojump_clock, set_time, polling
):
    rig.serve(Site(2))
    set_time("2026-03-02T10:00")
    assert (status(rig)["ok"], status(rig)["lag_seconds"]) == (False, None)
    async with rig.running(polling=polling) as figures:
        assert unready(figures)
        await trio.sleep(400)
        report = status(rig)
        assert (report["ok"], report["trades"], unready(figures)) == (True, 2, None)
        assert report["lag_seconds"] == report["seconds_since_last_message"] <= 61
    await trio.sleep(600)  # nothing runs, as in a sync that is stuck or dead
    assert status(rig)["lag_seconds"] == pytest.approx(report["lag_seconds"] + 600)
    assert (status(rig)["ok"], gauge(figures, "ready")) == (False, 0)
    assert gauge(figures, "seconds_since_last_message") >= 600


async def test_heartbeats_do_not_hide_a_hole(rig, autojump_clock, set_time):
    site = rig.serve(Site(2))
    set_time("2026-03-02T10:00")
    async with rig.running() as figures:
        await trio.sleep(10)
        site.withheld, site.web_failure = {3}, 500
        rig.source.broadcast(site.publish(2)[1])
        await trio.sleep(40)
        rig.source.broadcast(site.heartbeat())
        await trio.sleep(1)
        report = status(rig, max_lag=30)
        assert report["seconds_since_last_message"] < 2 < 40 < report["lag_seconds"]
        assert (report["ok"], unready(figures)) == (False, "filling a gap")
        site.withheld = set()
        await trio.sleep(30)
        assert (status(rig, max_lag=30)["ok"], unready(figures)) == (True, None)


@pytest.mark.parametrize("polling", [False, True])
async def test_a_closed_day_is_current_until_the_next_open(rig, autojump_clock, set_time, polling):
    rig.serve(closed((FRIDAY, 1)))
    set_time("2026-02-27T20:59:00")  # our clock is slow
    await rig.until_close(polling=polling)
    set_time("2026-03-02T05:59:00")
    assert (status(rig)["ok"], status(rig)["lag_seconds"]) == (True, 0)
    assert status(rig)["seconds_since_last_message"] == pytest.approx(57 * 3600, abs=60)
    rig.source.listening = False
    async with rig.running() as figures:
        await trio.sleep(30)
        assert unready(figures) is None
        await trio.sleep(130)
        assert status(rig)["lag_seconds"] == pytest.approx(100)
        assert (status(rig)["ok"], bool(unready(figures))) == (False, True)


async def test_a_missed_close_lags_all_night(rig, autojump_clock, set_time):
    rig.serve(Site(1))
    set_time("2026-03-02T20:50:00")
    async with rig.running():
        await trio.sleep(1)
    set_time("2026-03-02T23:50:00")
    assert status(rig)["lag_seconds"] == pytest.approx(3 * 3600, abs=2)


async def test_a_kill_at_night_fails_though_nothing_is_missing(rig, autojump_clock, set_time):
    rig.serve(closed((MONDAY, 1)))
    set_time("2026-03-02T22:00:00")
    await rig.until_close()
    with rig.store.transaction():
        rig.store.save_progress(day_status.RUN, day_status.DIED)
    assert (status(rig)["lag_seconds"], status(rig)["ok"]) == (0, False)


async def test_readyz_waits_for_every_day(rig, autojump_clock):
    site = rig.serve(history((MONDAY, 1), (TUESDAY, 1)))
    file, site.files[MONDAY] = site.files[MONDAY], 500

    def get(path):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as client:
            client.request("GET", path)
            return (answer := client.getresponse()).status, answer.read()

    async with rig.running(since=MONDAY, live_first=True) as figures:
        with serving_metrics(figures, "127.0.0.1", 0) as port:
            assert get("/readyz") == (503, b"starting\n")
            await trio.sleep(60)
            assert get("/readyz") == (503, b"days that lack trades: 1\n")
            site.files[MONDAY] = file
            await trio.sleep(600)
            assert get("/readyz") == (200, b"ready\n")
            assert b"\nrtrs_feed_ready 1.0\n" in get("/metrics")[1]
