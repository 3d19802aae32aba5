"""Tries reports on the real core, over a snapshot of the site that is never changed."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, datetime
from sqlite3 import Connection

from msgspec.structs import replace

from gateway.core.effects import ReplyQueued, TraceTradeStored
from gateway.core.inputs import Report
from gateway.core.policy import Policy
from gateway.core.records import Form
from gateway.core.trace_records import Status, TraceTrade
from gateway.reporting.overlay_state import OverlayState
from gateway.store.queries.trace_trades import Viewer, reported_trades
from gateway.store.state import StoredState
from protocol import ctci
from protocol.ctci.messages import Text

Answer = ctci.Accepted | ctci.Corrected | ctci.Cancelled | ctci.Reject


def report_of(account: str, reference: str, mpid: str, text: Text, branch: str = "") -> Report:
    """The core knows a report from the portal by its form, and reads no number in its trailer."""
    payload = ctci.encode_message(ctci.Message(text, 1, mpid, branch))
    return Report(account, payload, True, form=Form(reference))


class Rehearsal:
    def __init__(self, store: Connection, policy: Policy, now: datetime, viewer: Viewer) -> None:
        self._store, self._viewer = store, viewer
        self.site = StoredState(store)
        self._overlay = OverlayState(self.site, policy, now, store)
        self._tried = 0
        self.trade = self._overlay.trace.trade
        self._by_reference: dict[tuple[str, str], dict[int, TraceTrade]] = defaultdict(dict)

    def close(self) -> None:
        self._overlay.close()

    def recall(
        self, mpid: str, references: Iterable[str], days: Iterable[date]
    ) -> list[TraceTrade]:
        """Read the site's trades that `standing` is to know of. No other firm's is ever read."""
        if mpid not in self._viewer.firms:
            return []
        trades = reported_trades(self._store, mpid, {*references}, days)
        for trade in trades:
            self._keep(trade)
        return trades

    def standing(self, mpid: str, reference: str) -> list[TraceTrade]:
        """Return the open trades with that reference, as the reports so far have left them."""
        return [*self._by_reference[mpid, reference].values()]

    def answer(self, report: Report) -> Answer:
        replies = []
        self._tried += 1  # under a reference of its own, so that it is never a resend
        for effect in self._overlay.decide(replace(report, form=Form(str(self._tried)))):
            if isinstance(effect, TraceTradeStored):
                self._keep(effect.trade)
            elif isinstance(effect, ReplyQueued) and effect.reply.account == report.account:
                replies.append(effect.reply.payload)
        (payload,) = replies
        return ctci.decode_reply(payload)

    def _keep(self, trade: TraceTrade) -> None:
        alike = self._by_reference[trade.text.rpid, trade.text.reference]
        alike[trade.control_number] = trade
        if trade.status is not Status.OPEN:
            del alike[trade.control_number]
