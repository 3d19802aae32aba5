"""Fills a TRACE form in, and turns what was typed into a report. It runs in a worker."""

from contextlib import closing
from dataclasses import dataclass, field
from datetime import date, datetime
from enum import StrEnum
from sqlite3 import Connection
from typing import NamedTuple

from msgspec import structs

from gateway.core.inputs import Report
from gateway.core.policy import Policy
from gateway.core.reference import Account
from gateway.core.trace_records import Status, TraceTrade
from gateway.reporting.trace_reports import Draft, RowAction
from gateway.reporting.warnings import Doubts, terms_of_row
from gateway.store.queries.trace_trades import Viewer, viewer_of
from gateway.store.state import StoredState
from gateway.store.trace import read_trade
from gateway.web.portal.dealers import doubts
from gateway.web.portal.dealers.form_fields import Layout, Values, fields_of
from gateway.web.portal.firms import form_fields, wording
from gateway.web.portal.firms.rehearsal import Rehearsal, report_of
from protocol import ctci

_FIELD_OF_DOUBT = {"par": "volume", "xref": "reference"}


class Action(StrEnum):
    ENTER = "enter"
    CORRECT = "correct"
    CANCEL = "cancel"
    REVERSE = "reverse"


class FormRequest(NamedTuple):
    account: Account
    now: datetime
    action: Action
    number: int  # of the trade to change or, for an entry, of any to start from
    typed: Values | None  # None to open the form
    reference: str  # by which the report is known again


@dataclass
class FilledForm:
    action: Action
    trade: TraceTrade | None  # that it changes
    sections: Layout = field(default_factory=list)
    values: Values = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)  # by field, or under "" for the whole form
    doubts: str = ""  # the marks of the warnings shown, if nothing else stops the report
    twin: int | None = None  # a standing trade that this would double
    report: Report | None = None  # to be sent

    def focus(self) -> str | None:
        fields = fields_of(self.sections)
        if self.errors or self.trade:
            return next((one.name for one in fields if one.name in self.errors), None)
        return next((f.name for f in fields if f.required and not self.values[f.name]), None)

    def add_error(self, name: str | None, text: str) -> None:
        if name == "cusip" and not self.values.get(name):
            name = "symbol"
        place = name if name and name in self.values else ""
        self.errors[place] = f"{self.errors.get(place, '')} {text}".lstrip()

    def reject(self, reason: str) -> None:
        found = wording.finding(reason)
        self.add_error(found.column, f"{found.cause}. {found.cure} ({reason}).")


class NotAllowed(NamedTuple):
    """The account may see the trade, but this change is not open to it."""


def changes_allowed(viewer: Viewer, trade: TraceTrade, today: date) -> set[Action]:
    """Sections 1.1 and 3.3. A reversal repeats its original, so it has nothing to correct."""
    if not viewer.is_reporter(trade) or trade.status is not Status.OPEN:
        return set()
    if trade.reported.date() == today:
        return {Action.CANCEL} if trade.text.reversal else {Action.CANCEL, Action.CORRECT}
    return set() if trade.text.reversal else {Action.REVERSE}


def prepare(store: Connection, policy: Policy, ask: FormRequest) -> FilledForm | NotAllowed | None:
    """Return None for a trade that the account may not see."""
    viewer, today = viewer_of(store, ask.account), ask.now.date()
    trade = viewer.sees(read_trade(store, ask.number))
    if ask.action is Action.ENTER:
        filled = FilledForm(ask.action, None, form_fields.layout(viewer.firms, None))
        known = _new_values(store, viewer, trade, today)
    elif trade is None:
        return None
    elif ask.action not in changes_allowed(viewer, trade, today):
        return NotAllowed()
    else:
        filled, known = FilledForm(ask.action, trade), form_fields.values_of(trade)
        if ask.action is Action.CORRECT:
            filled.sections = form_fields.layout(viewer.firms, trade)
    fields = fields_of(filled.sections)
    filled.values = opened = {one.name: known.get(one.name, "") for one in fields}
    if ask.typed is None:
        return filled
    filled.values = opened | {f.name: ask.typed.get(f.name, "") for f in fields if not f.locked}
    if ask.action is Action.CORRECT and filled.values == opened:
        filled.add_error(None, "You have changed nothing.")
    elif draft := _draft(filled):
        with closing(Rehearsal(store, policy, ask.now, viewer)) as rehearsal:
            _check(rehearsal, policy, ask, filled, draft)
    return filled


def _new_values(store: Connection, viewer: Viewer, model: TraceTrade | None, today: date) -> Values:
    """A cancelled or reversed trade is entered again with its reference, date and time."""
    fresh = {"trade_date": today.isoformat()}
    if model is None or model.text.reversal or not viewer.is_reporter(model):
        return fresh | ({} if viewer.firms[1:] else {"rpid": viewer.name})
    copied = form_fields.values_of(model) | {"override": ""}
    firms = StoredState(store).trace
    for name, mpid in (("rp_clearing", model.text.rpid), ("cp_clearing", model.text.cpid)):
        if (firm := firms.firm(mpid)) and firm.clearing_number == copied[name]:
            copied[name] = ""  # so that it follows a change of the firm
    # With both, a change of one would disagree with the other.
    copied["cusip"] = "" if copied["symbol"] else copied["cusip"]
    if model.status in (Status.CANCELLED, Status.REVERSED):
        return copied
    return copied | fresh | {"reference": "", "trade_time": ""}


def _draft(filled: FilledForm) -> Draft | None:
    trade = filled.trade
    number = str(trade.control_number) if trade else ""
    if trade and not filled.sections:
        day, text = trade.executed.date(), form_fields.undated(trade)
        if filled.action is Action.CANCEL:
            return Draft(RowAction.CANCEL, day, text, control_number=number)
        return Draft(RowAction.NEW, day, structs.replace(text, reversal="R", memo=number))
    read = form_fields.read(filled.sections, filled.values, trade)
    if isinstance(read, dict):
        filled.errors = read
        return None
    text, day = read
    if trade is None:
        return Draft(RowAction.NEW, day, text)
    return Draft(RowAction.MODIFY, day, text, trade.text.reference, number)


def _check(
    rehearsal: Rehearsal, policy: Policy, ask: FormRequest, filled: FilledForm, draft: Draft
) -> None:
    """Give the form its report, unless it has a fault, or a warning that has not been shown."""
    today = ask.now.date()
    if draft.traded_on > today:
        filled.add_error("trade_date", "This is in the future.")
        return
    filled.twin = _twin(rehearsal, filled, draft)
    if filled.twin:
        if filled.sections:
            filled.add_error("reference", "A trade of this reference and date stands already.")
        else:
            filled.add_error(None, "The reversed trade was entered again, so it would stand twice.")
        return
    report = report_of(ask.account.name, ask.reference, draft.trade.rpid, draft.text(today))
    answer = rehearsal.answer(report)
    if isinstance(answer, ctci.Reject):
        filled.reject(answer.reason)
        return
    found = [*Doubts(rehearsal.site, policy.calendar).about(terms_of_row(draft))]
    names = [_FIELD_OF_DOUBT.get(one.column, one.column) for one in found]
    marks = [*map(doubts.mark, found, map(filled.values.get, names))]
    if {*marks} <= {*(ask.typed or {}).get("accepted", "").split()}:
        filled.report = report
        return
    for name, doubt in zip(names, found, strict=True):
        filled.add_error(name, doubts.sentence(doubt))
    filled.doubts = " ".join(marks)


def _twin(rehearsal: Rehearsal, filled: FilledForm, draft: Draft) -> int | None:
    """TRACE detects no duplicate, so look for a standing trade with this reference and date."""
    text, day, old = draft.trade, draft.traded_on, filled.trade
    if filled.action is Action.CANCEL and old and old.reverses:  # which makes that one stand again
        original = rehearsal.trade(old.reverses)
        text = original.text if original else text
    elif not filled.sections or (
        old and (old.text.reference, old.executed.date()) == (text.reference, day)
    ):
        return None
    for one in rehearsal.recall(text.rpid, filter(None, [text.reference]), [day]):
        if one.status is Status.OPEN and not one.text.reversal and one.executed.date() == day:
            return one.control_number
    return None
