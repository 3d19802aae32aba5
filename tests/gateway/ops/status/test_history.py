import pytest

from gateway.core.inputs import MarkTime
from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Submission
from gateway.ops.status.history import History
from gateway.web.portal.operators import _chart

REPORT = make_report("1563", b"", b"", 100)


def test_a_sample_has_its_intervals_rates_and_latencies_and_an_hour_is_kept():
    now = 100.0
    history = History(lambda: now)
    now = 101.0
    waiting = [(MarkTime(), 100.0), (REPORT, 100.97), (REPORT, 100.99)]
    history.committed([Submission(one, 0, queued_at=at) for one, at in waiting], lines=1)
    now = 105.0
    history.sample()
    assert history.samples[-1] == pytest.approx((105, 0.4, 0.2, 20, 30))
    assert 'class="s0 dot"' in _chart("Latency", {"Mean": "mean_ms"}, history.samples, now)

    for _ in range(1000):
        now += 5
        history.sample()
    assert history.samples[-1] == (now, 0, 0, None, None)
    assert now - history.samples[0].at == 3595
    assert _chart("Latency", {"Mean": "mean_ms"}, history.samples, now) == ""
