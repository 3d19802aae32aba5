"""A real PostgreSQL server of our own, on loopback and on a socket in its folder."""

import os
import secrets
import shutil
import signal
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
import pytest
import trustme

from tests.support.ports import free_ports
from tests.support.sites import wait_for


class Postgresql:
    """`vendor` needs no password on the socket. Over TCP it needs `password`, and TLS."""

    def __init__(self):
        initdb = shutil.which("initdb") or max(
            Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
        )
        if initdb is None:
            pytest.skip("PostgreSQL's server is not installed: apt-get install postgresql")
        self._programs = Path(initdb).parent
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        (self.port,) = free_ports(1, "127.0.0.1")
        self.password = secrets.token_hex(12)

    def __enter__(self):
        # Not under pytest's folder, which another user cannot enter.
        self.folder = Path(tempfile.mkdtemp())
        self.ca_file, key, authority = self.folder / "ca.pem", self.folder / "key", trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(key)
        key.chmod(0o600)
        if self._user:
            shutil.chown(self.folder, self._user)
            shutil.chown(key, self._user)
        self._run(
            "initdb", "--username=vendor", "-Atrust", "--no-sync", "--no-locale", "-EUTF8"
        ).wait()
        (self.folder / "data/pg_hba.conf").write_text(
            "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n"
        )
        self.start()
        self.ask(f"ALTER USER vendor PASSWORD '{self.password}'")
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGQUIT)  # at once, but it frees its shared memory
        self._process.wait()
        shutil.rmtree(self.folder)

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self.folder / "data", *arguments]
        with (self.folder / "log").open("ab") as log:
            return psutil.Popen(command, user=self._user, cwd=self.folder, stdout=log, stderr=log)

    def start(self):
        def answers():
            assert self._process.poll() is None, (self.folder / "log").read_text()
            with suppress(psycopg.OperationalError):
                return self.ask("SELECT 1")

        tls = [f"--ssl_{name}_file={self.folder}/key" for name in ("cert", "key")]
        address = ["-h", "127.0.0.1", "-p", str(self.port), "-k", self.folder]
        self._process = self._run("postgres", *address, "--ssl=on", *tls)
        wait_for(answers, "PostgreSQL to start", 60)

    def kill(self):
        self._process.suspend()  # so that it starts no other child
        children = self._process.children()
        for process in (*children, self._process):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

        def has_ended(child):
            with suppress(psutil.NoSuchProcess):
                return child.status() == psutil.STATUS_ZOMBIE
            return True

        wait_for(lambda: all(map(has_ended, children)), "PostgreSQL to end")

    def url(self, database="postgres"):
        return f"postgresql://vendor@/{database}?host={self.folder}&port={self.port}"

    def ask(self, query):
        with psycopg.connect(self.url(), autocommit=True) as database:
            cursor = database.execute(query)
            return cursor.fetchall() if cursor.description else None
