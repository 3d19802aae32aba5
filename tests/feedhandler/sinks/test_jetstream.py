"""`publish` against a real NATS server."""

import asyncio
import json
import signal
import ssl
from contextlib import closing

import nats
import pytest

from feedhandler.sinks.jetstream import JetStreamSink
from feedhandler.sinks.sink import Credentials, Overtaken
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import TUESDAY, command, line, prices, replay
from tests.support.nats import Nats
from tests.support.sites import wait_for

pytestmark = pytest.mark.process

TRADES = 300


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Nats(tmp_path_factory.mktemp("nats"), count=1) as started:
        yield started


class Stream:
    def __init__(self, server, name, path):
        self.server, self.name, self.path = server, name, path
        self.url = "nats://rtrs@{}:{}".format(*server.nodes[0].address)
        self.flags = ["--to", self.url, "--table", name, "--ca", server.ca_file]
        self.flags += ["--password-file", server.password_file]

    def publish(self, *flags, path=None):
        return command("publish", path or self.path, "--once", *self.flags, *flags)

    def ask(self, question):
        async def ask():
            client = await nats.connect(
                self.url.replace("rtrs@", ""),
                user="rtrs",
                password=self.server.password_file.read_text(),
                tls=ssl.create_default_context(cafile=self.server.ca_file),
            )
            try:
                return await question(client.jetstream())
            finally:
                await client.close()

        return asyncio.run(ask())

    def create(self, **settings):
        settings = {"name": self.name, "subjects": [f"rtrs.{self.name}.*"]} | settings
        self.ask(lambda jetstream: jetstream.add_stream(**settings))

    def count(self):
        return self.server.nodes[0].streams().get(self.name, {}).get("state", {}).get("last_seq", 0)

    def read(self):
        numbers = range(1, self.count() + 1)
        found = self.ask(lambda js: asyncio.gather(*(js.get_msg(self.name, n) for n in numbers)))
        return [(each.subject.rpartition(".")[2], json.loads(each.data)) for each in found]


@pytest.fixture
def stream(server, store, request):
    return Stream(server, request.node.name, store.path)


def test_a_snapshot_the_changes_and_a_resync_from_another_store(stream, store, load, tmp_path):
    load(replay(line(1, 2), line(2, 1), line(3, 3), line(4, 3, "C")))
    assert stream.publish().exit_code == 0
    load(replay(line(1, 1, "C", day=TUESDAY)))
    assert stream.publish().exit_code == stream.publish().exit_code == 0
    with FeedStore(tmp_path / "other.db") as other:
        result = stream.publish(path=other.path)
        assert result.exit_code == 1 and "add --resync" in result.stderr
        assert stream.publish("--resync", path=other.path).exit_code == 0
        ours, theirs = store.store_id(), other.store_id()
    messages = stream.read()
    assert [
        (kind, x["store_id"], x["cursor"], x.get("control_number")) for kind, x in messages
    ] == [
        ("begin", ours, 4, None),
        ("snapshot", ours, 4, "0000000000000001"),
        ("snapshot", ours, 4, "0000000000000002"),
        ("end", ours, 4, None),
        ("change", ours, 5, "0000000000000001"),
        ("begin", theirs, 0, None),
        ("end", theirs, 0, None),
    ]
    assert messages[4][1] == json.loads(command("changes", store.path, "--after", 4).stdout)


def test_a_stream_that_is_not_ours_is_untouched(stream):
    stream.create(subjects=["rtrs.orders.>"])
    for flags in ([], ["--resync"]):
        result = stream.publish(*flags)
        assert result.exit_code == 1 and "choose another --table" in result.stderr
    assert stream.count() == 0


def test_the_position_is_in_the_header_that_release_0_2_0_used(stream, load):
    load(replay(line(1, 1), line(2, 2)))
    assert stream.publish().exit_code == 0
    last = stream.ask(lambda jetstream: jetstream.get_msg(stream.name, stream.count()))
    assert json.loads(last.headers["Rtrs-Position"])["cursor"] == 2


def test_a_stray_message_hides_the_position(stream):
    stream.publish()
    stream.ask(lambda jetstream: jetstream.publish(f"rtrs.{stream.name}.change", b"{}"))
    result = stream.publish()
    assert result.exit_code == 1 and "position is unknown" in result.stderr


def test_a_message_that_does_not_fit_names_its_trade(stream, load):
    stream.create(max_msg_size=500)
    load(replay(line(1, 7)))
    result = stream.publish()
    assert result.exit_code == 1 and "Trade 0000000000000007 does not fit" in result.stderr


def test_a_refused_login_or_certificate_is_named(stream, store, saved, monkeypatch):
    result = stream.publish("--password-file", saved(b"hunter2"))
    assert result.exit_code == 1 and "Authorization Violation" in result.stderr
    assert "hunter2" not in result.output
    monkeypatch.setenv("NATS_PASSWORD", stream.server.password_file.read_text())
    result = command("publish", store.path, "--once", *stream.flags[:4])
    assert result.exit_code == 1 and "certificate verify failed" in result.stderr
    assert command("publish", store.path, "--once", *stream.flags[:6]).exit_code == 0


def test_the_fence_holds_with_no_duplicate_window(stream, server, store, load):
    stream.create(duplicate_window=0.1)
    stream.publish()
    files = Credentials(server.password_file, server.ca_file)
    with closing(JetStreamSink(stream.url, stream.name, files)) as slow:
        at = slow.position(False)
        load(replay(line(1, 1), line(2, 2)))
        stream.publish()
        with pytest.raises(Overtaken):
            slow.apply([(change, at) for change in store.changes()])
    assert stream.count() == 4


def test_exactly_once_through_kills_of_both_ends(stream, server, store, load, spawn):
    load(replay(*(line(n, n) for n in range(1, TRADES + 1))))
    stood = prices(store)
    first = spawn(*stream.flags)
    wait_for(lambda: stream.count() > 1, "the snapshot to start")
    first.kill()
    later = (line(n, n + 50, "MC"[n % 2], price=90, day=TUESDAY) for n in range(1, TRADES + 1))
    load(replay(*later))
    sent = stream.count()
    both = [spawn(*stream.flags) for _ in range(2)]
    wait_for(lambda: stream.count() > sent + 1, "the snapshot to go on")
    server.kill()
    result = stream.publish()
    assert result.exit_code == 1 and "Cannot publish to" in result.stderr
    server.start()
    wait_for(lambda: stream.count() >= 2 * TRADES + 2, "the stream to be current", 60)
    for process in both:
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    messages = stream.read()
    kinds = ["begin", *["snapshot"] * TRADES, "end", *["change"] * TRADES]
    assert [kind for kind, _ in messages] == kinds
    snapshot = [each for kind, each in messages if kind == "snapshot"]
    assert {int(each["control_number"]): int(float(each["price"])) for each in snapshot} == stood
    cursors = [each["cursor"] for kind, each in messages if kind == "change"]
    assert cursors == list(range(TRADES + 1, 2 * TRADES + 1))
    assert "Traceback" not in spawn.log.read_text()
