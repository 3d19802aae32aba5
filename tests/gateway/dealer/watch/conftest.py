import asyncio
import csv
from contextlib import AsyncExitStack
from datetime import datetime

import pytest

from gateway.dealer import Login
from gateway.dealer.sender import open_sender
from gateway.dealer.watch.ledger import open_ledger
from gateway.dealer.watch.watcher import Settings, Watcher
from tests.gateway.dealer.watch.samples import append


class Watch:
    """A watcher on a real spool, with no link, and with clocks that the test moves."""

    def __init__(self, root, runner):
        self.folder, self.rejects = root / "in", root / "in/rejects"
        self.folder.mkdir()
        self.said, self.now, self.eastern = [], 0.0, datetime(2026, 3, 2, 9, 30)
        self._root, self._runner, self._stack = root, runner, AsyncExitStack()

    def start(self, user="1563", **settings):
        self.stop()
        login = Login("127.0.0.1", 1, user, "secret")
        opening = open_sender(login, self._root / "spool", clock=lambda: self.eastern)
        self.sender = self._runner.run(self._stack.enter_async_context(opening))
        self.ledger = self._stack.enter_context(open_ledger(self.sender.folder, self.said.append))
        settings = Settings(self.folder, self.rejects, **settings)
        self.watcher = Watcher(
            settings, self.sender, self.ledger, self.said.append, lambda: self.eastern
        )

    def stop(self):
        self._runner.run(self._stack.aclose())

    def wait(self, seconds=2):
        for step in (0, seconds):
            self.now += step
            self._runner.run(self.watcher.look(self.now))

    def write(self, name, content):
        (self.folder / name).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        self.wait()

    def append(self, name, content):
        append(self.folder / name, content)
        self.wait()

    def reports(self):
        return [entry.report for entry in self.sender.spool.untold(but_for=())]

    def spooled(self):
        """Each report's X-REF, with its record type if it is no Instruct."""
        names = (f"{one.shown_xref} {one.message.record_type}" for one in self.reports())
        return [name.removesuffix(" INST") for name in names]

    def prices(self):
        return [one.message.price for one in self.reports()]

    def aside(self):
        files = self.rejects.iterdir() if self.rejects.exists() else ()
        order = [item.file for item in self.watcher.aside.queue.values()]
        return sorted(files, key=lambda one: order.index(str(one).removesuffix(".reason.txt")))

    def rows_aside(self):
        texts = (one.read_text("utf-8-sig") for one in self.aside())
        return [row for text in texts for row in csv.DictReader(text.splitlines())]

    def told(self, words):
        return sum(words in text for text in self.said)


@pytest.fixture
def watch(tmp_path):
    with asyncio.Runner() as runner:
        watch = Watch(tmp_path, runner)
        watch.start()
        yield watch
        watch.stop()
