"""The upload of a corporate blotter."""

from collections.abc import Sequence

from gateway.core.inputs import Report
from gateway.engine.sequencer import NotStored
from gateway.reporting.trace.blotter import COLUMNS
from gateway.store.workers import Unanswered
from gateway.web.portal.dealers import sending
from gateway.web.portal.firms import locks, previewing, steps
from gateway.web.portal.request import PortalRequest
from gateway.web.portal.uploads.flow import Blotter


async def _submit(request: PortalRequest, rows: Sequence[Report]) -> int:
    """Return how many were withheld, as the trade had moved on since the preview."""
    withheld = 0
    try:
        async with locks.in_turn(request):
            while rows:
                reports, taken = await request.backend.workers.run(steps.next_batch, rows)
                if reports:
                    await sending.send(request, reports)
                rows, withheld = rows[taken:], withheld + taken - len(reports)
    except Unanswered:
        raise NotStored("the site is too busy") from None
    return withheld


_CORPORATE = Blotter(
    "/portal/trace/new/blotter",
    "firms/blotter.html",
    "TRACE",
    "Reference",
    [one for one in COLUMNS if one.name not in ("quantity", "commission")],  # which are refused
    previewing.preview,
    steps.read_answer,
    _submit,
)
upload, send = _CORPORATE.upload, _CORPORATE.send
