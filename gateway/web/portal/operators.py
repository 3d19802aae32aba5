"""The operators' page: the report that `rtrs-gateway status` prints, and an hour's charts."""

from collections.abc import Sequence
from datetime import timedelta

from markupsafe import Markup
from rich.filesize import decimal
from starlette.responses import Response

from gateway.base.charts import Series, line_chart
from gateway.ops.status import clients
from gateway.ops.status.history import SAMPLE_SECONDS, Sample
from gateway.web.portal.request import PortalRequest

_LISTED = 25  # of subscribers and of queues
_SPANS_MINUTES = (2, 4, 12, 20, 40, 60)


async def site(request: PortalRequest) -> Response:
    report = await request.backend.read_status()
    samples, now = list(request.backend.history.samples), request.backend.history.now()
    up = report.taken_at - (report.started_at or report.taken_at)
    rates = {"Reports": "reports_a_second", "Feed lines": "lines_a_second"}
    latencies = {"Mean": "mean_ms", "Slowest": "slowest_ms"}
    return request.render(
        "site.html",
        site=report,
        up=up - timedelta(microseconds=up.microseconds),
        last=samples[-1] if samples else None,
        rate_chart=_chart("Rates", rates, samples, now),
        latency_chart=_chart("Latency", latencies, samples, now),
        workers=request.backend.workers.load(),
        seconds=SAMPLE_SECONDS,
        listed=_LISTED,
        size=decimal,
        age=clients.age,
        unread={one.account: one.seconds for one in report.replies_unread},
        stalled_seconds=clients.STALLED_SECONDS,
        unread_seconds=clients.UNREAD_SECONDS,
    )


def _chart(title: str, fields: dict[str, str], samples: Sequence[Sample], now: float) -> Markup:
    minutes = (now - samples[0].at) / 60 if samples else 0
    span = next((one for one in _SPANS_MINUTES if one >= minutes), _SPANS_MINUTES[-1])
    shown = [one for one in samples if now - one.at <= span * 60]
    series = [
        Series(name, [((one.at - now) / 60, getattr(one, field)) for one in shown])
        for name, field in fields.items()
    ]
    ticks = [(-span * n / 4, f"{span * n / 4:g}" if n else "now") for n in range(4, -1, -1)]
    return Markup(line_chart(title, series, "Minutes ago", x_ticks=ticks))
