"""Faults that need a hand inside the gateway, which therefore runs in this process."""

import asyncio
import sqlite3
from collections import Counter
from datetime import datetime
from itertools import count

import pytest

from gateway.queue.bridge import intake
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.settings import load_settings
from gateway.store.writer import Store
from tests.gateway.dealer.samples import report
from tests.support.clients import answered, queue_client
from tests.support.reports import PASSWORD
from tests.support.sites import FREE_PORTS, MONDAY


def hold_few(monkeypatch):
    """As if the broker ignored our Receive Maximum."""
    monkeypatch.setattr(intake, "_MAX_HELD", 30)


def fail_a_commit(monkeypatch):
    commit, calls = Store.commit, count()

    def full_at_first(store):
        if next(calls) == 0:
            raise sqlite3.OperationalError("database or disk is full")
        commit(store)

    monkeypatch.setattr(Store, "commit", full_at_first)


@pytest.mark.asyncio
@pytest.mark.parametrize("fault", [hold_few, fail_a_commit])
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

    async with run_gateway(new_site, settings, mode):
        assert await asyncio.to_thread(client.take) == [b"connected"]
        fault(monkeypatch)
        client.put(*(one.wire(PASSWORD) for one in reports))  # the loop waits, so they pile up
        answers, reconnections = await asyncio.to_thread(read_answers)
    assert (answers, bool(reconnections)) == ([one.reference for one in reports], True)
