"""Faults that need a hand inside the gateway, which therefore runs in this process."""

import asyncio
from collections import Counter
from datetime import datetime

import pytest

from gateway.queue.bridge import intake
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.settings import load_settings
from tests.gateway.dealer.samples import report
from tests.support.clients import answered, queue_client
from tests.support.reports import PASSWORD
from tests.support.sites import FREE_PORTS, MONDAY, limit_file_size


def hold_few(monkeypatch, gateway):
    """As if the broker ignored our Receive Maximum."""
    monkeypatch.setattr(intake, "_MAX_HELD", 30)


def fail_a_write(monkeypatch, gateway):
    pid, round_ended = gateway.sequencer.child.pid, gateway.sequencer._round_ended

    def make_room(ended):
        if ended.storage_failed:
            limit_file_size(pid)
        round_ended(ended)

    limit_file_size(pid, 0)
    monkeypatch.setattr(gateway.sequencer, "_round_ended", make_room)


@pytest.mark.asyncio
@pytest.mark.parametrize("fault", [hold_few, fail_a_write])
async def test_what_cannot_be_taken_comes_again_in_order(new_site, broker, monkeypatch, fault):
    reports = [report(xref=f"T{n}") for n in range(60)]
    given = [*FREE_PORTS[1::2], *broker.settings("1563")]
    settings = load_settings(new_site.folder / "gateway.toml", given)
    client = queue_client(broker, subscribe=1)
    client.subscribe(topic="rtrs/1563/receipts")
    mode = StandAlone(Simulation(datetime.fromisoformat(MONDAY), 0))

    def read_answers():
        payloads = Counter()
        while len(replies := [one for one in payloads if b"RELA" in one]) < len(reports):
            payloads.update(client.take())
        return answered(replies), payloads[b"connected"]

    async with run_gateway(new_site, settings, mode) as gateway:
        assert await asyncio.to_thread(client.take) == [b"connected"]
        await gateway.sequencer.commit()
        fault(monkeypatch, gateway)
        client.put(*(one.wire(PASSWORD) for one in reports))  # the loop waits, so they pile up
        answers, reconnections = await asyncio.to_thread(read_answers)
    assert (answers, bool(reconnections)) == ([one.reference for one in reports], True)
