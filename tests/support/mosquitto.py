"""A real Mosquitto on loopback, with a site's certificate."""

import getpass
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.support.ports import free_port
from tests.support.sites import wait_for

SHIPPED = Path(__file__).parents[2] / "deploy/mosquitto"
GATEWAY_PASSWORD = "bridge-s3cret"
MISSING = "needs the Mosquitto broker: apt-get install mosquitto"


def find_program(name="mosquitto"):
    return shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))


class Mosquitto:
    """`tests.support.clients.QueueClient` takes it in place of a gateway."""

    host = "127.0.0.1"

    def __init__(self, folder, site, configuration):
        """`configuration` is all but the listener, which comes first."""
        if not find_program():
            pytest.skip(MISSING)
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.ca_file = site.ca_file
        self.tls = ssl.create_default_context(cafile=site.ca_file)
        self.sockets = []
        self.process = None
        self.port = free_port(self.host)
        self.ports = {"queue": self.port}
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.port} {self.host}\n"
            f"certfile {site.certs}/server.pem\nkeyfile {site.certs}/server.key\n{configuration}"
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        while self.sockets:
            self.sockets.pop().close()

    def start(self):
        log = self.folder / "mosquitto.log"
        with log.open("ab") as output:
            command = [find_program(), "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stderr=output)

        def listens():
            assert self.process.poll() is None, log.read_text()
            with socket.socket() as attempt:
                return attempt.connect_ex((self.host, self.port)) == 0

        try:
            wait_for(listens, "Mosquitto to listen")
        except BaseException:
            self.kill()
            raise
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()


class ShippedMosquitto(Mosquitto):
    """Run from the files that we ship, with only their paths and the address changed."""

    def __init__(self, folder, site, passwords, extra=""):
        text = (SHIPPED / "mosquitto.conf").read_text()
        text = re.sub(r"(?m)^(listener|certfile|keyfile) .*\n", "", text)
        text = re.sub("/etc/mosquitto/rtrs/|/var/lib/mosquitto/", f"{folder}/", text)
        super().__init__(folder, site, text + extra)
        self.access_list = Path(shutil.copy(SHIPPED / "acl", folder))
        self.password_file = folder / "gateway-password"
        self.password_file.write_text(f"{GATEWAY_PASSWORD}\n")
        users = passwords | {"rtrs-gateway": GATEWAY_PASSWORD}
        (folder / "passwords").write_text("".join(f"{n}:{p}\n" for n, p in users.items()))
        subprocess.run([find_program("mosquitto_passwd"), "-U", folder / "passwords"], check=True)

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def forget(self):
        """Once it is killed: as if it had died before its first save."""
        (self.folder / "mosquitto.db").unlink(missing_ok=True)

    def settings(self, *accounts):
        return [
            f"bridge.host={self.host}",
            f"bridge.port={self.port}",
            f"bridge.accounts={','.join(accounts)}",
            f"bridge.ca={self.ca_file}",
            f"bridge.password_file={self.password_file}",
        ]
