"""Nothing leaves before its fsync, as `strace` sees both processes of a real `serve`.

The sockets carry TLS. So each client notes where in its stream each record began, and the trace
shows which call wrote that byte.
"""

import os
import re
import shutil
import ssl
from collections import defaultdict
from contextlib import suppress
from itertools import count
from math import inf
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from feedhandler.support.wal import beside
from gateway.store.batch_log import LOG
from protocol import mqtt
from tests.support.clients import queue_client, subscriber
from tests.support.rig import mt515
from tests.support.sites import SECURITY, GatewayProcess, copy_site, wait_for

pytestmark = [
    pytest.mark.process,
    pytest.mark.skipif(not shutil.which("strace"), reason="needs strace"),
]

WRITES = ("write", "writev", "pwrite64", "sendto", "sendmsg")
SYNCS = ("fsync", "fdatasync")
STRACE = (
    *("strace", "--daemonize", "--follow-forks", "--seccomp-bpf", "-yy", "-s", "1000000"),
    f"--trace={','.join((*WRITES, *SYNCS, 'lseek', 'ftruncate'))}",
    "--inject=fdatasync:delay_enter=5ms",  # so that whatever does not wait for it overtakes it
)
LOG_FILE, STORE_FILE = f"/gateway.db{LOG}", "/gateway.db"


class Call(NamedTuple):
    name: str
    file: str
    arguments: str
    result: int
    began: int  # lines of the trace
    returned: int


def read_calls(trace):
    unfinished = {}
    for number, line in enumerate(trace.splitlines()):
        thread, text = line.split(maxsplit=1)
        began = number
        if text.endswith("<unfinished ...>"):
            unfinished[thread] = number, text.removesuffix(" <unfinished ...>")
            continue
        if text.startswith("<..."):
            began, start = unfinished.pop(thread)
            text = start + text.partition("resumed>")[2]
        if found := re.fullmatch(r"(\w+)\(\d+<(.*?)>(|, .*)\) += (\d+)( \(DELAYED\))?", text):
            yield Call(*found.groups()[:3], int(found[4]), began, number)


class CountingTls:
    """A client's TLS socket that reads a record at a time, and keeps each with its offset."""

    def __init__(self, context, plain, server_hostname):
        self.port, self.records, self.close = plain.getsockname()[1], [], plain.close
        self._plain, self._offset = plain, 0
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, False, server_hostname)
        while True:
            with suppress(ssl.SSLWantReadError):
                self._tls.do_handshake()
                return
            plain.sendall(self._outgoing.read())
            self._read_record()

    def _read(self, size):
        data = b""
        while len(data) < size:
            more = self._plain.recv(size - len(data))
            assert more, "the gateway hung up"
            data += more
        self._offset += self._incoming.write(data)
        return data

    def _read_record(self):
        self._read(int.from_bytes(self._read(5)[3:]))

    def sendall(self, data):
        self._tls.write(data)
        self._plain.sendall(self._outgoing.read())

    def recv(self, size):
        while True:
            offset = self._offset
            self._read_record()
            with suppress(ssl.SSLWantReadError):
                self.records.append((offset, self._tls.read(size)))
                return self.records[-1][1]

    def offset_of(self, data):
        return next(offset for offset, record in self.records if data in record)


class Traced(NamedTuple):
    calls: list[Call]
    # By a report's X-REF and what was sent: the client's port, and the offset in its stream.
    sent: dict[tuple[str, str], tuple[int, int]]


def trade_under_strace(site, passes, **options):
    """Send reports, a few at a time, until the batch log has been begun so many times."""
    trace, gateway, sent = site.folder.with_suffix(".trace"), GatewayProcess(site), {}
    gateway.runner = [*STRACE, f"--output={trace}"]
    context = gateway.tls
    gateway.tls = SimpleNamespace(wrap_socket=lambda *a, **k: CountingTls(context, *a, **k))
    gateway.start(**options)
    try:
        dealer, feed = queue_client(gateway, subscribe=1), subscriber(gateway)
        numbers, markers = count(1), set()
        while len(markers) < passes:
            some = [next(numbers) for _ in range(1 + len(sent) % 4)]
            assert some[0] < 2000, "the batch log is never begun again"
            xrefs = [f"TRACED{number:05}" for number in some]
            dealer.put(*(mt515(xref=xref, cusip=SECURITY.cusip) for xref in xrefs))
            replies, lines = dealer.take(len(some)), feed.lines(len(some))
            for number, xref, reply, line in zip(some, xrefs, replies, lines, strict=True):
                assert xref.encode() in reply and line.startswith(f"1=T,2={number},")
                for what, client, data in (
                    ("PUBACK", dealer.socket, mqtt.encode(mqtt.PubAck(number))),
                    ("MT509", dealer.socket, xref.encode()),
                    ("line", feed.socket, line.encode()),
                ):
                    sent[xref, what] = client.port, client.offset_of(data)
            with beside(site.store_file, LOG).open("rb") as log:
                markers.add(log.read(8))
        gateway.close_sockets()
        assert (gateway.stop(), gateway.faults()) == (0, [])
    finally:
        gateway.__exit__()
    ended = re.compile(rf"^{gateway.process.pid} +\+\+\+ exited", re.MULTILINE)
    wait_for(lambda: ended.search(trace.read_text()), "the end of the trace")
    return Traced(list(read_calls(trace.read_text())), sent)


def when_synced(calls, file):
    """Return, for each X-REF, when a sync that began after its first write to the file returned."""
    written, synced = {}, defaultdict(lambda: inf)
    for call in calls:
        if call.file.endswith(file) and call.name in WRITES:
            for xref in re.findall(r"TRACED\d{5}", call.arguments):
                written.setdefault(xref, call.returned)
        elif call.file.endswith(file) and call.name in SYNCS:
            for xref, at in written.items():
                if at < call.began:
                    synced.setdefault(xref, call.returned)
    return synced


def sent_early(traced):
    synced, writes = when_synced(traced.calls, LOG_FILE), defaultdict(list)
    for call in traced.calls:
        if call.name in WRITES and (peer := re.fullmatch(r"TCP.*:(\d+)\]", call.file)):
            so_far = writes[int(peer[1])]
            so_far.append((call.result + (so_far[-1][0] if so_far else 0), call.began))
    return [
        (xref, what)
        for (xref, what), (port, offset) in traced.sent.items()
        if next(began for end, began in writes[port] if end > offset) < synced[xref]
    ]


def given_up_early(calls):
    """For each time that the log gave its records up, list those not synced in the store's file."""
    synced, logged, found = when_synced(calls, STORE_FILE), set(), []
    for call in calls:
        if call.file.endswith(LOG_FILE):
            to_start = {"lseek": ", 0, SEEK_SET", "pwrite64": ", 0", "ftruncate": ", 0"}
            if logged and call.name in to_start and call.arguments.endswith(to_start[call.name]):
                found.append([xref for xref in logged if synced[xref] > call.began])
                logged = set()
            logged.update(re.findall(r"TRACED\d{5}", call.arguments))
    return found


@pytest.fixture(scope="module")
def traced(model_site, tmp_path_factory):
    return trade_under_strace(copy_site(model_site, tmp_path_factory.mktemp("traced") / "site"), 2)


def test_no_acknowledgement_reply_or_line_is_written_before_its_sync_has_returned(traced):
    assert len(traced.sent) > 9
    assert sent_early(traced) == []


def test_the_log_is_begun_again_only_once_the_stores_own_file_is_synced(traced):
    early = given_up_early(traced.calls)
    assert len(early) >= 2 and not any(early)  # the last is the stop


def test_a_trace_that_lacks_the_syncs_of_the_stores_file_fails(traced):
    calls = [c for c in traced.calls if not (c.name in SYNCS and c.file.endswith(STORE_FILE))]
    early = given_up_early(calls)
    assert early and all(early)


def test_a_gateway_that_does_not_sync_fails(new_site, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os.fdatasync = lambda _: None")
    path = os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH"))))
    traced = trade_under_strace(new_site, 1, env=os.environ | {"PYTHONPATH": path})
    assert [what for _, what in sent_early(traced)] == ["PUBACK", "MT509", "line"]
