"""`rtrs-feed fetch` against scripted servers."""

import os
from datetime import date

import pytest
from click.testing import CliRunner

from feedhandler.cli import main
from feedhandler.transport import web_route
from tests.feedhandler.recovery.model import FRIDAY, OPEN, trade_line
from tests.feedhandler.server import PASSWORD
from tests.feedhandler.store.samples import row
from tests.feedhandler.web_server import answer, answering

NAME = "replay.2026-03-02.log"
LINES = [OPEN, *map(trade_line, range(1, 100)), b"1=C,2=100,3=210000"]


def file_of(lines):
    return b"".join(line + b"\r\n" for line in lines)


WHOLE = file_of(LINES)
T5_NAME, T5_DAY = "T5-02MAR2026.TXT", date(2026, 3, 10)  # the sixth weekday on
T5 = row(1, day=T5_DAY, traded=date(2026, 2, 28)) + row(2, day=T5_DAY)  # with a Saturday's trade


@pytest.fixture
def fetch(serve, ca, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(web_route, "MAX_PENALTY_SECONDS", 0)

    def run(*answers, kind="replay", options=()):
        server = serve(*(answering(reply, heard=run.heard) for reply in answers))
        call = ["fetch", kind, "2026-03-02", "--host", "127.0.0.1", "--user", "vendor"]
        call += ["--web-port", server.port, "--ca", ca, "--pace-seconds", 0, *options]
        environment = {"RTRS_PASSWORD": PASSWORD}
        result = CliRunner().invoke(main, map(str, call), env=environment, catch_exceptions=False)
        assert PASSWORD not in result.output
        return result

    run.heard = []
    return run


def saved(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("kind", "name", "body"),
    [
        ("replay", NAME, WHOLE),
        ("replay", NAME, b"\xef\xbb\xbf" + b"\n".join(LINES)),
        ("T20", "T20-02MAR2026.TXT", b""),
        ("t5", T5_NAME, T5),
    ],
    ids=["replay", "a mark and bare endings", "a day without trades", "t5"],
)
def test_a_file_is_saved_under_its_own_name(fetch, tmp_path, kind, name, body):
    result = fetch(answer(200, body), kind=kind)
    assert (result.exit_code, result.stdout, result.stderr) == (0, f"{name}\n", "")
    assert saved(tmp_path) == {name: body}
    filetype = "RTRSReplay" if kind == "replay" else kind.upper()
    assert fetch.heard[0].target.endswith(f"?filetype={filetype}&dt=2026-03-02")


def test_the_folder_is_synced_after_the_rename(fetch, tmp_path, monkeypatch):
    synced, fsync = [], os.fsync

    def note(descriptor):
        synced.append((os.fstat(descriptor).st_ino, (tmp_path / NAME).exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    fetch(answer(200, WHOLE))
    assert synced == [((tmp_path / NAME).stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_the_output_may_be_a_file_a_folder_or_standard_output(fetch, tmp_path):
    (tmp_path / "kept").mkdir()
    (tmp_path / "link").symlink_to("kept/day")
    for output in ("kept", "link", "-"):
        result = fetch(answer(200, WHOLE), options=["--output", output])
    assert result.stdout_bytes == WHOLE
    assert saved(tmp_path / "kept") == {NAME: WHOLE, "day": WHOLE}


@pytest.mark.parametrize("output", [NAME, "-"])
@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        (answer(200, WHOLE[:-9], length=len(WHOLE)), "cut short"),
        (answer(200, file_of(LINES[:-2])), "lacks messages from 99"),
        (answer(200, file_of(LINES[:5] + LINES[8:])), "lacks messages 5 to 7"),
        (answer(200, file_of([OPEN, trade_line(1, FRIDAY), b"1=C,2=2,3=210000"])), "2026-02-27"),
        (answer(401), "may have expired"),
        (answer(402), "look-back window"),
        (answer(403), "add that data to the subscription"),
        (answer(404), "after its day has ended"),
        (answer(550), "is a business day"),
    ],
    ids=["cut", "no close", "hole", "another day", "401", "402", "403", "404", "550"],
)
def test_a_failure_is_one_sentence_and_changes_nothing(fetch, tmp_path, reply, complaint, output):
    (tmp_path / NAME).write_bytes(b"earlier")
    result = fetch(reply, options=["--output", output])
    assert (result.exit_code, result.stdout, saved(tmp_path)) == (1, "", {NAME: b"earlier"})
    (sentence,) = result.stderr.splitlines()
    assert complaint in sentence


@pytest.mark.parametrize(
    ("kind", "body", "complaint"),
    [
        ("t5", b"Service temporarily unavailable\r\n", "not such a file"),
        ("t5", b"\x00" * 5000, "not such a file"),
        ("t5", WHOLE, "not such a file"),
        ("t5", b"", "has no trades"),
        ("t5", b"\r\n", "has no trades"),
        ("t5", T5[:-40], "line 2: the file is cut short"),
        ("t5", T5 + b"Error: the query timed out\r\n", "line 3"),
        ("t5", T5 + row(2, day=T5_DAY, price=99), "different trades share"),
        ("t5", row(1, day=T5_DAY, traded=FRIDAY), "holds the trades of 2026-02-27"),
        ("t5", row(1), "too early for a T+5 file"),
        ("t20", T5, "too early for a T+20 file"),
        ("t1", b"OK", "not such a file"),
        ("replay", b"", "its answer is empty"),
        ("replay", T5, "not such a file"),
        ("replay", file_of([OPEN, b"1=C,2=1,3=210000"]), "has no trades"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_200_that_is_not_the_file_replaces_nothing(fetch, tmp_path, kind, body, complaint):
    good = WHOLE if kind == "replay" else T5
    (tmp_path / "kept").write_bytes(good)
    result = fetch(answer(200, body), kind=kind, options=["--output", "kept"])
    assert (result.exit_code, result.stdout, saved(tmp_path)) == (1, "", {"kept": good})
    (sentence,) = result.stderr.splitlines()
    assert complaint in sentence


def test_an_undecodable_message_is_saved_and_is_a_finding(fetch, tmp_path):
    body = file_of([*LINES[:7], trade_line(7, price="?"), *LINES[8:]])
    result = fetch(answer(200, body))
    assert (result.exit_code, saved(tmp_path)) == (1, {NAME: body})
    assert "from message 7" in result.stderr


@pytest.mark.parametrize(("refusals", "code"), [(5, 0), (6, 1)])
def test_a_429_is_tried_again_five_times(fetch, refusals, code):
    result = fetch(*[answer(429)] * refusals, answer(200, WHOLE))
    assert (result.exit_code, len(fetch.heard)) == (code, 6)


def test_a_missing_folder_is_found_before_any_request(fetch):
    result = fetch(answer(200, WHOLE), options=["--output", "absent/day.log"])
    assert (result.exit_code, fetch.heard) == (1, [])
    assert "Cannot write absent/day.log" in result.stderr


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--nameserver", "localhost"], "an IP address and a port"),
        (["--file-host", "https://localhost"], "bare name"),
        (["--pace-seconds", "nan"], "a number of seconds"),
    ],
)
def test_a_wrong_call_exits_2(fetch, options, complaint):
    result = fetch(options=options)
    assert result.exit_code == 2
    assert complaint in result.stderr


@pytest.mark.parametrize("command", ["fetch", "doctor"])
def test_help_has_an_example_and_there_is_a_version(command):
    assert f"  rtrs-feed {command} " in CliRunner().invoke(main, [command, "--help"]).stdout
    assert CliRunner().invoke(main, [command, "--version"]).stdout.startswith("rtrs-feed, version")
