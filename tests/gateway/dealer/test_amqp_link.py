"""The AMQP link itself, against RabbitMQ."""

import asyncio
from dataclasses import replace

import proton
import pytest
import trustme

from gateway.base.mqtt_client import LinkLost
from gateway.dealer import GatewayError
from gateway.dealer.links import NotTaken, PasswordRefused, Stored, amqp, connect_broker
from tests.support.proxy import Proxy
from tests.support.rabbitmq import NOWHERE, SMALL_QUEUE


async def gather(link, count):
    events = []
    while len(events) < count:
        events += await link.events(1)
    return events


def test_more_than_a_credit_of_messages_pass_in_order_and_unchanged(rabbitmq):
    queue = rabbitmq.broker().send_to
    payloads = [b"%d\r\n-" % n for n in range(600)] + [b"", b"\xff\x00", b"x" * 300_000]
    rabbitmq.put(queue, *payloads)
    assert rabbitmq.drain(queue) == payloads


def test_a_put_is_as_ibm_mq_wants_it(rabbitmq, monkeypatch):
    broker, messages = rabbitmq.broker(), []

    def decode(_, encoded):
        messages.append(message := proton.Message())
        message.decode(encoded)

    async def put():
        async with connect_broker(broker) as link:
            monkeypatch.setattr(proton.Sender, "stream", decode)
            link.send(1, b"text")
            ends = link._sender.target, link._receiver.source
            return [end.capabilities.format() for end in ends]

    assert asyncio.run(put()) == [b":queue"] * 2
    [put] = messages
    assert (put.durable, put.body, put.address) == (True, "text", broker.send_to)
    assert (put.annotations, put.id, put.correlation_id, put.properties) == (None,) * 4


def test_a_reply_comes_again_until_it_is_acknowledged(rabbitmq):
    broker = rabbitmq.broker()
    rabbitmq.put(broker.replies_from, b"first", b"second", b"third")

    async def keep_the_first():
        async with connect_broker(broker) as link:
            link.acknowledge((await gather(link, 3))[0])

    asyncio.run(keep_the_first())
    assert rabbitmq.drain(broker.replies_from) == [b"second", b"third"]


def test_a_reply_that_is_not_text_is_kept_whole():
    in_data = proton.Message(body=b"bytes", inferred=True).encode()
    others = [proton.Message(body={"a": 1}).encode(), b"\x00\x53"]
    assert [amqp._read(one)[0] for one in (in_data, *others)] == [b"bytes", *others]


@pytest.mark.parametrize(
    ("queue", "taken", "word"), [(SMALL_QUEUE, 2, "rejected"), (NOWHERE, 0, "released")]
)
@pytest.mark.asyncio
async def test_each_put_has_its_answer_before_a_refusal_ends_the_link(rabbitmq, queue, taken, word):
    async with connect_broker(rabbitmq.broker(send_to=queue)) as link:
        for number in range(4):
            link.send(number, b"report")
        events = sorted(await gather(link, 4))
        assert list(map(type, events)) == [Stored] * taken + [NotTaken] * (4 - taken)
        with pytest.raises(GatewayError, match=f"{word} a report.*check that {queue} "):
            await link.events(0)


@pytest.mark.asyncio
async def test_what_a_person_must_mend_is_not_retried(rabbitmq, tmp_path):
    trustme.CA().cert_pem.write_to_path(other_ca := tmp_path / "ca.pem")
    broker = rabbitmq.broker()
    for change, kind, text in (
        ({"send_to": "/queues/none"}, GatewayError, "not open /queues/none .*--send-to"),
        ({"replies_from": "/queues/none"}, GatewayError, "not open /queues/none .*--replies-from"),
        ({"password": "wrong"}, PasswordRefused, "refused the login firm"),
        ({"certificate": None}, GatewayError, "give it as --certificate"),
        ({"ca": other_ca}, GatewayError, "not trusted"),
        ({"url": broker.url.replace("127.0.0.1", "localhost")}, GatewayError, "Hostname mismatch"),
    ):
        with pytest.raises(kind, match=text):
            async with connect_broker(replace(broker, **change)):
                pass


@pytest.mark.asyncio
async def test_a_certificate_alone_logs_in(rabbitmq):
    broker = rabbitmq.broker(url=f"amqps://127.0.0.1:{rabbitmq.port}", password="")
    async with connect_broker(broker) as link:
        link.send(1, b"report")
        assert await gather(link, 1) == [Stored(1)]


@pytest.mark.long
@pytest.mark.asyncio
async def test_heartbeats_keep_an_idle_link_and_their_want_ends_it(rabbitmq, monkeypatch):
    monkeypatch.setattr(amqp, "IDLE_SECONDS", 2)  # RabbitMQ allows no less
    proxy = Proxy(("127.0.0.1", rabbitmq.port))
    try:
        async with connect_broker(
            rabbitmq.broker(url=f"amqps://firm@127.0.0.1:{proxy.port}")
        ) as link:
            await asyncio.sleep(2.2)
            assert await link.events(0) == []
            proxy.cut = True
            with pytest.raises(LinkLost, match="heartbeat"):
                await gather(link, 1)
    finally:
        proxy.close()


def test_puts_that_had_no_credit_when_the_link_fell_are_in_no_doubt(rabbitmq):
    broker = rabbitmq.broker()

    async def put_and_fall():
        async with connect_broker(broker) as link:
            credit = link._sender.credit
            for number in range(credit + 3):
                link.send(number, b"%d" % number)
            link._flush()
            link._fail(LinkLost())
            assert await link.events(0) == [NotTaken(credit + n) for n in range(3)]
            return credit

    credit = asyncio.run(put_and_fall())
    assert all(int(one) < credit for one in rabbitmq.drain(broker.send_to))
