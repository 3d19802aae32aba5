"""A throwaway RabbitMQ on loopback, with TLS. It keeps everything in one folder."""

import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from gateway.lab.nscc.programs import HOST, Program, free_ports, listens

NAME = "firm"
SCRIPT = "lib/rabbitmq/sbin/rabbitmq-server"  # within a conda environment

_SETTINGS = """
listeners.tcp = none
listeners.ssl.default = {host}:{port}
ssl_options.certfile = {certificate}
ssl_options.keyfile = {key}
distribution.listener.interface = {host}
definitions.import_backend = local_filesystem
definitions.local.path = {folder}/definitions.json
definitions.skip_if_unchanged = true
"""


class RabbitMq(Program):
    def __init__(
        self,
        installed: Path,
        folder: Path,
        certificate: Path,
        key: Path,
        queues: Mapping[str, Mapping[str, object]],
        settings: str = "",
        plugins: str = "",
    ) -> None:
        """`queues` gives each durable queue's arguments, by its name."""
        self.port, self._names_port, node_port = free_ports(3)
        self.url = f"amqps://{NAME}@{HOST}:{self.port}"
        self.password, self.password_file = secrets.token_hex(12), folder / "password"
        self.password_file.write_text(self.password)
        files = {"folder": folder, "certificate": certificate, "key": key}
        common = _SETTINGS.format(host=HOST, port=self.port, **files)
        (folder / "rabbitmq.conf").write_text(common + settings)
        (folder / "definitions.json").write_text(json.dumps(self._definitions(queues)))
        (folder / "plugins").write_text(f"[{plugins}].")
        environment = {
            "PATH": f"{installed / 'bin'}:{os.defpath}",
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": HOST,
            "ERL_EPMD_PORT": str(self._names_port),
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
        super().__init__("broker", [installed / SCRIPT], folder, environment)
        # Left to itself, Erlang would start this name server as a daemon that outlives us.
        self._names = Program("epmd", [installed / "bin/epmd"], folder, environment)

    def _definitions(self, queues: Mapping[str, Mapping[str, object]]) -> dict[str, object]:
        rights = dict.fromkeys(("configure", "read", "write"), ".*")
        durable = {"vhost": "/", "durable": True, "auto_delete": False}
        return {
            "vhosts": [{"name": "/"}],
            "users": [{"name": NAME, "password": self.password, "tags": []}],
            "permissions": [{"user": NAME, "vhost": "/", **rights}],
            "queues": [{"name": name, "arguments": queues[name], **durable} for name in queues],
        }

    def __enter__(self) -> Self:
        try:
            self._names.start()
            self._names.wait_until(lambda: listens(self._names_port))
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._names.kill()

    def start(self) -> None:
        """It takes some seconds."""
        super().start()
        self.wait_until(lambda: listens(self.port))
