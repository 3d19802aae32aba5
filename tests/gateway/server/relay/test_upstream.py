"""Relays on real sockets: in this process where that will do, and as a chain of processes."""

import shutil
from contextlib import contextmanager
from datetime import date
from itertools import islice
from math import inf

import psutil
import pytest
from click.testing import CliRunner

from feedhandler import LoginError, Received
from gateway.base.errors import GatewayError
from gateway.cli.main import main
from gateway.server.admin import ReadStatus
from gateway.server.commands import statuses_after
from gateway.server.relay.playback import Playback, PlaybackOptions
from gateway.server.relay.recording import read_recording
from gateway.server.relay.temp_site import temp_site
from gateway.server.relay.upstream import Accepted
from tests.gateway.server.relay.samples import (
    FRIDAY,
    RelayProcess,
    content,
    feed_from,
    following,
    get_file,
    get_next,
    in_thread,
    report,
)
from tests.support.clients import FeedClient, queue_client, subscriber
from tests.support.sites import copy_site, limit_file_size, wait_for

DAY = date(2026, 3, 6)


@pytest.fixture
def source(model_site, tmp_path):
    """Starts an upstream that has played these lines to their end."""
    site = copy_site(model_site, tmp_path / "source")

    @contextmanager
    def play(lines, ports=None):
        (tmp_path / "day.log").write_text(content(lines))
        options = PlaybackOptions(first_day=DAY, speed=inf)
        mode = Playback(site, read_recording(tmp_path / "day.log"), options)
        with temp_site(site) as temporary, in_thread(temporary, mode, ports) as upstream:
            wait_for(lambda: get_next(upstream) == lines, "the day to be played")
            yield upstream

    return play


def irregularities(relay, kind):
    return relay.metric("rtrs_relay_irregularities_total", kind=kind)


@pytest.mark.process
def test_an_upstream_that_diverges_halts_the_relay_until_that_is_accepted(source, new_site):
    changed = [line.replace("99.500", "98.000") if n > 1 else line for n, line in enumerate(FRIDAY)]
    with source(FRIDAY) as upstream, following(new_site, upstream.ports) as relay:
        wait_for(lambda: get_next(relay) == FRIDAY, "the day")
        assert get_file(relay, DAY) == (200, content(FRIDAY))
        assert irregularities(relay, "file_differs") == 0
    ports = upstream.ports
    with source(changed, ports):
        with following(new_site, ports) as relay:
            halted = "the relay is halted, as its upstream differs from message 2 of 2026-03-06\n"
            wait_for(lambda: relay.get("/readyz") == (503, halted), "the halt")
            assert FeedClient(relay).line().endswith("DATA CENTER NOT ACTIVE")
            assert (get_next(relay), relay.metric("rtrs_relay_halted")) == (430, 1)
            (status,) = statuses_after(new_site, ReadStatus())
            assert (status.mode, status.relay.halted) == ("relay", halted.strip())
            assert halted.strip() in status.problems[0]
        with following(new_site, ports, accepted=Accepted(divergence=DAY)) as relay:
            wait_for(lambda: get_next(relay) == changed, "the upstream's day")
            assert subscriber(relay).snapshot(1, 9)[1:-1] == changed[1:-1]
            assert get_file(relay, DAY) == (200, content(changed))
    with pytest.raises(GatewayError, match="This site is a relay"), in_thread(new_site, None):
        pass


@pytest.mark.process
def test_a_replay_file_that_differs_from_the_live_lines_is_served_and_counted(source, new_site):
    # Another data centre's: the same trades, published on its own clock.
    other = [line.replace("24=093001", "24=093002") for line in FRIDAY]
    with source(FRIDAY) as upstream, following(new_site, upstream.ports) as relay:
        wait_for(lambda: get_next(relay) == FRIDAY, "the day")
    for fetched in new_site.data.glob("upstream/*/*"):
        fetched.unlink()
    with source(other) as upstream, following(new_site, upstream.ports) as relay:
        wait_for(lambda: irregularities(relay, "file_differs"), "the comparison")
        assert get_file(relay, DAY) == (200, content(other))
        assert get_next(relay) == FRIDAY


def test_a_refused_password_ends_the_relay(source, new_site):
    with (
        source(FRIDAY) as upstream,
        pytest.raises(LoginError, match="refused the login of vendor"),
        following(new_site, upstream.ports, password="wrong") as relay,
    ):
        relay.ended.exception(30)
    # No line was stored, so the site can still be the gateway that it may have been meant for.
    with in_thread(new_site, None, {"feed": 0, "web": 0, "queue": 0}) as gateway:
        assert gateway.is_ready()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "either --file or --upstream"),
        (["--upstream", "localhost"], "Give --user"),
        (["--upstream", "localhost", "--user", "u", "--loop"], "--loop goes with --file"),
        (["--file", __file__, "--port", "1"], "--port goes with --upstream"),
    ],
)
def test_the_two_kinds_of_relay_share_no_options(new_site, arguments, complaint):
    result = CliRunner().invoke(main, ["relay", str(new_site.folder), *arguments])
    assert (result.exit_code, complaint in result.output) == (2, True), result.output


def test_a_chain_gives_the_gateways_bytes_through_kills_a_full_disk_and_days(
    serve, model_site, tmp_path
):
    gateway = serve("web.request_interval_seconds=0")
    dealer, sent = queue_client(gateway), iter(range(1000))

    def trade(day, count):
        report(dealer, day, list(islice(sent, count)))

    def relay_of(upstream, name):
        arguments = ("--upstream", "localhost", "--user", "vendor", "--ca", model_site.ca_file)
        arguments += ("--port", upstream.ports["feed"], "--web-port", upstream.ports["web"])
        arguments += ("--retry-seconds", 0.05, "--pace-seconds", 0)
        site = copy_site(model_site, tmp_path / name)
        return RelayProcess(site, *arguments, settings=["relay.stale_seconds=0.5"])

    def caught_up():
        wait_for(lambda: get_next(last) == get_next(gateway), "the last relay")

    def fill_the_last_disk():
        watcher = subscriber(last)
        (sequencer, *_) = sorted(one.pid for one in psutil.Process(last.process.pid).children())
        limit_file_size(sequencer, 0)
        trade(2, 5)
        [farewell] = watcher.rest()  # and no trade that is not on disk
        assert farewell.endswith("DATA CENTER NOT ACTIVE")
        assert last.get("/readyz") == (503, "the store cannot be written\n")
        trade(2, 5)
        limit_file_size(sequencer)

    trade(2, 10)
    with relay_of(gateway, "middle") as middle, relay_of(middle, "last") as last:
        caught_up()
        if hasattr(psutil.Process, "rlimit"):  # only Linux can limit a running process
            fill_the_last_disk()
        else:
            trade(2, 10)
        wait_for(lambda: len(get_next(gateway)) == 21, "the gateway")
        caught_up()
        faults = last.faults()
        assert all("commit failed" in fault for fault in faults), faults
        wait_for(lambda: last.metric("rtrs_relay_upstream_state", state="live"), "the state")
        assert last.metric("rtrs_relay_lag_messages") == 0
        watcher = subscriber(last, "other")
        trade(2, 20)
        middle.kill()
        assert watcher.rest()[-1].endswith("DATA CENTER NOT ACTIVE")
        assert last.get("/readyz")[0] == 503
        trade(2, 20)
        gateway.move_clock("2026-03-04T09:30:00")  # Tuesday has no trades
        trade(4, 20)
        middle.start()
        caught_up()

        watcher = subscriber(last, "other")
        gateway.move_clock("2026-03-04T22:00:00")
        assert watcher.line() == "1=C,2=21,3=210000"
        middle.kill()
        middle.start()  # which takes longer than relay.stale_seconds
        gateway.move_clock("2026-03-05T09:30:00")
        assert watcher.line() == "1=O,2=0,3=060000"
        trade(5, 20)
        gateway.move_clock("2026-03-05T22:00:00")
        caught_up()

        files = {day: get_file(gateway, f"2026-03-0{day}") for day in (1, 2, 3, 4, 5)}
        assert [status for status, _ in files.values()] == [550, 200, 200, 200, 404]
        for day, file in files.items():
            assert get_file(last, f"2026-03-0{day}") == file
        assert get_file(last, "2026-03-02", "T1") == get_file(gateway, "2026-03-02", "T1")
        with feed_from(last, date(2026, 3, 2), until_close=True) as feed:
            lines = [one.line.decode() for one in feed.events() if isinstance(one, Received)]
        published = "".join(files[day][1] for day in (2, 3, 4)) + content(get_next(gateway))
        assert (content(lines), len(lines)) == (published, 100 + 4 * 2)

        middle.kill()  # by night, so the last relay stays active and falls back on its own lines
        for fetched in last.site.data.glob("upstream/2*"):  # not a download, which may vanish
            shutil.rmtree(fetched)
        assert get_file(last, "2026-03-04") == files[4]
        assert get_file(last, "2026-03-02", "T1")[0] == 500
        assert (middle.faults(), last.faults()) == ([], faults)

    gateway.kill()
    refused = pytest.raises(GatewayError, match="This site has served as a gateway")
    with refused, following(gateway.site, gateway.ports):
        pass
