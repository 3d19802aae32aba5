"""Follows each tutorial in an empty folder, with the programs in the folder $TUTORIALS_BIN.

The pages' own `pip install` lines add what they need to that environment.
"""

import os
import re
import socket
from pathlib import Path

import pytest

from gateway.site.settings import Settings
from tests.support.postgresql import Postgresql
from tests.support.sites import wait_for
from tests.tutorials.pages import Commands, File, steps
from tests.tutorials.shell import Shell

PAGES = sorted((Path(__file__).parents[2] / "docs/tutorials").glob("*.md"))


@pytest.fixture(scope="module")
def environment():
    programs = Path(os.environ["TUTORIALS_BIN"]).absolute()
    for name in ("python", "pip", "rtrs-gateway"):
        assert (programs / name).exists(), f"{programs} has no {name}"
    ours = ("PYTHONPATH", "RTRS_", "PG", "SSL_CERT_FILE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    with Postgresql() as server:
        yield kept | {
            "PATH": f"{programs}{os.pathsep}{kept['PATH']}",
            "PIP_QUIET": "2",  # its warnings are about the machine
            "PGHOST": str(server.folder),
            "PGPORT": str(server.port),
            "PGUSER": "vendor",
        }


@pytest.fixture
def default_ports():
    """The pages use them, and must not meet another server there."""
    settings = Settings()
    for port in (settings.feed.port, settings.queue.port, settings.web.port):
        socket.create_server(("127.0.0.1", port)).close()


def follow(step, shell):
    failures, printed = shell.run(step.text)
    assert failures == [step.status] * step.status, f"{step.text}\n{printed}"
    assert step.shows(printed), f"{step.text}\n{printed}\nThe page shows:\n{step.shown}"
    if server := re.search(r"2>(\S+) &$", step.text):
        log = shell.folder / server[1]

        def is_serving():
            assert shell.children(), log.read_text()
            return log.exists() and "serving" in log.read_text()

        wait_for(is_serving, "the server to start")


@pytest.mark.timeout(600)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_reader_sees_what_the_page_shows(page, environment, default_ports, tmp_path):
    found = steps(page.read_text())
    assert found
    with Shell(tmp_path, environment) as shell:
        for step in found:
            if isinstance(step, File):
                (tmp_path / step.name).write_text(step.text)
            else:
                follow(step, shell)
        wait_for(lambda: not shell.children(), "what the page started to stop")


@pytest.mark.parametrize(
    ("commands", "shown"),
    [
        ("echo 2 trades", "3 trades"),
        ("echo 3 trades; echo a warning >&2", "3 trades"),
        ("echo a warning", ""),
        ("false\necho 3 trades", "3 trades"),
        ("false 2>site.log &", ""),
    ],
)
def test_a_page_that_is_out_of_date_fails(commands, shown, tmp_path):
    with Shell(tmp_path, os.environ) as shell, pytest.raises(AssertionError):
        follow(Commands(commands, 0, shown), shell)
