"""A real site, and a real gateway process serving it."""

import base64
import json
import resource
import shutil
import signal
import ssl
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import closing, contextmanager
from datetime import date, datetime
from decimal import Decimal

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from feedhandler.support.wal import beside
from gateway.base.instants import instant_of
from gateway.core.inputs import AddAccount
from gateway.core.reference import Call, Dealer, Role, Security
from gateway.net.accounts import new_account
from gateway.server.admin import MoveClock
from gateway.server.commands import RunningGateway, commands_for, import_records
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.batch_log import HEAD
from tests.support.forking import Forked
from tests.support.ports import free_port
from tests.support.reports import PASSWORD

MONDAY = "2026-03-02T09:30:00"
FREE_PORTS = ("--set", "feed.port=0", "--set", "queue.port=0", "--set", "web.port=0")

ACCOUNTS = {
    "1563": (Role.PARTICIPANT, PASSWORD),
    "1511": (Role.PARTICIPANT, "s3cret-1511"),
    "SB01": (Role.BUREAU, "s3cret-sb01"),
    "vendor": (Role.SUBSCRIBER, "v3ndor,secret"),
    "other": (Role.SUBSCRIBER, "0ther-secret"),
    "operator": (Role.OPERATOR, "0perator-secret"),
}
DEALERS = [
    Dealer("ABCD", "1563", submitters=("1563", "SB01")),
    Dealer("WXYZ", "1511", submitters=("1511",)),
]
# The bond of the subscription specification's examples, with a call that we made up.
SECURITY = Security(
    "93974DUH9",
    "WASHINGTON ST REF-SER R-2016B",
    dated_date=date(2016, 2, 16),
    coupon=Decimal(5),
    maturity_date=date(2029, 7, 1),
    calls=(Call(date(2028, 1, 1), Decimal(100)),),
)


def make_site(folder, accounts=ACCOUNTS, records=(SECURITY, *DEALERS), hosts=()):
    site = Site.create(folder, hosts)
    import_records(site, records)
    with commands_for(site) as run:
        for name, (role, password) in accounts.items():
            run(AddAccount(new_account(name, role, password)))
    return site


def copy_site(site, folder):
    shutil.copytree(site.folder, folder)
    return Site(folder)


def settled(path):
    """Return a SQLite file's path, once plain SQLite sees in it all that has been acknowledged."""
    if beside(path, HEAD).exists():
        database.open_for_reading(path).close()
    return path


def gateway_command(*arguments, **options):
    """Run `rtrs-gateway` to its end."""
    command = [sys.executable, "-m", "gateway", *map(str, arguments)]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **options)


def basic_login(user, password=None):
    token = base64.b64encode(f"{user}:{password or ACCOUNTS[user][1]}".encode()).decode()
    return {"Authorization": f"Basic {token}"}


def wait_for(condition, what, seconds=30):
    """Return the first true value of `condition()`."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, f"timed out waiting for {what}"
        time.sleep(min(0.01 + waited / 20, 0.1))  # asking takes processor time from what is awaited
    return value


def limit_file_size(pid, limit=resource.RLIM_INFINITY):
    """Let a running process and its children write no further into any file."""
    if not hasattr(psutil.Process, "rlimit"):
        pytest.skip("only Linux can limit the file size of a running process")
    process = psutil.Process(pid)
    for one in (process, *process.children()):
        one.rlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))


@contextmanager
def failing_disk(gateway):
    """The sequencer of a gateway in this process can write nothing."""
    limit_file_size(gateway.sequencer.child.pid, 0)
    try:
        yield
    finally:
        limit_file_size(gateway.sequencer.child.pid)


class GatewayProcess:
    """`rtrs-gateway serve` on free ports, which it keeps when it is started again.

    The simulated clock stands still unless `speed` says otherwise. `clock=None` is the real one.
    """

    forks = False  # whether a first start may be `Forked`. A restart is always a new interpreter

    def __init__(self, site, *settings, clock=MONDAY, speed=0, host="127.0.0.1"):
        self.site = site
        self.host = host
        self.ports = {name: free_port(host) for name in ("feed", "queue", "web")}
        self.tls = ssl.create_default_context(cafile=site.ca_file)
        self.log_file = site.folder.with_suffix(".log")
        self.process = None
        self.sockets = []  # of clients, to be closed with the gateway
        self._settings = [f"listen.host={host}", "feed.login_interval_seconds=0", *settings]
        self.runner = []  # a command that runs the gateway, and takes its place
        self.verb = "serve"
        self.arguments = ["--clock", clock, "--speed", str(speed)] if clock else []

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.close_sockets()

    def close_sockets(self):
        while self.sockets:
            self.sockets.pop().close()

    def launch(self, **popen_options):
        settings = [*(f"{name}.port={port}" for name, port in self.ports.items()), *self._settings]
        words = [self.verb, str(self.site.folder), *self.arguments]
        words += [word for setting in settings for word in ("--set", setting)]
        if self.forks and not (self.process or self.runner or popen_options):
            self.process = Forked(words, self.log_file)
            return
        command = [*self.runner, sys.executable, "-m", "gateway", *words]
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, stderr=log, **popen_options)

    def start(self, **popen_options):
        self.log_file.touch()
        before = len(self.events("serving"))
        self.launch(**popen_options)
        try:
            wait_for(
                lambda: len(self.events("serving")) > before or self.process.poll() is not None,
                "the gateway to start",
            )
            assert self.process.poll() is None, self.log_file.read_text()
        except BaseException:
            self.kill()
            raise
        serving = self.events("serving")[-1]
        self.ports = {name: serving[f"{name}_port"] for name in self.ports}
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(20)

    def events(self, name=None):
        lines = self.log_file.read_text().split("\n")[:-1]
        events = [json.loads(line) for line in lines if line.startswith("{")]
        return [event for event in events if name in (None, event["event"])]

    def move_clock(self, to):
        moment = datetime.fromisoformat(to)
        with closing(RunningGateway(self.site)) as admin:
            admin.ask(MoveClock(instant_of(moment.date(), moment.time())))

    def get(self, path, headers=None, seconds=20):
        """Return the status and text of a web request."""
        url = f"https://{self.host}:{self.ports['web']}{path}"
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=self.tls)
        )
        try:
            response = opener.open(
                urllib.request.Request(url, headers=headers or {}), timeout=seconds
            )
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def metric(self, name, **labels):
        """Return a sample's value from /metrics. One that is absent is 0."""
        status, text = self.get("/metrics", basic_login("operator"))
        assert status == 200, text
        families = text_string_to_metric_families(text)
        samples = (sample for family in families for sample in family.samples)
        return sum(one.value for one in samples if (one.name, one.labels) == (name, labels))

    def is_ready(self):
        try:
            return self.get("/readyz", seconds=1)[0] == 200
        except OSError:
            return False

    def refusals(self, reason):
        return self.metric("rtrs_refusals_total", reason=reason)

    def faults(self):
        """Return what the log holds beyond JSON lines of the levels info and warning."""
        lines = self.log_file.read_text().split("\n")[:-1]
        return [
            line
            for line in lines
            if not line.startswith("{") or json.loads(line)["level"] not in ("info", "warning")
        ]
