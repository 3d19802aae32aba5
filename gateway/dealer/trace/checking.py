"""A dry run of `submit`: the same spool and pre-send step, with the core in place of a link."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import date, datetime

import msgspec
from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.core import trace_records
from gateway.core.policy import Policy
from gateway.core.trace.replies import is_firm
from gateway.core.trace.sequences import station_of
from gateway.dealer.machine.states import Event
from gateway.dealer.spool import Spool
from gateway.dealer.spool_file import temp_spool
from gateway.dealer.trace.pre_send import PreSend
from gateway.reporting.assumed import AssumedFirms
from gateway.reporting.checking import Checked
from gateway.reporting.outcomes import Outcome, Status, unreadable
from gateway.reporting.overlay_state import RESEND, OverlayState
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace.outcomes import judge_trace
from gateway.reporting.trace.resends import Resends
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport, require_plain_dates
from gateway.store.queries.trace_trades import reported_trades
from gateway.store.state import StoredState
from protocol import ctci

_UNCHECKED = ("the sequence numbers and trades that only your spool knows",)
_NEEDS_A_SITE = (
    "whether each bond is a listed corporate one, is when-issued, or needs a yield",
    "whether a price agrees with its yield, and with other firms' trades",
    "whether the firms are known, and have their give-up agreements",
    "anything that depends on messages outside these files, such as a sequence number in use",
)

_UNSEEN = "Not checked against its trade, which is not in these files"
_UNKNOWN_NUMBER = "0" * 10


def check_trace(
    store: sqlite3.Connection | None,
    policy: Policy,
    reports: Sequence[TraceReport],
    at: datetime,
    user: str | None,
    sequence: int | None,
) -> Checked:
    site = StoredState(store) if store else None
    below, today = site or AssumedFirms(), at.date()
    require_plain_dates(reports, today)
    account = user or _likely_sender(reports, site)
    with closing(OverlayState(below, policy, at, store)) as overlay, temp_spool() as spool:
        known: list[trace_records.TraceTrade] = []
        if site and store and not all(one.fault for one in reports):
            if not is_firm(site, account):
                raise GatewayError(f"{account} is no firm's account at the site: give --user.")
            known = _recall(spool, store, reports, today)
            firms = {account, *(one.trade.rpid for one in reports if one.trade)}
            stations = (station_of(account, mpid) for mpid in firms)
            if last := max(site.trace.last_position(one, today) for one in stations):
                spool.set_last_sequence(today, (last - 1) % ctci.MAX_SEQUENCE + 1)
        assumed = below if isinstance(below, AssumedFirms) else None
        pre_send = PreSend(spool, lambda: today, sequence)
        dry_run = _DryRun(
            overlay, assumed, spool, pre_send, Resends(known), account, user is not None, today
        )
        with spool.transaction():  # one, since its commits would be a tenth of the work
            outcomes = [dry_run.outcome(report) for report in reports]
        return Checked(outcomes, at, _UNCHECKED if site else _NEEDS_A_SITE)


def _likely_sender(reports: Sequence[TraceReport], site: StoredState | None) -> str:
    """One account sends a run, so a stray reporting party is a fault to be found."""
    names = Counter(one.trade.rpid for one in reports if one.trade and len(one.trade.rpid) == 4)
    for content in (one.content for one in reports if not (one.fault or names)):
        if isinstance(content, ctci.Message) and isinstance(content.text, ctci.Cancel):
            number = content.text.control_number
            target = site.trace.trade(int(number)) if site and number.isdigit() else None
            if name := content.originator if not target else target.account:
                return name
    return max(names, key=names.__getitem__, default="FIRM")


def _recall(
    spool: Spool, store: sqlite3.Connection, reports: Sequence[TraceReport], today: date
) -> list[trace_records.TraceTrade]:
    """Return the site's trades that the rows may name, and give the spool those that stand."""
    rows = [one.content for one in reports if one.from_blotter]
    drafts = [one for one in rows if isinstance(one, Draft)]
    references = {name for one in drafts for name in (one.trade.reference, one.target_reference)}
    trades = []
    for mpid in {one.trade.rpid for one in drafts}:
        trades += reported_trades(store, mpid, references, {today, *(d.traded_on for d in drafts)})
    for trade in trades:
        if trade.status is trace_records.Status.OPEN:
            reply = ctci.Accepted("BCEN", trade.text.rpid, str(trade.control_number), trade.text)
            day = trade.reported.date()
            spool.notifications.keep(ctci.encode_reply(reply), reply, day, day)
    return trades


@dataclass
class _DryRun:
    overlay: OverlayState
    assumed: AssumedFirms | None  # if there is no site
    spool: Spool
    pre_send: PreSend
    resends: Resends
    account: str
    may_be_a_bureau: bool
    today: date
    entered: set[str] = field(default_factory=set)  # references whose entry is among the reports

    def outcome(self, report: TraceReport) -> Outcome:
        if report.fault:
            return unreadable(report)
        if known := self.spool.find(report.reference):
            return replace(known.outcome(report), control_number=None, note=RESEND)
        row = report.content
        if isinstance(row, Draft) and self.resends.take(row):
            return Outcome(report, Status.SATISFACTORY, note=RESEND)
        entry = self.spool.add(report, self.today)
        is_ready, is_unseen = self.pre_send.ready(entry), False
        if isinstance(row, Draft):
            is_unseen = row.target_reference not in self.entered
            if self.assumed and is_unseen and entry.withheld is Withheld.NO_TRADE:
                entry.report = _with_some_number(report, row)
                is_ready = self.pre_send.ready(entry)
            self.entered |= {row.trade.reference} if row.action is RowAction.NEW else set()
        if not is_ready:
            return replace(entry.outcome(report), note=None)
        entry.move(Event.SEND)
        self.spool.save([entry])
        payload = entry.wire("")
        if self.assumed:
            content = self._without_a_site(self.assumed, payload)
            if content is not None:
                entry.move(Event.ANSWER)  # or its trade's next row would wait behind it
                self.spool.save([entry])
                return replace(self._judge_alone(report, payload, content), note=_UNSEEN)
        warning = self._of_an_unknown_original(payload)
        self.spool.keep(self.overlay.replies(self.account, payload, is_ctci=True))
        answered = self.spool.find(report.reference)
        assert answered is not None
        outcome = replace(answered.outcome(report), control_number=None)
        if self.overlay.resend_of is not None:
            return replace(outcome, note=RESEND)
        is_accepted = outcome.status is Status.SATISFACTORY
        return replace(outcome, note=warning) if warning and is_accepted else outcome

    def _of_an_unknown_original(self, payload: bytes) -> str | None:
        """TRACE accepts a reversal whatever number it names, so a mistyped one undoes nothing."""
        text = ctci.decode_message(payload).text
        if isinstance(text, ctci.Cancel) or not text.trade.reversal:
            return None
        number = text.trade.memo
        if not ctci.values.is_digits(number, 10) or self.overlay.trace.trade(int(number)):
            return None
        if self.assumed:
            return _UNSEEN
        return (
            f"Warning: the site has no trade {number}, so this would be accepted and reverse "
            "nothing there. Check the control number"
        )

    def _without_a_site(self, assumed: AssumedFirms, payload: bytes) -> ctci.Message | None:
        """Return the message if it corrects a trade that only a real site knows."""
        message = ctci.decode_message(payload)
        text = message.text
        assumed.text = ctci.TradeText() if isinstance(text, ctci.Cancel) else text.trade
        assumed.bureau_for = (message.originator,) if self.may_be_a_bureau else ()
        if isinstance(text, ctci.Entry) or not ctci.values.is_digits(text.control_number, 10):
            return None
        return None if self.overlay.trace.trade(int(text.control_number)) else message

    def _judge_alone(self, report: TraceReport, payload: bytes, message: ctci.Message) -> Outcome:
        """A No/Was carries every term, so its content can be judged as that of a new trade."""
        sent = payload
        if isinstance(message.text, ctci.NoWas):
            sent = ctci.encode_message(
                structs.replace(message, text=ctci.Entry(message.text.trade))
            )
        answer = ctci.decode_reply(self.overlay.replies(self.account, sent, is_ctci=True)[0])
        if isinstance(answer, ctci.Reject) and answer.reason != "NO CONTROL NUMBER":
            return judge_trace(report, [answer], payload)
        return Outcome(report, Status.SATISFACTORY, sequence=message.sequence)


def _with_some_number(report: TraceReport, row: Draft) -> TraceReport:
    if row.trade.reversal and not row.trade.memo:
        row = structs.replace(row, trade=structs.replace(row.trade, memo=_UNKNOWN_NUMBER))
    if row.action is not RowAction.NEW:
        row = structs.replace(row, control_number=_UNKNOWN_NUMBER)
    return replace(report, payload=msgspec.json.encode(row))
