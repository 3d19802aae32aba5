"""Against a real gateway process."""

import asyncio
import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import datetime

import aiomqtt
import pytest

from gateway.cli.dealer import reports as commands
from gateway.dealer import (
    Action,
    GatewayError,
    Login,
    Report,
    check,
    follow_replies,
    read_reports,
    retries,
    submit,
)
from gateway.dealer.links import Reply, Stored, connect
from gateway.dealer.spool import Spool
from protocol.iso15022 import decode_mt509
from tests.gateway.dealer.samples import BLOTTER, codes, report, run, statuses
from tests.support.reports import PASSWORD
from tests.support.sites import settled, wait_for


def login_to(gateway):
    return Login("127.0.0.1", gateway.ports["queue"], "1563", PASSWORD, gateway.site.ca_file)


def options(gateway, spool):
    where = ["--host", "127.0.0.1", "--port", str(gateway.ports["queue"]), "--user", "1563"]
    return [*where, "--ca", str(gateway.site.ca_file), "--spool", str(spool)]


def rows(gateway, query):
    with closing(
        sqlite3.connect(f"{settled(gateway.site.store_file).as_uri()}?mode=ro", uri=True)
    ) as store:
        return store.execute(query).fetchall()


def count(gateway, table):
    return rows(gateway, f"SELECT count(*) FROM {table}")[0][0]


def test_a_blotter_run_twice_is_reported_once_and_check_then_sees_its_trades(serve, tmp_path):
    gateway, spool = serve(), tmp_path / "spool"
    refused = run("submit", BLOTTER, *options(gateway, spool), password="wrong")
    assert (refused.exit_code, "was refused" in refused.stderr) == (1, True)
    for folder in (spool, spool, tmp_path / "another"):
        result = run("submit", BLOTTER, *options(gateway, folder))
        assert (result.exit_code, result.stdout.count("satisfactory")) == (0, 5)
    assert (count(gateway, "sides"), count(gateway, "journal")) == (3, 10)
    for path in (spool, *spool.iterdir()):
        assert not path.stat().st_mode & 0o077
        assert path.is_dir() or PASSWORD.encode() not in path.read_bytes()

    reports = [
        read_reports(BLOTTER)[0],
        report(xref="T1001", par=5000),
        report(xref="T1003", action=Action.MODIFY),
        report(xref="NEW", previous_xref="T1001", action=Action.MODIFY),
        report(xref="T1001", par=6000),
    ]
    checked = check(reports, site=gateway.site.folder).outcomes
    assert codes(checked) == [[], ["X01G"], ["X922"], [], []]
    assert count(gateway, "journal") == 10
    sent = asyncio.run(submit(reports, login_to(gateway), spool=spool)).outcomes
    assert codes(sent) == codes(checked)

    again = run("submit", BLOTTER, *options(gateway, spool), "--new-reference")
    assert (again.exit_code, "X01G" in again.stdout) == (1, True)


def test_a_reply_that_was_not_kept_comes_again_and_a_strangers_is_not_swallowed(
    serve, tmp_path, monkeypatch
):
    gateway = serve()
    login, spool, elsewhere = login_to(gateway), tmp_path / "spool", report(xref="ELSEWHERE")

    async def receive_without_acknowledging():
        async with connect(login) as link:
            link.send(1, elsewhere.wire(PASSWORD))
            events = []
            while len(events) < 2:
                events += await link.events(1)
            assert {type(event) for event in events} == {Stored, Reply}

    async def kept_replies():
        stream = follow_replies(login, spool=spool, idle_seconds=0.1)
        return [decode_mt509(reply).related_reference async for reply in stream]

    def full_disk(self, payloads):
        if list(payloads):
            raise OSError("the disk is full")
        return []

    asyncio.run(receive_without_acknowledging())
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(Spool, "keep", full_disk)
        asyncio.run(submit([report()], login, spool=spool))

    result = asyncio.run(submit([Report(b"not a message")], login, spool=spool))
    assert (statuses(result.outcomes), result.kept_replies) == (["satisfactory", "refused"], 1)
    assert asyncio.run(kept_replies()) == [elsewhere.reference]
    assert asyncio.run(kept_replies()) == []
    wait_for(lambda: count(gateway, "waiting") == 0, "the replies to be acknowledged")


def test_a_corrected_blotter_and_outcomes_that_were_never_printed(serve, tmp_path, monkeypatch):
    gateway, path = serve(), tmp_path / "blotter.csv"
    where = options(gateway, tmp_path / "spool")
    path.write_text(BLOTTER.read_text().replace("99.5", "89.5"))
    assert "was refused" in run("submit", path, *where, password="wrong").stderr
    path.write_text(BLOTTER.read_text())
    stopped = run("submit", path, *where)
    assert (stopped.exit_code, "--replace-unsent" in stopped.stderr) == (1, True)
    assert count(gateway, "journal") == 0

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(commands, "_show", interrupted)
        assert "Dropped" in run("submit", path, *where, "--replace-unsent").stderr
    assert run("submit", *where).stdout.count("satisfactory") == 5
    assert run("submit", *where).stdout == ""
    sent = [payload for (payload,) in rows(gateway, "SELECT payload FROM journal")]
    assert sorted(sent) == sorted(one.wire() for one in read_reports(BLOTTER))


def test_commands_share_a_spool_and_rivals_do_not_fight_for_ever(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_RETRY_SECONDS", 0.01)
    gateway = serve()
    login, spool, heard = login_to(gateway), tmp_path / "spool", asyncio.Queue()

    async def follow(folder):
        async for payload in follow_replies(login, spool=folder):
            heard.put_nowait(decode_mt509(payload).related_reference)

    async def hear_of(xref):
        """Send a report as some other program would, without taking the reply queue."""
        stranger = report(xref=xref)
        settings = {"username": "1563", "password": PASSWORD, "tls_context": gateway.tls}
        async with aiomqtt.Client(login.host, login.port, **settings) as client:
            await client.publish("rtrs/1563/reports", stranger.wire(PASSWORD), qos=1)
        assert await heard.get() == stranger.reference

    async def share():
        follower = asyncio.create_task(follow(spool))
        await hear_of("BEFORE")
        batches = [[report(xref=f"{name}{n}") for n in range(20)] for name in "AB"]
        results = await asyncio.gather(*(submit(one, login, spool=spool) for one in batches))
        assert [statuses(one.outcomes) for one in results] == [["satisfactory"] * 20] * 2
        await hear_of("AFTER")
        assert count(gateway, "journal WHERE outcome != 'resend'") == 42
        with pytest.raises(GatewayError, match="Another rtrs-dealer follows"):
            await follow(spool)

        rival = asyncio.create_task(follow(tmp_path / "another"))
        (loser,), (winner,) = await asyncio.wait([follower, rival], return_when="FIRST_COMPLETED")
        assert "keeps taking over" in str(loser.exception())
        winner.cancel()
        await asyncio.gather(winner, return_exceptions=True)

    asyncio.run(asyncio.wait_for(share(), 60))


def test_a_large_run_keeps_its_replies_in_batches(serve, tmp_path, monkeypatch):
    keep, batches = Spool.keep, []

    def counted(self, payloads):
        batches.append(list(payloads))
        return keep(self, batches[-1])

    monkeypatch.setattr(Spool, "keep", counted)
    reports = [report(xref=f"T{number}") for number in range(1000)]
    result = asyncio.run(submit(reports, login_to(serve()), spool=tmp_path / "spool"))
    assert statuses(result.outcomes) == ["satisfactory"] * 1000
    assert max(map(len, batches)) > 10


def test_a_report_sent_at_night_is_pended_and_holds_back_its_cancel(serve, tmp_path):
    gateway, spool = serve(clock="2026-03-02T22:00:00"), tmp_path / "spool"
    reports, warnings = [report(), report(action=Action.CANCEL)], []
    night = submit(
        reports,
        login_to(gateway),
        spool=spool,
        timeout_seconds=1.5,
        warn=warnings.append,
        clock=lambda: datetime(2026, 3, 2, 9, 36),
    )
    assert statuses(asyncio.run(night).outcomes) == ["pended", "unanswered"]
    assert warnings == [f"{reports[0].place} is due by 09:40:00 Eastern."]
    gateway.move_clock("2026-03-03T06:05:00")
    morning = asyncio.run(submit([], login_to(gateway), spool=spool))
    assert codes(morning.outcomes) == [["N913"], []]


def test_no_trade_is_lost_doubled_or_revived_when_each_side_is_killed(serve, tmp_path):
    gateway, path = serve(), tmp_path / "reports.txt"
    steps = [(Action.INSTRUCT, 1000), *((Action.MODIFY, 2000 + n) for n in range(40))]
    reports = [
        report(xref=f"T{number}", action=action, par=1000 * par)
        for action, par in [*steps, (Action.CANCEL, 1000)]
        for number in range(10)
    ]
    path.write_bytes(b"".join(one.wire() for one in reports))
    command = [sys.executable, "-m", "gateway.dealer", "submit", str(path), "--format", "json"]
    command += options(gateway, tmp_path / "spool")
    environment = os.environ | {"RTRS_PASSWORD": PASSWORD}

    def start():
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    with start() as first:
        try:
            wait_for(lambda: count(gateway, "journal") >= 30, "the first reports")
        finally:
            first.kill()
    before = count(gateway, "journal")
    with start() as second:
        try:
            wait_for(lambda: count(gateway, "journal") >= before + 30, "the second run")
            gateway.kill()
            gateway.start()
            output = second.communicate(timeout=60)[0]
        finally:
            second.kill()

    outcomes = [json.loads(line)["outcome"] for line in output.splitlines()]
    assert (second.returncode, outcomes) == (0, ["satisfactory"] * len(reports))
    assert rows(gateway, "SELECT cancelled FROM sides") == [(1,)] * 10
    assert count(gateway, "journal WHERE outcome != 'resend'") == len(reports)
