"""Guards what we use of aiomqtt's and paho's private parts, against a real Mosquitto."""

import asyncio
import ssl
from contextlib import asynccontextmanager
from pathlib import Path

import aiomqtt
import pytest
import uvloop

import gateway
from gateway.base import mqtt_client
from gateway.base.mqtt_client import MqttConnection, Untrusted
from protocol import mqtt
from tests.support.clients import queue_client
from tests.support.mosquitto import GATEWAY_PASSWORD, ShippedMosquitto
from tests.support.reports import PASSWORD

REPORTS, REPLIES = "rtrs/1563/reports", "rtrs/1563/replies"


@pytest.fixture(scope="module")
def broker(model_site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("broker")
    broker = ShippedMosquitto(folder, model_site, {"1563": PASSWORD})
    broker.access_list.write_text(f"user 1563\ntopic readwrite {REPORTS}\n")
    with broker:
        yield broker


@asynccontextmanager
async def connected(broker, **options):
    arrived = asyncio.Queue()
    tls = ssl.create_default_context(cafile=broker.ca_file)
    options = {"username": "1563", "password": PASSWORD, "tls_context": tls} | options
    connection = MqttConnection(broker.host, broker.port, arrived.put_nowait, **options)
    async with asyncio.timeout(20), connection.opened():
        yield connection, arrived


def test_one_module_reaches_into_aiomqtt_and_what_it_overrides_is_there():
    sources = Path(gateway.__file__).parent.rglob("*.py")
    private = ("._client._client", "manual_ack_set", ".paho")
    users = [one.name for one in sources if any(word in one.read_text() for word in private)]
    assert users == ["mqtt_client.py"]
    overridden = [name for name in vars(mqtt_client._Client) if name.startswith("_on_")]
    assert len(overridden) == 5
    assert all(hasattr(aiomqtt.Client, name) for name in overridden)


@pytest.mark.asyncio
async def test_a_message_comes_again_until_its_own_connection_acknowledges_it(broker):
    session = {"identifier": "kept", "clean_session": False}
    async with connected(broker, **session) as (connection, arrived):
        assert await connection.subscribe([(REPORTS, 1)]) == [1]
        await connection.publish(REPORTS, b"first")
        earlier = await arrived.get()
    async with connected(broker, **session) as (connection, arrived):
        again = await arrived.get()
        assert (again.payload, again.packet_id) == (b"first", earlier.packet_id)
        connection.acknowledge(earlier)
    async with connected(broker, **session) as (connection, arrived):
        await connection.publish(REPORTS, b"second")
        connection.acknowledge(third_time := await arrived.get())
        assert (third_time.payload, (await arrived.get()).payload) == (b"first", b"second")
    async with connected(broker, **session) as (connection, arrived):
        assert (await arrived.get()).payload == b"second"
    async with connected(broker, identifier="kept"):
        pass  # a clean session ends the subscription


@pytest.mark.asyncio
async def test_a_publish_gives_the_brokers_reason_code(broker):
    async with connected(broker, protocol=aiomqtt.ProtocolVersion.V5) as (connection, _):
        assert await connection.publish(REPORTS, b"x") == 0x10  # no matching subscribers
        await connection.subscribe([(REPORTS, 1)])
        assert await connection.publish(REPORTS, b"x") == 0
        assert await connection.publish(REPLIES, b"x") == 0x87  # not authorized
    assert await connection.publish(REPORTS, b"x") is None


@pytest.mark.asyncio
async def test_a_certificate_of_another_authority_is_refused(broker):
    with pytest.raises(Untrusted):
        async with connected(broker, tls_context=ssl.create_default_context()):
            pass


@pytest.mark.process
def test_a_reset_behind_unread_packets_is_noticed_on_uvloop(model_site, tmp_path):
    async def be_reset():
        async with connected(broker) as (connection, _):
            await connection.subscribe([(REPLIES, 1)])
            # This blocks the loop, so the replies lie unread.
            sender = queue_client(broker, "rtrs-gateway", GATEWAY_PASSWORD)
            for number in range(1, 4):
                assert sender.send(mqtt.Publish(REPLIES, b"x", 1, number)).answer()
            broker.kill()
            connection._client.paho.socket().send(b"\xc0\x00")  # a ping, answered by a reset
            async with asyncio.timeout(5):
                await connection.lost.wait()

    with ShippedMosquitto(tmp_path, model_site, {"1563": PASSWORD}) as broker:
        uvloop.run(be_reset())
