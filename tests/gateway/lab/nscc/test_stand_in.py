import asyncio
import re
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from gateway.dealer import Login
from gateway.dealer.links import Reply, connect_broker
from gateway.lab.nscc.rehearsal import starting_time
from gateway.lab.nscc.stand_in import StandIn
from protocol.iso15022 import decode_mt509
from tests.gateway.dealer.samples import report
from tests.support.rabbitmq import INSTALLED
from tests.support.reports import PASSWORD


async def take(link, count, acknowledge=True):
    found = []
    async with asyncio.timeout(20):
        while len(found) < count:
            found += [one for one in await link.events(1) if isinstance(one, Reply)]
    for one in found * acknowledge:
        link.acknowledge(one)
    return found


def test_a_second_copy_is_refused_but_a_redelivery_is_no_second_copy(rabbitmq, serve):
    gateway, broker = serve(), rabbitmq.broker()
    far_end = replace(broker, send_to=broker.replies_from, replies_from=broker.send_to)
    login = Login("127.0.0.1", gateway.ports["queue"], "1563", PASSWORD, gateway.site.ca_file)
    stand_in, wire = StandIn(far_end, [login], print), report().wire(PASSWORD)

    async def answers(*payloads, is_redelivered=False):
        await asyncio.to_thread(rabbitmq.put, broker.send_to, *payloads)
        if is_redelivered:
            async with connect_broker(far_end, sends=False) as link:
                await take(link, len(payloads), acknowledge=False)
        running = asyncio.create_task(stand_in.run())
        async with connect_broker(broker, sends=False) as link:
            replies = [decode_mt509(one.payload) for one in await take(link, len(payloads))]
            # The gateway keeps a reply until the stand-in has heard that the broker has it.
            while gateway.metric("rtrs_replies_waiting", account="1563"):
                await asyncio.sleep(0.01)
        running.cancel()
        await asyncio.wait([running])
        return [[reason.code for reason in one.reasons] for one in replies]

    assert asyncio.run(answers(wire)) == [[]]
    assert asyncio.run(answers(wire, is_redelivered=True)) == [[]]
    others = (report(xref="OTHER").wire("wrong"), b"nonsense")
    assert asyncio.run(answers(wire, *others)) == [["X01G"], ["E016"], ["F999"]]


@pytest.mark.parametrize(
    ("now", "start"),
    [
        ("2026-03-03T14:05:09", "2026-03-03T14:05:09"),
        ("2026-03-03T20:55:00", "2026-03-03T10:30:00"),
        ("2026-03-02T05:00:00", "2026-02-27T10:30:00"),
        ("2026-03-08T12:00:00", "2026-03-06T10:30:00"),
    ],
)
def test_a_rehearsal_starts_at_a_time_when_rtrs_is_open(now, start):
    assert starting_time(datetime.fromisoformat(now)).isoformat() == start


def test_a_rehearsal_says_how_to_install_rabbitmq(tmp_path):
    result = CliRunner().invoke(main, ["rehearse", "--rabbitmq", str(tmp_path)])
    assert (result.exit_code, "micromamba create" in result.stderr) == (1, True)


@pytest.mark.long
@pytest.mark.process
def test_one_command_rehearses_the_whole_way():
    command = [sys.executable, "-m", "gateway", "rehearse", "--rabbitmq", INSTALLED]
    ended = subprocess.run([*command, "--seconds", "0.1"], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "OK: 5 reports sent, 5 accepted, 5 on the feed." in ended.stdout
    assert not Path(re.search(r"logs are in (.*)\.", ended.stdout)[1]).exists()
