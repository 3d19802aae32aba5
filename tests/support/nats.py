"""Real nats-server processes on loopback, run from the configuration that we ship."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import trustme

from tests.support.ports import free_ports
from tests.support.sites import wait_for

SHIPPED = Path(__file__).parents[2] / "deploy/nats/nats.conf"


def nats_server():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    program = shutil.which("nats-server", path=path)
    shown = program and subprocess.run([program, "--version"], capture_output=True, text=True)
    if not shown or tuple(map(int, re.findall(r"\d+", shown.stdout)[:3])) < (2, 10, 27):
        pytest.skip("needs nats-server 2.10.27 or later: run .ci/fetch-nats-server .venv/bin")
    return program


def own_address():
    return (
        f"127.{secrets.randbelow(200) + 20}.{secrets.randbelow(250)}.{secrets.randbelow(250) + 1}"
    )


class Node:
    def __init__(self, folder, name, address, monitor_port, configuration, environment):
        self.name = name
        self.address = address
        self._monitor = f"{address[0]}:{monitor_port}"
        self._command = [nats_server(), "-c", configuration, "-m", str(monitor_port)]
        self._environment = environment
        self._log = folder / f"{name}.log"
        self.process = None

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, env=self._environment, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def state(self):
        """Return what this node knows of JetStream, or None if it does not answer."""
        assert self.process.poll() is None, self._log.read_text()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://{self._monitor}/jsz?streams=1&config=1"
        with suppress(OSError), opener.open(url, timeout=5) as answer:
            return json.load(answer)
        return None

    def streams(self):
        accounts = (self.state() or {}).get("account_details", [])
        return {one["name"]: one for each in accounts for one in each.get("stream_detail", [])}

    def followers(self):
        """Return how many nodes take this one for the leader of the whole cluster."""
        return len((self.state() or {}).get("meta_cluster", {}).get("replicas") or [])

    def leads(self):
        return self.streams().get("RTRS", {}).get("cluster", {}).get("leader") == self.name


class Nats:
    """Three nodes, or one that is the shipped file without its `cluster` block."""

    def __init__(self, folder, count=3, extra=""):
        folder.mkdir(exist_ok=True)
        host, authority = own_address(), trustme.CA()
        self.ca_file, self.password_file = folder / "ca.pem", folder / "password"
        authority.cert_pem.write_to_path(self.ca_file)
        identity = authority.issue_cert(host, "127.0.0.1")
        identity.private_key_and_cert_chain_pem.write_to_path(folder / "node.pem")
        self.password_file.write_text(password := f"p{secrets.token_hex(12)}")
        configuration = SHIPPED
        if count == 1:
            configuration = folder / "alone.conf"
            configuration.write_text(SHIPPED.read_text().partition("\ncluster {")[0] + extra)
        ports = free_ports(9, host)
        shared = {f"NATS_ROUTE_{n + 1}": f"nats://{host}:{ports[3 + n]}" for n in range(3)} | {
            "NATS_CERTIFICATE": folder / "node.pem",
            "NATS_KEY": folder / "node.pem",
            "NATS_CA": self.ca_file,
            "NATS_PASSWORD": password,
        }
        self.nodes = []
        for n in range(count):
            own = {
                "NATS_NAME": f"nats{n + 1}",
                "NATS_LISTEN": f"{host}:{ports[n]}",
                "NATS_ROUTE_LISTEN": f"{host}:{ports[3 + n]}",
                "NATS_STORE": folder / f"nats{n + 1}",
            }
            quoted = {key: f'"{value}"' for key, value in (shared | own).items()}
            self.nodes.append(
                Node(
                    folder, own["NATS_NAME"], (host, ports[n]), ports[6 + n], configuration, quoted
                )
            )

    def __enter__(self):
        try:
            self.start()
            wait_for(self._has_formed, "the NATS nodes to meet", 60)
        except BaseException:
            self.kill()
            raise
        return self

    def _has_formed(self):
        """New nodes can leave one out. This is the cure that docs/operating/cluster.md gives."""
        give_up_at = time.monotonic() + 6
        while max(node.followers() for node in self.nodes) < len(self.nodes) - 1:
            if time.monotonic() > give_up_at:
                self.kill()
                self.start()
                return False
            time.sleep(0.1)
        return True

    def __exit__(self, *_):
        self.kill()

    def start(self):
        for node in self.nodes:
            node.start()
        wait_for(lambda: all(node.state() for node in self.nodes), "NATS to start")

    def kill(self):
        for node in self.nodes:
            node.kill()

    def settings(self, addresses=None):
        addresses = addresses or [node.address for node in self.nodes]
        return [
            "cluster.servers=" + ",".join(f"tls://{host}:{port}" for host, port in addresses),
            f"cluster.ca={self.ca_file}",
            "cluster.user=rtrs",
            f"cluster.password_file={self.password_file}",
            "cluster.stream_bytes=67108864",
        ]

    def leader(self):
        return wait_for(lambda: next(filter(Node.leads, self.nodes), None), "the stream's leader")
