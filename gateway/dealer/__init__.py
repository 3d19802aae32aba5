"""The dealer's tools: build trade reports, check them offline, send them, and read the answers."""

from gateway.dealer.checking import Checked, check
from gateway.dealer.files import read_replies, read_reports, write_reports
from gateway.dealer.following import collect_image, follow_replies
from gateway.dealer.link import Login
from gateway.dealer.outcomes import Finding, Outcome, Status
from gateway.dealer.reconciling import Reconciled, reconcile
from gateway.dealer.reports import Report
from gateway.dealer.sending import Submitted, submit
from gateway.dealer.trace.departure import as_messages
from gateway.dealer.trace.image import Image, ImageStatus, ImageTrade
from gateway.dealer.trace.reports import TraceReport
from gateway.dealer.trades import Action, Capacity, InvalidTrade, Kind, Side, Trade
from gateway.errors import GatewayError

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
