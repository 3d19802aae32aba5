"""What can be held of Windows on Linux. `make lint` also checks the dealer's types for it."""

import asyncio
import json
import os
import subprocess
import sys

import pytest

from gateway.dealer import GatewayError, Login, submit
from tests.gateway.dealer import without_posix
from tests.gateway.dealer.samples import BLOTTER, report
from tests.gateway.dealer.test_sending import count, options
from tests.support.reports import PASSWORD
from tests.support.sites import MONDAY


def test_check_build_and_submit_need_nothing_that_only_posix_has(serve, tmp_path):
    gateway, output = serve(), tmp_path / "outgoing"
    output.mkdir()
    (file := tmp_path / "łódź.csv").write_bytes(BLOTTER.read_bytes())
    commands = [
        ["check", file, "--at", MONDAY, "--site", gateway.site.folder],
        ["build", file, "--at", MONDAY, "--output", output],
        ["submit", file, *options(gateway, tmp_path / "spool")],
    ]
    result = subprocess.run(
        [sys.executable, "-m", without_posix.__name__, json.dumps(commands, default=str)],
        env=os.environ | {"RTRS_PASSWORD": PASSWORD, "PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("satisfactory") == 15
    assert (len(list(output.iterdir())), count(gateway, "sides")) == (5, 3)


def test_a_program_on_the_default_loop_of_windows_is_told_which_to_use(tmp_path, monkeypatch):
    login = Login("127.0.0.1", 1, "1563", PASSWORD)
    monkeypatch.setattr(asyncio, "ProactorEventLoop", without_posix.Proactor, raising=False)
    with asyncio.Runner(loop_factory=without_posix.Proactor) as runner:
        monkeypatch.setattr(sys, "platform", "win32")
        with pytest.raises(GatewayError, match="SelectorEventLoop"):
            runner.run(submit([report()], login, spool=tmp_path))
