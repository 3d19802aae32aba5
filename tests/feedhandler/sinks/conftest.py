import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.feedhandler.store.conftest import load, saved, store

__all__ = ["load", "saved", "store"]


@pytest.fixture(autouse=True)
def captured_logs(monkeypatch):
    monkeypatch.setattr(sys.modules["feedhandler.cli.publish"], "configure_logging", lambda: None)


@pytest.fixture
def closed_port():
    """Ours for the whole test, and never listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def spawn(store, tmp_path):
    """Start `rtrs-feed publish` on the store. All that it says goes to `spawn.log`."""
    started = []

    def start(*arguments):
        program = Path(sys.executable).with_name("rtrs-feed")
        with start.log.open("ab") as log:
            command = [program, "publish", store.path, *map(str, arguments)]
            started.append(subprocess.Popen(command, stdout=log, stderr=log))
        return started[-1]

    start.log = tmp_path / "publish.log"
    yield start
    for process in started:
        process.kill()
        process.wait()
