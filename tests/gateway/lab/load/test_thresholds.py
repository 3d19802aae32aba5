"""The rate that was reached, `--min-rate` and `--baseline`, on runs whose speed is known."""

from datetime import UTC, datetime
from itertools import permutations
from pathlib import Path
from random import Random

import msgspec
import pytest

from gateway.base.errors import GatewayError
from gateway.lab.load import text
from gateway.lab.load.baseline import read_baseline
from gateway.lab.load.figures import Figures
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND
from gateway.lab.load.thresholds import Thresholds
from gateway.lab.load.verdict import judge
from tests.gateway.lab.load.queue_model import modelled, plan_of, staged

NO_FAULT = "Nothing was lost, repeated, altered or out of order."


def progress(plan, result, capsys):
    with text.progress(plan) as watch:
        for interval in result.timeline:
            watch(interval, 0)
    return capsys.readouterr().err.splitlines()


def against(baseline, result, percent=20):
    return Thresholds(None, baseline, percent).applied_to(result)


def regressed(baseline, result, percent=20):
    judged = against(baseline, result, percent)
    names = [row.name for row in judged.baseline if row.regressed]
    assert judged.verdict == ("failed" if names else "passed")
    return names


@pytest.mark.parametrize(
    "plan",
    [plan_of(), plan_of(reports=250), plan_of(0.5, 6), staged("0:1,0-200:2,900:0.5,0:2")],
    ids=["steady", "cut short by --reports", "sparse", "stages"],
)
def test_a_run_that_keeps_up_is_never_said_to_be_behind(plan, capsys):
    result = modelled(plan, delay_ms=lambda due: 40)
    assert (result.summary, result.limited_by) == (NO_FAULT, [])
    assert result.reports_a_second == result.offered_a_second
    assert sum(one.offered for one in result.timeline) == pytest.approx(result.sent)
    assert not any("not reached" in line for line in progress(plan, result, capsys))


def test_a_rate_that_was_not_reached_leads_the_verdict_and_shows_in_the_progress(capsys):
    """200 reports at 70 a second take 2.86 s, of which a quarter of a second is forgiven."""
    result = modelled(plan := plan_of(100, 2), capacity=70)
    said = "The rate was not reached: 75.5 of 100 reports a second."
    first, *_, last = text.summary(result).splitlines()
    assert first == f"{said} Only --min-rate makes that a failure."
    assert last == f"PASSED. {said} {NO_FAULT}"
    assert progress(plan, result, capsys)[1].endswith("rate not reached: 100/s offered, 37 behind")


def test_a_run_without_subscribers_says_that_the_feed_was_not_checked():
    assert "only the replies were checked" in text.summary(modelled(plan_of(10, 1)))


def test_a_burst_that_was_only_queued_was_not_reached_though_the_mean_was():
    result = modelled(staged("10:1,1000:1,10:8"), capacity=250)
    assert result.reports_a_second == result.offered_a_second == 109
    assert result.shortfall == "at the peak, 250 of 1,000 reports a second"


def test_min_rate_is_held_against_what_was_achieved():
    kept_up, behind = modelled(plan_of()), modelled(plan_of(), capacity=50)
    assert Thresholds(100, None, 20).applied_to(kept_up) == kept_up
    result = Thresholds(60, None, 20).applied_to(behind)
    assert (result.verdict, [fault.kind for fault in result.faults]) == ("failed", ["low rate"])
    assert result.summary.startswith("Low rate: 50.4 reports a second is under --min-rate 60.")


def noisy(seed, slower=1.0, seconds=10):
    """Each second has a level of its own, and one in five has a stall."""
    random = Random(seed)
    levels = [10 * slower * random.lognormvariate(0, 0.25) for _ in range(seconds)]
    stalls = [random.uniform(20, 300) * (random.random() < 0.2) for _ in range(seconds)]
    return modelled(
        plan_of(seconds=seconds),
        delay_ms=lambda due: levels[int(due)] + stalls[int(due)] * (due % 1 < 0.1),
    )


def test_like_runs_pass_each_other_though_their_p99s_are_far_apart():
    runs = [noisy(seed) for seed in range(20)]
    p99s = [run.latency_ms["reply"].p99 for run in runs]
    assert max(p99s) > 5 * min(p99s)
    assert not any(regressed(*pair) for pair in permutations(runs, 2))
    judged = against(runs[p99s.index(min(p99s))], runs[p99s.index(max(p99s))])
    assert any(note.startswith("Perhaps by chance, the reply p99 is") for note in judged.notes)


@pytest.mark.parametrize(("slower", "seconds"), [(4, 10), (1.8, 120)])
def test_a_slower_run_fails_through_that_noise_and_a_longer_one_shows_less(slower, seconds):
    for seed in range(3):
        baseline, result = noisy(seed, 1, seconds), noisy(seed + 50, slower, seconds)
        assert "reply p50" in regressed(baseline, result)
        assert not regressed(baseline, result, percent=1000)


def test_a_tail_that_has_grown_is_a_regression_though_the_median_has_not():
    plan = plan_of(seconds=60)
    stalling = modelled(plan, delay_ms=lambda due: 80 if due % 2 < 0.05 else 2)
    assert regressed(modelled(plan), stalling) == ["reply p99"]


def test_a_regression_in_the_burst_alone_is_found():
    plan = staged("10:8,1000:2")
    slower = modelled(plan, delay_ms=lambda due: 40 if due >= 8 else 2)
    assert regressed(modelled(plan), slower) == ["reply p50", "reply p99"]


def test_a_machine_that_held_up_the_load_itself_is_noise():
    baseline = modelled(plan_of())
    assert regressed(baseline, modelled(plan_of(), delay_ms=lambda due: 12))
    assert not regressed(baseline, modelled(plan_of(), delay_ms=lambda due: 12, own_lag_ms=9))


@pytest.mark.parametrize(("capacity", "names"), [(170, []), (150, ["rate"])])
def test_flat_out_only_the_rate_is_compared(capacity, names):
    result = modelled(plan_of(None), capacity, lambda due: 50)
    assert regressed(modelled(plan_of(None), 200), result) == names


def test_a_baseline_of_another_load_is_named_and_a_latency_that_is_gone_fails():
    baseline = modelled(plan_of())
    assert against(baseline, modelled(plan_of(dealers=1))).summary.endswith("another --dealers.")
    unmeasured = msgspec.structs.replace(baseline, latency_ms={})
    assert "was not measured" in against(baseline, unmeasured).summary


def test_a_result_that_release_0_1_0_wrote_is_a_baseline():
    path = Path(__file__).with_name("result_of_0_1_0.json")
    baseline = read_baseline(path, plan_of(), capacity=False)
    assert not regressed(baseline, baseline)
    slower = msgspec.structs.replace(baseline, reports_a_second=baseline.reports_a_second / 2)
    assert regressed(baseline, slower) == ["rate"]


@pytest.mark.parametrize(
    ("content", "refusal"),
    [
        (b"", "is not the result of a load"),
        (b"\xff\xfe{}", "is not the result of a load"),
        (b'{"verdict": "passed"}', "is not the result of a load"),
        (modelled(plan_of(), fault="lost"), "did not pass"),
        (
            modelled(plan_of(None), 100),
            "measured reports flat out, but this would measure reports on",
        ),
    ],
    ids=["empty", "not UTF-8", "partial", "failed", "flat out"],
)
def test_a_file_that_cannot_be_a_baseline_is_refused(content, refusal, tmp_path):
    path = tmp_path / "base.json"
    path.write_bytes(content if isinstance(content, bytes) else msgspec.json.encode(content))
    with pytest.raises(GatewayError, match=refusal):
        read_baseline(path, plan_of(), capacity=False)


@pytest.mark.parametrize(("lags_ms", "rate"), [((900, 900), 100), ((50, 2300), 50)])
def test_a_client_that_falls_behind_lowers_the_rate_but_one_that_is_only_late_does_not(
    lags_ms, rate
):
    plan = plan_of(100, 2, client=True)
    join = LatencyJoin(Figures(0, 2, plan.schedule()), ["feed"], ["reader"], alone=True)
    for second, lag_ms in enumerate(lags_ms, 1):
        latencies = {"reply": [100] * 100, "client": [lag_ms * 100] * 100}
        join.take("feed", WorkerStats(second * TICKS_A_SECOND, latencies=latencies))
    join.done_at["client"] = 2 * TICKS_A_SECOND + lags_ms[-1] * 100
    join.finish(judge=True)
    assert judge(plan, "a site", datetime.now(UTC), 2, join, False).reports_a_second == rate
