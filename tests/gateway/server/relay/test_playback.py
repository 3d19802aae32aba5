import sqlite3
from contextlib import closing
from datetime import date
from itertools import islice
from math import inf

import pytest
from click.testing import CliRunner

from gateway.base.errors import GatewayError
from gateway.cli.main import main
from gateway.core.inputs import AddAccount, SetDisabled
from gateway.core.reference import Role
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from gateway.server.relay.playback import Playback, PlaybackOptions
from gateway.server.relay.recording import read_recording
from gateway.server.relay.temp_site import temp_site
from tests.gateway.server.relay.samples import (
    FRIDAY,
    RelayProcess,
    content,
    feed_from,
    get_file,
    get_next,
    in_thread,
    trade,
)
from tests.support.clients import FeedClient, subscriber, tags
from tests.support.portal import PortalClient
from tests.support.sites import settled, wait_for


@pytest.fixture
def file(tmp_path):
    (tmp_path / "friday.log").write_text(content(FRIDAY), newline="")
    return tmp_path / "friday.log"


def count(store_file, table):
    with closing(sqlite3.connect(f"file:{settled(store_file)}?mode=ro", uri=True)) as store:
        return store.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.mark.process
def test_a_file_is_served_to_the_sites_accounts_and_leaves_nothing_behind(new_site, file):
    arguments = ("--file", file, "--wait-for", 2, "--speed", 10, "--max-quiet", 0.08)
    with RelayProcess(new_site, *arguments, settings=["feed.heartbeat_seconds=0.03"]) as relay:
        first = subscriber(relay)
        assert first.line() == "1=H,3=060000"
        assert get_next(relay) == []
        with commands_for(new_site) as run:
            run(AddAccount(new_account("late", Role.SUBSCRIBER, "l4te")))
        wait_for(lambda: "SUCCESSFUL" in FeedClient(relay).log_in("late", "l4te"), "the account")
        heard = [*iter(first.line, FRIDAY[-1]), FRIDAY[-1]]
        assert [line for line in heard if not line.startswith("1=H")] == FRIDAY
        times = [tags(line).get(3) or tags(line)[24] for line in heard]
        assert times == sorted(times)

        assert wait_for(
            lambda: (got := get_file(relay, "2026-03-06"))[0] == 200 and got, "midnight"
        )[1] == content(FRIDAY)
        assert [get_file(relay, day)[0] for day in ("2026-03-05", "2026-03-07")] == [402, 404]
        assert get_next(relay) == FRIDAY
        assert set(FRIDAY[1:4]) < set(subscriber(relay, "other").snapshot(1, 9))
        portal = PortalClient(relay, "late", "l4te")
        with commands_for(new_site) as run:
            run(SetDisabled("late", disabled=True))
            run(SetDisabled("vendor", disabled=True))
        first.rest()
        assert portal.get("/portal/tape").path.startswith("/portal/login")
        assert (relay.stop(), relay.faults()) == (0, [])
    assert list(new_site.data.glob("playback-*")) == []
    assert count(new_site.store_file, "feed_log") == count(new_site.store_file, "days") == 0


@pytest.mark.process
def test_a_day_is_played_from_a_time_and_the_relay_exits_at_close(new_site, file):
    arguments = ("--file", file, "--from", "9:30:01", "--wait-for", 2, "--speed", "max")
    with RelayProcess(new_site, *arguments, "--exit-at-close", "--linger", 0) as relay:
        first = FeedClient(relay)
        assert first.log_in().startswith("1=L,3=093001,")
        assert [line for line in first.snapshot(1, 9) if line.startswith("1=T")] == FRIDAY[1:2]
        assert get_next(relay) == FRIDAY[:2]
        second = subscriber(relay, "other")
        assert first.rest() == second.rest() == FRIDAY[2:]
        assert (relay.process.wait(30), relay.faults()) == (0, [])
    assert list(new_site.data.glob("playback-*")) == []


def exiting(site, file, count):
    lines = [FRIDAY[0], *(trade(n, "093000") for n in range(1, count)), f"1=C,2={count},3=210000"]
    file.write_text(content(lines), newline="")
    options = PlaybackOptions(
        first_day=date(2026, 3, 6), speed=inf, subscribers=1, linger_seconds=0
    )
    return lines, Playback(site, read_recording(file), options)


@pytest.mark.process
def test_the_exit_waits_for_a_subscriber_that_is_behind(new_site, file, monkeypatch):
    monkeypatch.setattr("gateway.net.listener.SHUTDOWN_SECONDS", 0)  # so that only it waits
    lines, mode = exiting(new_site, file, 3000)
    with temp_site(new_site) as temporary, in_thread(temporary, mode) as relay:
        slow = subscriber(relay, receive_bytes=4096)
        wait_for(lambda: count(temporary.store_file, "feed_log") == len(lines), "Close")
        assert not relay.ended.done()
        assert slow.rest() == lines
        relay.ended.result(30)


@pytest.mark.process
def test_the_exit_waits_for_a_web_clients_next_poll(new_site, file):
    options = PlaybackOptions(
        first_day=date(2026, 3, 6), speed=inf, subscribers=1, from_second=36_000, linger_seconds=0
    )
    mode = Playback(new_site, read_recording(file), options)
    settings = ["web.request_interval_seconds=600", "feed.heartbeat_seconds=0.1"]
    with temp_site(new_site) as temporary, in_thread(temporary, mode, settings=settings) as relay:
        assert get_next(relay) == FRIDAY[:3]
        client = subscriber(relay)
        list(iter(client.line, FRIDAY[-1]))
        assert [line[:3] for line in client.lines(3)] == ["1=H"] * 3
        assert not relay.ended.done()


@pytest.mark.process
def test_the_exit_is_a_failure_if_a_subscriber_was_cut_off(new_site, file):
    _, mode = exiting(new_site, file, 3000)
    with (
        pytest.raises(GatewayError, match="not all of it reached vendor"),
        temp_site(new_site) as temporary,
        in_thread(temporary, mode, settings=["limits.stalled_seconds=0.2"]) as relay,
    ):
        _held = subscriber(relay, receive_bytes=4096)
        relay.ended.result(30)


LOOP_STARTS = date(2026, 5, 21)


def looping(site, file, **options):
    options = PlaybackOptions(
        first_day=LOOP_STARTS, speed=inf, loops=True, max_quiet_seconds=0.02, **options
    )
    return Playback(site, read_recording(file), options)


@pytest.mark.process
def test_a_loop_is_a_run_of_business_days(new_site, file):
    # The loop waits for nobody, so its files must outlast however slow a subscriber.
    with (
        temp_site(new_site) as temporary,
        in_thread(
            temporary, looping(new_site, file, subscribers=1), settings=["files.keep_days=3650"]
        ) as relay,
        feed_from(relay, LOOP_STARTS) as feed,
    ):
        trades = list(islice(feed, 12))
    assert [(one.publish_date.day, one.sequence) for one in trades] == [
        (day, sequence) for day in (21, 22, 26, 27) for sequence in (1, 2, 3)
    ]
    assert len({one.control_number for one in trades}) == 12


@pytest.mark.process
def test_a_loop_runs_in_bounded_space(new_site, file):
    (new_site.data / "playback-killed").mkdir()
    with (
        temp_site(new_site) as temporary,
        in_thread(temporary, looping(new_site, file), settings=["files.keep_days=70"]) as relay,
    ):
        wait_for(lambda: get_file(relay, "2026-06-01")[0] == 402, "the first days to expire")
        assert list(new_site.data.glob("playback-*")) == [temporary.data]
        assert count(temporary.store_file, "days") <= 52
        assert count(temporary.store_file, "feed_log") <= 52 * len(FRIDAY)


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["--speed", "0"], 2, "or max"),
        (["--speed", "nan"], 2, "or max"),
        (["--max-quiet", "0"], 2, "above 0"),
        (["--as-date", "2026-05-25"], 2, "not a business day: the next is 2026-05-26"),
        (["--from", "24:00"], 2, "like 09:30"),
        (["--from", "2026-03-06"], 2, "like 09:30"),
        (["--exit-at-close", "--loop"], 2, "not both"),
        (["--linger", "1"], 2, "goes with --exit-at-close"),
        (["--exit-at-close", "--set", "site.active=false"], 2, "never reaches Close"),
        ([], 1, "is cut short"),
    ],
)
def test_a_wrong_call_or_file_is_one_sentence(new_site, file, arguments, status, complaint):
    file.write_text(content(FRIDAY[:-1]))
    call = ["relay", str(new_site.folder), "--file", str(file), *arguments]
    result = CliRunner().invoke(main, call)
    assert (result.exit_code, complaint in result.output) == (status, True), result.output


def test_a_start_after_close_is_refused(new_site, file):
    call = ["relay", str(new_site.folder), "--file", str(file), "--from", "21:00:01"]
    result = CliRunner().invoke(main, call)
    assert (result.exit_code, "closes at 21:00:00" in result.output) == (2, True), result.output
