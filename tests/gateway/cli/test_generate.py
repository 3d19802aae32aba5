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


def test_many_days_are_written_by_name_and_pass_over_holidays(tmp_path):
    for kind in ("replay", "comprehensive", "reports", "dealers"):
        generate(kind, "--date", "2026-05-22", "--days", 2, "-o", tmp_path / "new" / "may")
    assert {one.name for one in (tmp_path / "new" / "may").iterdir()} == {
        "dealers.csv",
        *(f"replay.2026-05-{day}.log" for day in (22, 26)),
        *(f"reports.2026-05-{day}.mt515" for day in (22, 26)),
        *(f"{kind}-{day}MAY2026.TXT" for kind in ("T1", "T5", "T20") for day in (22, 26)),
    }
    generate("replay", "--date", "2026-05-22", "-o", tmp_path)
    name = "replay.2026-05-22.log"
    assert (tmp_path / name).read_bytes() == (tmp_path / "new" / "may" / name).read_bytes()


def test_a_wrong_call_says_the_cure(tmp_path):
    assert "the next one is 2026-03-09" in generate("reports", "--date", "2026-03-07", status=2)
    assert "from 1563 to 1566" in generate("reports", "--sender", "9", status=2)
    assert "give -o a folder" in generate("replay", "--days", 2, status=2)
    (file := tmp_path / "file").write_text("kept")
    assert "give -o a folder" in generate("comprehensive", "-o", file, status=2)
    assert "Cannot write" in generate("replay", "--days", 2, "-o", file / "under", status=1)
    (password := tmp_path / "password").write_text("far-too-long-for-a-header\n")
    assert "up to 12" in generate("reports", "--password-file", password, status=2)
