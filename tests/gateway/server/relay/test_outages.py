"""Relays through a weekend, and through a failover."""

import socket
from collections import Counter
from contextlib import closing, suppress
from datetime import datetime
from math import inf

import pytest

from feedhandler.transport.web_client import WebClient
from gateway.server.relay.playback import Playback, PlaybackOptions
from gateway.server.relay.recording import read_recording
from gateway.store.database import open_for_reading
from protocol.business_days import EASTERN
from tests.gateway.server.relay.samples import (
    OPEN,
    content,
    following,
    get_file,
    get_next,
    in_thread,
    report,
    trade,
)
from tests.support.clients import queue_client, sequences, subscriber
from tests.support.proxy import Proxy
from tests.support.sites import copy_site, wait_for


class Host:
    """A relay's clock, and its resolver, which it calls for each login and each web request."""

    def __init__(self, moment):
        self.moment = moment
        self.calls = Counter()

    def seconds(self):
        return datetime.fromisoformat(self.moment).replace(tzinfo=EASTERN).timestamp()

    async def resolve(self, _, port):
        self.calls[port] += 1
        return ["127.0.0.1"]


def test_a_chain_is_logged_in_and_owed_no_file_when_monday_opens(
    serve, model_site, tmp_path, monkeypatch
):
    asked, download = [], WebClient.download

    def noting(web, kind, day, *rest):
        asked.append(day.isoformat())
        return download(web, kind, day, *rest)

    monkeypatch.setattr(WebClient, "download", noting)
    gateway = serve("web.request_interval_seconds=0", clock="2026-03-06T09:30:00")
    dealer, host = queue_client(gateway), Host("2026-03-06T22:00:00")
    report(dealer, 6, range(3))
    wait_for(lambda: len(get_next(gateway)) == 4, "Friday's trades")
    gateway.move_clock(host.moment)

    def relay_of(upstream, name):
        site = copy_site(model_site, tmp_path / name)
        return following(site, upstream.ports, host_seconds=host.seconds, resolver=host.resolve)

    with relay_of(gateway, "middle") as middle, relay_of(middle, "last") as last:
        wait_for(lambda: get_next(last) == get_next(gateway), "Friday")
        feeds = gateway.ports["feed"], middle.ports["feed"]
        # "After receiving the close message client applications should disconnect".
        evening = host.calls.copy()
        wait_for(lambda: all(host.calls[one] > evening[one] + 1 for one in feeds), "slow logins")

        gateway.move_clock("2026-03-09T05:55:00")
        host.moment = "2026-03-09T05:55:00"
        mirrors = middle.mode.mirror, last.mode.mirror
        wait_for(lambda: all(len(one.without_file) == 2 for one in mirrors), "the weekend's files")
        wait_for(
            lambda: len(list(tmp_path.glob("*/data/upstream/2*/*checksum"))) == 2, "Friday's file"
        )
        for relay in (middle, last):
            wait_for(lambda: relay.metric("rtrs_relay_upstream_connected"), "a login")  # noqa: B023
        watcher, before = subscriber(last), host.calls.copy()
        asked.clear()
        host.moment = "2026-03-09T06:00:00"
        gateway.move_clock(host.moment)
        assert watcher.line() == OPEN
        report(dealer, 9, range(3, 6))
        assert sequences(watcher.lines(3)) == [1, 2, 3]
        assert [host.calls[one] - before[one] for one in feeds] == [0, 0]
        assert set(asked) == {"2026-03-09"}  # whose 404 shows that no day was missed


class Cutter(Proxy):
    """Ends each connection some 40 kB into the answers, which is inside a snapshot."""

    def _copy(self, source, sink, answers):
        left = 40_000 if answers else inf
        with suppress(OSError):
            while left and (data := source.recv(min(left, 4096))):
                sink.sendall(data)
                left -= len(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


@pytest.mark.process
def test_cut_snapshots_and_a_move_to_another_site_leave_each_line_once(model_site, tmp_path):
    day = [OPEN, *(trade(n, "093000") for n in range(1, 1500)), "1=C,2=1500,3=210000"]
    (tmp_path / "day.log").write_text(content(day))
    recording = read_recording(tmp_path / "day.log")
    logins, stored_at_the_move = [], []

    def data_centre(name, host, ports=None):
        site = copy_site(model_site, tmp_path / name)
        mode = Playback(site, recording, PlaybackOptions(first_day=recording.day, speed=inf))
        return in_thread(site, mode, ports, [f"listen.host={host}"])

    async def resolve(_, port):
        if port == cutter.port:
            logins.append(port)
            if len(logins) == 4:
                with closing(open_for_reading(site.store_file)) as store:
                    stored_at_the_move.extend(store.execute("SELECT line FROM feed_log"))
        return ["127.0.0.1" if len(logins) < 4 else "127.0.0.2"]

    site = copy_site(model_site, tmp_path / "relay")
    with (
        data_centre("first", "127.0.0.1") as first,
        closing(Cutter(("127.0.0.1", first.ports["feed"]))) as cutter,
    ):
        wait_for(lambda: get_file(first, recording.day)[0] == 200, "the day to be played")
        ports = first.ports | {"feed": cutter.port}
        with (
            data_centre("second", "127.0.0.2", ports),
            following(site, ports, resolver=resolve) as relay,
        ):
            wait_for(lambda: get_file(relay, recording.day)[0] == 200, "the relay")
            with closing(open_for_reading(site.store_file)) as store:
                lines = [line.decode() for (line,) in store.execute("SELECT line FROM feed_log")]
    assert "".join(lines) == content(day)
    assert 1 < len(stored_at_the_move) < len(day)
