"""A short day, written out from the specification's layout, and ways to run a relay."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager

from feedhandler import BlockingFeed, Position
from feedhandler.transport.connection_settings import ConnectionSettings
from gateway.server.relay.upstream import Accepted, Upstream
from gateway.server.service import run_gateway
from protocol.feed.web import GET_FILE_PATH, GET_NEXT_PATHS
from tests.support.rig import mt515
from tests.support.sites import ACCOUNTS, SECURITY, GatewayProcess, wait_for

PASSWORD = ACCOUNTS["vendor"][1]
UNPACED = ("feed.login_interval_seconds=0", "web.request_interval_seconds=0")
OPEN = "1=O,2=0,3=060000"


def trade(sequence, at, control="2026030600000001", action="I", traded="20260306", day="20260306"):
    return (
        f"1=T,2={sequence},4={control},5=S,6={action},7=93974DUH9,8=WASHINGTON ST REF-SER R-2016B,"
        f"9=20160216,10=5.000,11=20290701,14={traded},15=092500,16=20260309,17=10000.00,"
        f"18=99.500,23={day},24={at},25=1.10"
    )


# Friday 6 March 2026. Message 2 cancels a trade of the day before, and 3 has an unknown tag.
FRIDAY = [
    OPEN,
    trade(1, "093000"),
    trade(2, "093001", "2026030500000001", "C", traded="20260305"),
    trade(3, "150000", "2026030600000002") + ",99=new",
    "1=C,2=4,3=210000",
]


def content(lines):
    return "".join(f"{line}\r\n" for line in lines)


def get_file(server, day, kind="RTRSReplay"):
    path = f"{GET_FILE_PATH}?filetype={kind}&dt={day}"
    return server.get(path, {"credentials": f"vendor,{PASSWORD}"})


def get_next(server):
    status, text = server.get(
        f"{GET_NEXT_PATHS[0]}?beginSequence=0", {"credentials": f"vendor,{PASSWORD}"}
    )
    if status != 200:
        return status
    return [record["Message"] for record in json.loads(text)["Subscription"]["Records"]]


class RelayProcess(GatewayProcess):
    """`rtrs-gateway relay` on free ports, which it keeps when it is started again."""

    def __init__(self, site, *arguments, settings=()):
        super().__init__(site, "web.request_interval_seconds=0", *settings)
        del self.ports["queue"]
        self.arguments = list(arguments)

    def launch(self):
        settings = [*(f"{name}.port={port}" for name, port in self.ports.items()), *self._settings]
        command = [sys.executable, "-m", "gateway", "relay", self.site.folder, *self.arguments]
        command += [word for setting in settings for word in ("--set", setting)]
        self.log_file.touch()
        self._starts = len(self.events("serving"))
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stderr=log, env=os.environ | {"RTRS_PASSWORD": PASSWORD}
            )

    def start(self):
        self.launch()
        try:
            wait_for(
                lambda: (
                    len(self.events("serving")) > self._starts or self.process.poll() is not None
                ),
                "the relay to start",
            )
            assert self.process.poll() is None, self.log_file.read_text()
        except BaseException:
            self.kill()
            raise
        self.ports = {name: self.events("serving")[-1][f"{name}_port"] for name in self.ports}
        return self


@contextmanager
def in_thread(site, mode, ports=None, settings=()):
    """Yield a `GatewayProcess`'s view of a gateway that runs on a thread."""
    view, started, ended = GatewayProcess(site), Future(), Future()
    ports = ports or {"feed": 0, "web": 0}
    settings = site.settings(
        [*UNPACED, *settings, *(f"{name}.port={port}" for name, port in ports.items())]
    )

    async def serve():
        async with run_gateway(site, settings, mode) as gateway:
            started.set_result((gateway, asyncio.get_running_loop()))
            await gateway.ended

    def run():
        try:
            ended.set_result(asyncio.run(serve()))
        except Exception as error:
            (ended if started.done() else started).set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    gateway, loop = started.result(30)
    view.ports, view.ended, view.mode = gateway.ports, ended, mode
    try:
        yield view
    finally:
        view.close_sockets()
        if not ended.done():
            loop.call_soon_threadsafe(gateway.end)
        ended.result(30)


def following(site, ports, *, accepted=None, host_seconds=time.time, settings=(), **options):
    """A relay on a thread. `options` replace its connection's."""
    usual = dict.fromkeys(("host", "web_host", "file_host"), "localhost") | {
        "port": ports["feed"],
        "web_port": ports["web"],
        "user": "vendor",
        "password": PASSWORD,
        "ca": site.ca_file,
        "retry_seconds": 0.02,
        "pace_seconds": 0,
    }
    connection = ConnectionSettings(**usual | options)
    mode = Upstream(connection, accepted or Accepted(), host_seconds)
    return in_thread(site, mode, settings=settings)


def report(dealer, day, numbers):
    """Have trades of this day of March 2026 acknowledged."""
    traded = f"202603{day:02}055500"
    terms = {"traded": traded, "cusip": SECURITY.cusip, "settles": "20260310"}
    dealer.put(*(mt515(xref=f"X{number}", **terms) for number in numbers))


def feed_from(server, day, **options):
    return BlockingFeed(
        "localhost",
        server.ports["feed"],
        web_port=server.ports["web"],
        user="vendor",
        password=PASSWORD,
        ca=server.site.ca_file,
        start=Position(day),
        retry_seconds=0.02,
        pace_seconds=0,
        **options,
    )
