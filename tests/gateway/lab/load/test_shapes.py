"""The options that shape a load, and real runs that follow them."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from gateway.lab.load.schedule import Schedule
from gateway.lab.load.shapes import PROFILES, read_stages, scaled
from tests.gateway.lab.load.test_load import refusal


def load(tmp_path, arguments):
    path = tmp_path / "result.json"
    ran = CliRunner().invoke(main, ["load", *arguments.split(), "--json", str(path)])
    assert path.exists(), ran.output
    return ran, json.loads(path.read_text())


def test_stages_hold_and_ramp():
    assert read_stages("100:5, 100-0:2.5,0:1") == ((100, 100, 5), (100, 0, 2.5), (0, 0, 1))


def test_the_profiles_keep_their_shape_at_any_height_and_length():
    assert Schedule(PROFILES["day"]).total == 70_000
    day, opening = (Schedule(scaled(PROFILES[name], 500, 30)) for name in ("day", "open"))
    assert day.total == opening.total == 15_000
    # Two seconds to an hour, from 06:00.
    assert day.rate_at(0.5) < day.rate_at(19.5) / 100 > day.rate_at(29.5)
    assert opening.rate_at(0) == pytest.approx(10 * opening.rate_at(29))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(
            (f"--stages={stages}", "is not a stage: write RATE:SECONDS")
            for stages in ("", "100", "100:5,", "-5:1", "1-2-3:1", "max:5", "100:5s")
        ),
        ("--stages nan:1", "give rates from 0"),
        ("--stages 1-1e9:1", "give rates from 0"),
        ("--stages 100:0", "give seconds from"),
        ("--stages 100:inf", "give seconds from"),
        ("--stages 0:5", "send nothing"),
        ("--stages 1:30000,1:30000", "36,000 seconds in all"),
        pytest.param("--stages " + "1:1," * 1000 + "1:1", "at most 1,000 stages", id="many"),
        ("--stages 100:5 --rate 100", "drop it or --rate"),
        ("--stages 100:5 --seconds 9", "drop it or --seconds"),
        ("--stages 100:5 --profile day", "drop it or --profile"),
        ("--stages 100:5 --find-capacity", "drop it or --find-capacity"),
        ("--stages 100:5 --reports 499", "give --reports 500 or more"),
        ("--stages 100:5 --dealers 0", "only subscribes"),
        ("--find-capacity --host 127.0.0.1 --user vendor", "only subscribes"),
        ("--profile day --rate max", "needs a schedule"),
        ("--find-capacity --rate max", "needs a schedule"),
        ("--profile open --multiple 100000", "lower --multiple"),
        ("--profile open --multiple 2 --rate 5", "drop it or --rate"),
        ("--multiple 2", "give --profile too"),
        ("--max-regression 5", "give --baseline too"),
        ("--rate 100 --min-rate 101", "cannot be met"),
        (f"--baseline {__file__}", "is not the result of a load"),
    ],
)
def test_impossible_options_are_refused_before_anything_starts(arguments, words):
    assert words in refusal(*arguments.split(), status=2)


@pytest.mark.process
def test_dealers_follow_the_stages_and_a_better_baseline_fails_the_run(tmp_path):
    earlier = json.loads(Path(__file__).with_name("result_of_0_1_0.json").read_text())
    (baseline := tmp_path / "base.json").write_text(
        json.dumps(earlier | {"reports_a_second": 5000})
    )
    ran, result = load(
        tmp_path, f"--stages 0:1.2,0-200:0.5,0:0.3 --subscribers 1 --baseline {baseline}"
    )
    assert (result["timeline"][0]["offered"], result["timeline"][0]["answered"]) == (0, 0)
    assert (result["timeline"][1]["offered"], result["sent"] >= 50) == (50, True)
    assert [fault["kind"] for fault in result["faults"]] == ["regression"]
    assert ran.exit_code == 1
    assert ran.stdout.splitlines()[-1].startswith("FAILED. Regression: the rate is ")


@pytest.mark.process
def test_a_search_runs_real_trials(tmp_path):
    """No line can meet this threshold, and no lower rate would give a trial enough to judge."""
    arguments = "--find-capacity --profile open --rate 60 --seconds 0.5 --max-p99 0.001"
    ran, result = load(tmp_path, f"{arguments} --subscribers 1")
    assert (ran.exit_code, result["capacity"]["rate"], len(result["plan"]["stages"])) == (1, 0, 3)
    assert "Trial 1, at 60 reports a second: the feed p99 is " in ran.stderr


def test_the_result_may_not_overwrite_its_baseline(tmp_path):
    (path := tmp_path / "base.json").touch()
    assert "overwrite the baseline" in refusal("--baseline", path, "--json", path, status=2)
