"""Checks an uploaded municipal blotter, and reads the answers to it. It runs in a worker."""

from datetime import datetime
from sqlite3 import Connection

from gateway.core import inputs
from gateway.core.policy import Policy
from gateway.core.records import Form
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.reporting.checking import check_rtrs
from gateway.reporting.outcomes import Outcome, Status
from gateway.reporting.overlay_state import RESEND
from gateway.reporting.reports import Report
from gateway.reporting.warnings import Doubts, terms_of_message
from gateway.reporting.xrefs import scope_of
from gateway.store.state import StoredState, counter
from gateway.web.portal.dealers import doubts
from gateway.web.portal.dealers.advice import on_screen
from gateway.web.portal.dealers.reading import find_receipt
from gateway.web.portal.dealers.recognising import Plan, recognise
from gateway.web.portal.dealers.reported import Reported, renamed_from
from gateway.web.portal.upload_rows import (
    ALREADY_SENT,
    TO_CHECK,
    WARNED,
    Answer,
    Choice,
    Preview,
    Row,
    behind,
)
from gateway.web.portal.uploads import files
from protocol.iso15022 import MT515, parse_amount

_ACTIONS = {"INST": "New", "MDFC": "Modify", "CANC": "Cancel", "TDDK": "DK"}
_UNSATISFACTORY = Choice("unsatisfactory", "that RTRS would mark unsatisfactory, and not publish")


def preview(
    store: Connection, policy: Policy, account: Account, now: datetime, given: files.Files
) -> Preview:
    """Raises `GatewayError` if it is no blotter."""
    reports, notes = files.read(given, Report)
    plans = recognise(store, account, reports)
    to_check = [plan.report for plan in plans if not plan.left_out]
    checked = check_rtrs(store, policy, to_check, now, account.name)
    if len(checked.unchecked) > 1:
        notes.append("This does not allow for the reports that are pended at the site.")
    outcomes, earlier = iter(checked.outcomes), _EarlierRows()
    doubter = Doubts(StoredState(store), policy.calendar)
    rows = []
    for plan in plans:
        row = _row(plan)
        if not plan.left_out:
            row = _checked(row, plan, next(outcomes), doubter, account)
        rows.append(earlier.allow_for(row, _message(plan)))
    return Preview(rows, notes, _last_entry(store))


def find_outdated(store: Connection, account: Account, previewed: Preview) -> int | None:
    """Return the first row to send whose X-REF has had a report applied since the preview."""
    if _last_entry(store) == previewed.as_of:
        return None
    reported = Reported(store, account)
    for row in previewed.rows:
        if row.report is None or row.action == "DK":
            continue
        report = Report(row.report.payload)
        if message := report.message:
            pasts = (reported.past(message, xref) for xref in report.xrefs)
            if any(past.latest > previewed.as_of for past in pasts):
                return row.number
    return None


def _last_entry(store: Connection) -> int:
    return counter(store, Counter.JOURNAL)


def read_answer(store: Connection, account: Account, report: inputs.Report) -> Answer | None:
    assert report.form
    if (receipt := find_receipt(store, account, report.form.reference)) is None:
        return None
    side = receipt.entry.side
    link = f"/portal/trades/{side.id}" if side else None
    return Answer(receipt.status.value, receipt.findings, link)


def _message(plan: Plan) -> MT515:
    assert plan.report.message
    return plan.report.message


def _row(plan: Plan) -> Row:
    message = _message(plan)
    price = message.regulatory_price or message.price
    return Row(
        plan.report.line,
        plan.report.shown_xref,
        "Correction" if plan.basis else _ACTIONS[message.record_type or ""],
        "Sell" if message.buy_sell == "SELL" else "Buy",
        message.cusip,
        parse_amount(message.par) if message.par else None,
        parse_amount(price) if price else None,
        plan.left_out or "",
        notes=tuple(plan.notes),
        link=f"/portal/trades/{plan.side.id}" if plan.side else None,
    )


def _checked(row: Row, plan: Plan, outcome: Outcome, doubter: Doubts, account: Account) -> Row:
    status = outcome.status
    if outcome.note == RESEND and status is not Status.REFUSED:
        return row._replace(status=ALREADY_SENT)
    found = list(doubter.about(terms_of_message(plan.report)))
    warnings = [*map(doubts.sentence, found)]
    if outcome.note and outcome.note != RESEND:
        warnings.append(f"{outcome.note.removeprefix('Warning: ')}.")
    row = row._replace(
        status=status.value, findings=on_screen(outcome.findings), warnings=tuple(warnings)
    )
    if status is Status.REFUSED:  # it would be remembered, and refused again once it was cured
        return row
    needs = {plan.choice} if plan.choice else set()
    if status is Status.UNSATISFACTORY and row.action != "Cancel":
        needs.add(_UNSATISFACTORY)
    elif any(map(doubts.may_be_wrong, found)):
        needs.add(WARNED)
        row = row._replace(status=TO_CHECK)
    form = Form(plan.report.reference or "", plan.basis)
    report = inputs.Report(account.name, plan.report.wire(), True, form=form)
    return row._replace(report=report, needs=frozenset(needs))


class _EarlierRows:
    """A row goes only if the earlier rows of its trade do, or it could change another trade."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str | None, str | None], Row] = {}  # by scope and X-REF

    def allow_for(self, row: Row, message: MT515) -> Row:
        if message.record_type == "TDDK" or row.status == ALREADY_SENT:
            return row
        scope, is_new = scope_of(message), row.action in ("New", "Correction")
        renames = renamed_from(message)
        own, named = (
            (scope, message.xref),
            {message.xref, renames, message.reversed_reference},
        )
        earlier = [self._rows[scope, xref] for xref in named if (scope, xref) in self._rows]
        for before in sorted(earlier, key=lambda one: one.number):
            if before.report is None and not (is_new and before.xref == row.xref):
                held = behind(before.number)
                self._rows[own] = before
                return row._replace(
                    status=Status.REFUSED.value, findings=(held,), report=None, needs=frozenset()
                )
            if row.report and not before.needs <= row.needs:
                notes = (*row.notes, f"It is sent only if row {before.number} is.")
                row = row._replace(needs=row.needs | before.needs, notes=notes)
        # A refused Modify or Cancel leaves its X-REF naming the same trade.
        if row.report or is_new or renames:
            self._rows[own] = row
        return row
