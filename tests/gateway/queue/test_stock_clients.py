"""The queue endpoint, with clients that we did not write."""

import asyncio
import shutil
import subprocess

import aiomqtt
import pytest

from protocol.mqtt import SUBSCRIPTION_REFUSED
from tests.support.clients import answered
from tests.support.participants import Participant, references
from tests.support.sites import wait_for


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared()


@pytest.fixture
def dealer(gateway):
    return Participant(gateway)


def aiomqtt_client(dealer, password=None):
    return aiomqtt.Client(
        "127.0.0.1",
        dealer.gateway.ports["queue"],
        username=dealer.name,
        password=password or dealer.password,
        tls_context=dealer.gateway.tls,
    )


@pytest.mark.asyncio
@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_aiomqtt_reports_and_finds_the_replies_in_a_later_session(dealer, qos):
    async with aiomqtt_client(dealer) as client:
        reports = dealer.reports(range(10))
        await asyncio.gather(*(client.publish(dealer.reports_topic, one, qos) for one in reports))
    async with aiomqtt_client(dealer) as client:
        await client.subscribe(dealer.replies_topic, qos=1)
        replies = [(await anext(client.messages)).payload for _ in reports]
    assert answered(replies) == references(range(10))
    wait_for(lambda: dealer.waiting() == 0, "an empty queue")


@pytest.mark.asyncio
async def test_aiomqtt_is_told_of_each_refusal(dealer):
    with pytest.raises(aiomqtt.MqttCodeError, match="Bad user name or password"):
        await aiomqtt_client(dealer, "wrong").__aenter__()
    async with aiomqtt_client(dealer) as client:
        assert await client.subscribe("rtrs/1511/replies", qos=1) == [SUBSCRIPTION_REFUSED]


def mosquitto_command(program, dealer, *arguments, password=None):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed: it is in Debian's mosquitto-clients")
    gateway = dealer.gateway
    command = [program, "-h", "127.0.0.1", "-p", str(gateway.ports["queue"])]
    command += ["--cafile", gateway.site.ca_file, "-u", dealer.name]
    return [*command, "-P", password or dealer.password, *arguments]


def mosquitto(program, dealer, *arguments, password=None, payload=b""):
    command = mosquitto_command(program, dealer, *arguments, password=password)
    return subprocess.run(command, input=payload, capture_output=True, timeout=20)


def mosquitto_replies(dealer, qos, count):
    options = ("-t", dealer.replies_topic, "-q", qos, "-C", str(count), "-F", "%x")
    result = mosquitto("mosquitto_sub", dealer, *options)
    assert result.returncode == 0, result.stderr
    return [bytes.fromhex(line) for line in result.stdout.decode().split()]


def test_mosquitto_reports_at_each_qos_then_browses_then_consumes(dealer):
    for qos in range(3):
        options = ("-t", dealer.reports_topic, "-q", str(qos), "-s")
        result = mosquitto("mosquitto_pub", dealer, *options, payload=dealer.report(qos))
        assert result.returncode == 0, result.stderr
    browsed = mosquitto_replies(dealer, "0", 3)
    assert answered(browsed) == references(range(3))
    assert mosquitto_replies(dealer, "1", 3) == browsed
    wait_for(lambda: dealer.waiting() == 0, "an empty queue")


def test_mosquitto_takes_a_long_backlog(dealer):
    dealer.connect().put(*dealer.reports(range(1200)))
    assert answered(mosquitto_replies(dealer, "1", 1200)) == references(range(1200))
    wait_for(lambda: dealer.waiting() == 0, "an empty queue")


@pytest.mark.parametrize(
    ("options", "password", "complaint"),
    [
        ((), "wrong", b"bad user name or password"),
        (("-V", "5"), None, b"Unsupported Protocol Version"),
        (("-V", "31"), None, b"unacceptable protocol version"),
    ],
)
def test_mosquitto_is_told_why_it_cannot_connect(dealer, options, password, complaint):
    options = ("-t", dealer.reports_topic, "-m", "x", *options)
    result = mosquitto("mosquitto_pub", dealer, *options, password=password)
    assert result.returncode != 0
    assert complaint in result.stderr


def test_mosquitto_is_refused_another_accounts_topics(dealer):
    result = mosquitto("mosquitto_sub", dealer, "-t", "rtrs/+/replies", "-q", "1")
    assert b"denied" in result.stderr
    result = mosquitto("mosquitto_pub", dealer, "-t", "rtrs/1511/reports", "-q", "1", "-m", "x")
    assert result.returncode != 0
