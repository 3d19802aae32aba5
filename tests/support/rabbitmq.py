"""A real RabbitMQ on loopback, which demands TLS and a client certificate.

It is slow to start, so tests share the fixture `rabbitmq`, and each takes queues of its own.
"""

import asyncio
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import trustme

from gateway.dealer.links import Broker, Reply, Stored, connect_broker
from tests.support.ports import free_ports
from tests.support.sites import wait_for

INSTALLED = Path(sys.prefix) / "rabbitmq"
NAME = "firm"
SMALL_QUEUE = "/queues/small"  # which rejects a third message
NOWHERE = "/exchanges/amq.direct/unbound"  # from which each message is released

_QUEUES = 60
_SETTINGS = """
listeners.tcp = none
listeners.ssl.default = 127.0.0.1:{port}
ssl_options.cacertfile = {folder}/ca.pem
ssl_options.certfile = {folder}/broker.pem
ssl_options.keyfile = {folder}/broker.pem
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
auth_mechanisms.1 = PLAIN
auth_mechanisms.2 = EXTERNAL
ssl_cert_login_from = common_name
distribution.listener.interface = 127.0.0.1
definitions.import_backend = local_filesystem
definitions.local.path = {folder}/definitions.json
definitions.skip_if_unchanged = true
"""


def _definitions(password):
    small = {"x-max-length": 2, "x-overflow": "reject-publish"}
    queues = {f"q{n}": {} for n in range(_QUEUES)} | {"small": small}
    rights = dict.fromkeys(("configure", "read", "write"), ".*")
    return {
        "vhosts": [{"name": "/"}],
        "users": [{"name": NAME, "password": password, "tags": []}],
        "permissions": [{"user": NAME, "vhost": "/", **rights}],
        "queues": [
            {"name": name, "vhost": "/", "durable": True, "auto_delete": False, "arguments": more}
            for name, more in queues.items()
        ],
    }


class RabbitMq:
    """Its certificate is for 127.0.0.1 alone."""

    def __init__(self, folder):
        if not (INSTALLED / "bin/rabbitmq-server").exists():
            pytest.skip("needs RabbitMQ 4: run .ci/fetch-rabbitmq .venv")
        self._folder, self._process, self._names = folder, None, None
        self._unused = iter(range(_QUEUES))
        self.port, names_port, node_port = free_ports(3, "127.0.0.1")
        self.ca, self.certificate = folder / "ca.pem", folder / "client.pem"
        self.password, self.password_file = secrets.token_hex(12), folder / "password"
        self.password_file.write_text(self.password)
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca)
        for file, identity in (
            (folder / "broker.pem", authority.issue_cert("127.0.0.1")),
            (self.certificate, authority.issue_cert("firm.example", common_name=NAME)),
        ):
            identity.private_key_and_cert_chain_pem.write_to_path(file)
        (folder / "rabbitmq.conf").write_text(_SETTINGS.format(port=self.port, folder=folder))
        (folder / "definitions.json").write_text(json.dumps(_definitions(self.password)))
        (folder / "plugins").write_text("[rabbitmq_auth_mechanism_ssl].")
        self._environment = {
            "PATH": f"{INSTALLED / 'bin'}:{os.defpath}",
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(names_port),
            "RABBITMQ_NODENAME": "rabbit@localhost",
            "RABBITMQ_DIST_PORT": str(node_port),
            "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "data"),
            "RABBITMQ_LOG_BASE": str(folder),
            "RABBITMQ_FEATURE_FLAGS": "-khepri_db",  # turning it on takes a third of the start
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_ALLOW_INPUT": "yes",  # so that the script's process becomes the broker's
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-noinput +S 1 +sbwt none +sbwtdio none",
        }

    def __enter__(self):
        # Left to itself, Erlang would start this name server as a daemon that outlives us.
        self._names = self._run("bin/epmd")
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        self._names.kill()
        self._names.wait()

    def _run(self, program):
        with (self._folder / "log").open("ab") as log:
            return subprocess.Popen(
                [INSTALLED / program],
                cwd=self._folder,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )

    def start(self):
        """It takes some seconds, and does nothing if the broker is running."""
        if self._process is None:
            self._process = self._run("lib/rabbitmq/sbin/rabbitmq-server")
            wait_for(self._listens, "RabbitMQ to start", 120)

    def _listens(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def kill(self):
        """As `kill -9` does."""
        if self._process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None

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
        return payloads[:-1]

    def _far_end(self, send_to, take_from):
        url = f"amqps://{NAME}@127.0.0.1:{self.port}"
        return Broker(url, send_to, take_from, self.password, self.ca, self.certificate)
