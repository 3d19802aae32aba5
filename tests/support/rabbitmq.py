"""A real RabbitMQ on loopback, which demands TLS and a client certificate.

It is slow to start, so tests share the fixture `rabbitmq`, and each takes queues of its own.
"""

import asyncio
import secrets
import sys
from pathlib import Path

import pytest
import trustme

from gateway.dealer.links import Broker, Reply, Stored, connect_broker
from gateway.lab.nscc import rabbitmq
from gateway.lab.nscc.rabbitmq import NAME

INSTALLED = Path(sys.prefix) / "rabbitmq"
SMALL_QUEUE = "/queues/small"  # which rejects a third message
NOWHERE = "/exchanges/amq.direct/unbound"  # from which each message is released

_QUEUES = 60
_SETTINGS = """
ssl_options.cacertfile = {ca}
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = EXTERNAL
ssl_cert_login_from = common_name
"""


class RabbitMq(rabbitmq.RabbitMq):
    """Its certificate is for 127.0.0.1 alone."""

    def __init__(self, folder):
        if not (INSTALLED / rabbitmq.SCRIPT).exists():
            pytest.skip("needs RabbitMQ 4: run .ci/fetch-rabbitmq .venv")
        self._unused = iter(range(_QUEUES))
        self.ca, self.certificate = folder / "ca.pem", folder / "client.pem"
        authority, own = trustme.CA(), folder / "broker.pem"
        authority.cert_pem.write_to_path(self.ca)
        for file, identity in (
            (own, authority.issue_cert("127.0.0.1")),
            (self.certificate, authority.issue_cert("firm.example", common_name=NAME)),
        ):
            identity.private_key_and_cert_chain_pem.write_to_path(file)
        small = {"x-max-length": 2, "x-overflow": "reject-publish"}
        queues = {f"q{n}": {} for n in range(_QUEUES)} | {"small": small}
        settings, plugins = _SETTINGS.format(ca=self.ca), "rabbitmq_auth_mechanism_ssl"
        super().__init__(INSTALLED, folder, own, own, queues, settings, plugins)

    def broker(self, **changes):
        """Return the way to two durable queues that nobody has used."""
        send_to, replies_from = (f"/queues/q{next(self._unused)}" for _ in range(2))
        given = {"url": f"amqps://{NAME}@127.0.0.1:{self.port}", "password": self.password}
        given |= {"send_to": send_to, "replies_from": replies_from}
        return Broker(**given | {"ca": self.ca, "certificate": self.certificate} | changes)

    def options(self, broker):
        """Return a command's options for that broker, which lack only the account."""
        given = {
            "--amqp": broker.url,
            "--send-to": broker.send_to,
            "--replies-from": broker.replies_from,
            "--amqp-password-file": self.password_file,
            "--ca": broker.ca,
            "--certificate": broker.certificate,
        }
        return [str(word) for pair in given.items() if pair[1] for word in pair]

    def put(self, queue, *payloads):
        async def put():
            far_end = self._far_end(queue, NOWHERE)
            async with connect_broker(far_end, receives=False) as link:
                for number, payload in enumerate(payloads):
                    link.send(number, payload)
                events = []
                while len(events) < len(payloads):
                    events += await link.events(1)
                assert sorted(events) == [Stored(number) for number in range(len(payloads))]

        asyncio.run(put())

    def drain(self, queue):
        """Take all that a queue holds, up to a mark that is put behind it."""

        async def drain():
            async with connect_broker(self._far_end(NOWHERE, queue), sends=False) as link:
                while mark not in payloads:
                    for event in await link.events(1):
                        assert isinstance(event, Reply)
                        payloads.append(event.payload)
                        link.acknowledge(event)

        mark, payloads = secrets.token_bytes(8), []
        self.put(queue, mark)
        asyncio.run(drain())
        return [one for one in payloads if one != mark]  # a sender may have put one behind it

    def _far_end(self, send_to, take_from):
        url = f"amqps://{NAME}@127.0.0.1:{self.port}"
        return Broker(url, send_to, take_from, self.password, self.ca, self.certificate)
