"""A persistent MQTT session goes with the journal to the site that takes over."""

import asyncio
import ssl
from types import SimpleNamespace

import pytest

from protocol import mqtt
from tests.gateway.server.cluster.conftest import until
from tests.support.clients import QueueClient
from tests.support.reports import INSTRUCT, PASSWORD

pytestmark = pytest.mark.asyncio


def publish(site, *, subscribe):
    """Return CONNACK's Session Present. The packet id is never released."""
    tls = ssl.create_default_context(cafile=site.site.ca_file)
    client = QueueClient(SimpleNamespace(host="127.0.0.1", ports=site.ports, tls=tls, sockets=[]))
    with client.socket:
        client.user = "1563"
        connect = mqtt.Connect("desk", False, user="1563", password=PASSWORD.encode())
        is_present = client.send(connect).packet().session_present
        if subscribe:
            client.subscribe()
        else:
            client.take()  # consumed, so a resend that is found by its bytes would queue it again
        assert client.send(mqtt.Publish("rtrs/1563/reports", INSTRUCT, 2, 7)).answer() == (
            mqtt.PubRec(7)
        )
        return is_present


async def test_the_standby_has_the_subscription_and_the_packet_id(start):
    east, west = await start("east"), await start("west")
    await until(lambda: east.status.why_not_ready() is None)
    assert not await asyncio.to_thread(publish, east, subscribe=True)
    await until(lambda: west.reply_queues.depths().get("1563") == 1)
    await east.mode.hand_over("west")
    await until(lambda: west.status.why_not_ready() is None)
    assert await asyncio.to_thread(publish, west, subscribe=False)
    assert west.reply_queues.depths()["1563"] == 0
    assert west.metrics.registry.get_sample_value("rtrs_reports_total", {"outcome": "resend"}) == 1
