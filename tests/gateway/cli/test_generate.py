from collections import Counter
from datetime import date

from click.testing import CliRunner

from feedhandler import read_file
from gateway.cli.main import main
from gateway.lab.market import Market
from gateway.lab.reports import Shown
from gateway.reference.reader import read_reference
from protocol.feed.files import ReplayChecker
from protocol.iso15022 import MessageReader, decode_mt515

DAY = date(2026, 3, 2)
OPTIONS = ("--date", str(DAY), "--seed", "7", "--trades", "150", "--securities", "80")


def generate(kind, *more, status=0):
    result = CliRunner().invoke(main, ["generate", kind, *OPTIONS, *map(str, more)])
    assert result.exit_code == status, result.output
    return result.stdout_bytes if status == 0 else result.stderr


def messages(data):
    reader = MessageReader()
    return [decode_mt515(one) for one in (*reader.feed(data), *reader.close())]


def test_the_reports_name_only_what_the_reference_files_hold(tmp_path):
    known = {}
    for kind in ("securities", "dealers"):
        generate(kind, "-o", tmp_path / kind)
        known[kind] = list(read_reference(kind, tmp_path / kind))
    reports = messages(generate("reports"))
    assert len(reports) > 150 and len(known["securities"]) == 80
    assert {one.cusip for one in reports} <= {one.cusip for one in known["securities"]}
    assert {one.sender for one in reports} == {one.participant for one in known["dealers"]}
    own = messages(generate("reports", "--sender", "1564"))
    assert own == [one for one in reports if one.sender == "1564"]


def test_the_replay_file_is_whole_and_shows_the_predicted_trades(tmp_path):
    generate("replay", "-o", path := tmp_path / "replay.2026-03-02.log")
    checker = ReplayChecker()
    for line in path.read_bytes().splitlines():
        checker.feed(line)
    assert checker.problem is None
    predicted = [
        one.shown for one in Market.invented(7, DAY, securities=80).day(DAY, 150) if one.shown
    ]
    assert Counter(map(Shown.of, read_file(path))) == Counter(predicted)
    assert generate("replay") == path.read_bytes()


def test_a_wrong_call_says_the_cure(tmp_path):
    assert "the next one is 2026-03-09" in generate("reports", "--date", "2026-03-07", status=2)
    assert "from 1563 to 1566" in generate("reports", "--sender", "9", status=2)
    (password := tmp_path / "password").write_text("far-too-long-for-a-header\n")
    assert "up to 12" in generate("reports", "--password-file", password, status=2)
