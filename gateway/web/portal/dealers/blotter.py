"""The upload of a municipal blotter."""

from gateway.reporting.blotter import COLUMNS
from gateway.web.portal.dealers import previewing, sending
from gateway.web.portal.uploads.flow import Blotter

_MUNICIPAL = Blotter(
    "/portal/new/blotter",
    "dealers/blotter.html",
    "RTRS",
    "X-REF",
    COLUMNS,
    previewing.preview,
    previewing.read_answer,
    sending.send,
    previewing.find_outdated,
)
upload, send = _MUNICIPAL.upload, _MUNICIPAL.send
