"""The dealer's tools: build trade reports, check them offline, send them, and read the answers.

This package has the spool, the link to a gateway, and the public names. It may use `reporting` and
the layers below that, and nothing of the server.
"""

from gateway.base.errors import GatewayError
from gateway.dealer.checking import check
from gateway.dealer.following import collect_image, follow_replies
from gateway.dealer.links import Login
from gateway.dealer.own_link import reconcile, write_reports
from gateway.dealer.sending import Submitted, submit
from gateway.dealer.trace.pre_send import as_messages
from gateway.reporting.checking import Checked
from gateway.reporting.files import read_replies
from gateway.reporting.outcomes import Finding, Outcome, Status
from gateway.reporting.reading import read_reports
from gateway.reporting.reconciling import Reconciled
from gateway.reporting.reports import Report
from gateway.reporting.trace.image import Image, ImageStatus, ImageTrade
from gateway.reporting.trace_reports import TraceReport
from gateway.reporting.trades import Action, Capacity, InvalidTrade, Kind, Side, Trade

__all__ = [
    "Action",
    "Capacity",
    "Checked",
    "Finding",
    "GatewayError",
    "Image",
    "ImageStatus",
    "ImageTrade",
    "InvalidTrade",
    "Kind",
    "Login",
    "Outcome",
    "Reconciled",
    "Report",
    "Side",
    "Status",
    "Submitted",
    "TraceReport",
    "Trade",
    "as_messages",
    "check",
    "collect_image",
    "follow_replies",
    "read_replies",
    "read_reports",
    "reconcile",
    "submit",
    "write_reports",
]
