"""`rtrs-dealer watch` as a process, against a real gateway."""

import json
import os
import re
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from gateway.cli.dealer import main
from tests.gateway.dealer.watch.samples import HEADER, append, row
from tests.support.reports import PASSWORD
from tests.support.sites import wait_for


@contextmanager
def watching(gateway, root, *options):
    """Every run adds to the same two files of output."""
    link = ("--host", gateway.host, "--port", gateway.ports["queue"], "--ca", gateway.site.ca_file)
    arguments = ("watch", root / "in", *link, "--user", "1563", "--spool", root / "spool", *options)
    command = [sys.executable, "-m", "gateway.dealer", *map(str, arguments)]
    with (root / "out").open("a") as out, (root / "err").open("a") as err:
        environment = os.environ | {"RTRS_PASSWORD": PASSWORD}
        with subprocess.Popen(command, stdout=out, stderr=err, env=environment) as process:
            try:
                yield process
            finally:
                process.kill()


def metric(root, name):
    address = re.findall(r"http://\S+/metrics", (root / "err").read_text())[-1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(address, timeout=20) as answer:
        page = answer.read().decode()
    return float(re.search(rf"(?m)^rtrs_watch_{re.escape(name)} (.+)", page)[1])


@pytest.mark.process
def test_a_day_with_a_bad_row_an_outage_and_a_kill(serve, tmp_path):
    gateway, export = serve(), tmp_path / "in/day.csv"
    export.parent.mkdir()
    options = ("--settle-seconds", "0.05", "--metrics-port", "0", "--format", "json")

    def outcomes(count):
        lines = (tmp_path / "out").read_text().split("\n")[:-1]
        found = [(one["xref"], one["outcome"]) for one in map(json.loads, lines)]
        return len(found) >= count and found

    with watching(gateway, tmp_path, *options):
        append(export, HEADER + row("T1") + row("T2", price="oops") + row("T2", "Cancel"))
        wait_for(lambda: outcomes(1), "the first outcome")
        wait_for(lambda: metric(tmp_path, "rows_aside") == 2, "the rows to be counted")
        assert metric(tmp_path, 'deadline_seconds{of="aside"}') < 0
        assert metric(tmp_path, 'outcomes_total{outcome="satisfactory"}') == 1
        gateway.kill()
        wait_for(lambda: not metric(tmp_path, "connected"), "the link to fall")
        append(export, row("T3"))
        wait_for(lambda: metric(tmp_path, "reports_waiting"), "the report to be spooled")
    gateway.start()
    with watching(gateway, tmp_path, *options) as process:
        [aside] = (export.parent / "rejects").iterdir()
        aside.write_text(aside.read_text().replace(",oops,", ",99.5,"))
        aside.rename(export.with_name(aside.name))
        wait_for(lambda: outcomes(4), "the other outcomes")
        process.terminate()
        assert process.wait(20) == 0
    assert sorted(outcomes(0)) == [(xref, "satisfactory") for xref in ("T1", "T2", "T2", "T3")]
    said = (tmp_path / "err").read_text()
    assert [said.count(text) for text in ("Set aside", "row 3 was due", "Traceback")] == [2, 1, 0]


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["nowhere"], 2, "does not exist"),
        ([".", "--rejects", "."], 2, "would be read as exports"),
        ([".", "--spool", "."], 2, "would be read as exports"),
        ([".", "--settle-seconds", "nan"], 2, "--settle-seconds"),
        ([".", "--rejects", "file/rejects"], 1, "name another folder with --rejects"),
    ],
)
def test_a_wrong_call_is_explained(tmp_path, monkeypatch, options, status, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    arguments = ["watch", *options, "--host", "127.0.0.1", "--port", "1", "--user", "1563"]
    result = CliRunner().invoke(main, arguments, env={"RTRS_PASSWORD": PASSWORD})
    assert (result.exit_code, words in result.output) == (status, True)
