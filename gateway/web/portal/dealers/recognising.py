"""Decides what each row of a blotter is, by what has been reported of its trade before.

A trade's rows are matched in order to its applied reports, so a correction that goes back to
earlier terms is still new. A row that could be either a trade's or another's is the user's to
choose, and is never guessed.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import timedelta
from sqlite3 import Connection

from msgspec.structs import replace

from gateway.base.instants import wall_time
from gateway.core.records import Basis, Side, Stage, Status, Terms
from gateway.core.reference import Account, Role
from gateway.core.rtrs.portal import basis_of
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.xrefs import scope_of
from gateway.web.portal.dealers import messages
from gateway.web.portal.dealers.reported import Applied, Past, Reported, renamed_from, terms_in
from gateway.web.portal.dealers.wording import describe
from gateway.web.portal.upload_rows import ALREADY_SENT, Choice
from protocol.iso15022 import MT515, encode_mt515

_THREE_YEARS = timedelta(days=3 * 365)

MENDED = Choice("mended", "to correct trades that are unsatisfactory", ticked=True)
CHANGED = Choice("changed", "to correct trades that were reported with other terms")
AGAIN = Choice("again", "as new trades, though a like one was cancelled or renamed")


@dataclass
class Plan:
    """What to do with a row."""

    report: Report
    left_out: str | None = None  # its status, if it is not to be sent whatever RTRS would say
    notes: list[str] = field(default_factory=list)
    side: Side | None = None  # the trade that it is of, or may be of
    choice: Choice | None = None
    basis: Basis | None = None  # if it was New, and has been made a correction


@dataclass
class _Progress:
    """How far the file has come with one X-REF."""

    after: int = 0  # the journal id of the latest report that a row has matched
    side: Side | None = None  # which that report was of, unless it has been renamed
    changes: list[Plan] = field(default_factory=list)  # the rows since, which matched none
    is_past: bool = False  # a new row has taken or freed the X-REF, so no later one is old


def recognise(store: Connection, account: Account, reports: list[Report]) -> list[Plan]:
    reported, plans = Reported(store, account), [Plan(report) for report in reports]
    by_xref: dict[tuple[str | None, str], _Progress] = defaultdict(_Progress)
    matched: set[int] = set()  # the sides that rows of this file have been found to be of
    for plan in plans:
        message = plan.report.message
        assert message and message.xref
        if message.record_type == "TDDK":
            continue
        scope, former = scope_of(message), renamed_from(message)
        progress, past = (
            by_xref[scope, former or message.xref],
            reported.past(message, message.xref),
        )
        is_new = message.record_type == "INST"
        side_id = progress.side.id if progress.side and not is_new else None
        applied = None if progress.is_past else past.find(message, progress.after, side_id)
        if applied:
            _already_sent(plan, applied, _holder(past, message.xref))
            for overtaken in progress.changes:
                overtaken.left_out = ALREADY_SENT
                overtaken.notes = [f"It would undo row {plan.report.line}, which has been sent."]
            progress.after, progress.side, progress.changes = applied.journal_id, applied.side, []
            matched.add(applied.side.id)
        elif is_new and not progress.is_past:
            _new(plan, past, progress, account, matched)
        elif not progress.is_past:
            _change(plan, message, progress)
        if former:
            by_xref[scope, message.xref] = progress
            by_xref[scope, former] = _Progress(progress.after, is_past=progress.is_past)
        if past.sides and not applied:  # its bytes may be an old row's, and pass for a resend
            content = b"%b after %d" % (plan.report.payload, past.latest)
            plan.report = plan.report.with_reference(reference_for(content))
    return plans


def _stands(side: Side) -> bool:
    return not (side.cancelled or (side.comparison and side.rttm.stage is Stage.PURGED))


def _holder(past: Past, xref: str) -> Side | None:
    standing = (one for one in past.sides.values() if one.terms.xref == xref and _stands(one))
    return max(standing, key=lambda one: one.id, default=None)


def _fate(side: Side, xref: str | None) -> str | None:
    """Say what has become of a trade that its X-REF no longer names."""
    if side.cancelled:
        was_reversed = side.comparison and side.trade_id and side.rttm.stage is not Stage.CANCELLED
        return "reversed or cancelled" if was_reversed else "cancelled"
    if not _stands(side):
        return "purged without a match"
    return f"renamed {side.terms.xref}" if side.terms.xref != xref else None


def _already_sent(plan: Plan, applied: Applied, holder: Side | None) -> None:
    message, side = plan.report.message, applied.side
    assert message
    plan.left_out, plan.side = ALREADY_SENT, side
    plan.notes = [f"Sent by {applied.account} on {wall_time(applied.received_at):%Y-%m-%d %H:%M}."]
    if message.record_type == "CANC":
        if holder:
            plan.side = holder
            plan.notes.append("A later trade has this X-REF, and stands: cancel it from its page.")
    elif fate := _fate(side, message.xref):
        plan.notes.append(f"The trade has since been {fate}.")
    elif _differences(side.terms, terms_in(message, "")):
        plan.notes.append("The trade has since been corrected.")
    if _stands(side) and side.status is Status.UNSATISFACTORY:
        plan.notes.append(f"It is still unsatisfactory: {', '.join(side.codes)}.")


def _differences(stored: Terms, stated: Terms) -> list[str]:
    was, now = describe(stored), describe(stated)
    return [
        f"{label}: {was[label] or 'none'} → {text or 'none'}"
        for label, text in now.items()
        if text != was[label] and label != "Submitter"
    ]


def _new(plan: Plan, past: Past, progress: _Progress, account: Account, matched: set[int]) -> None:
    message = plan.report.message
    assert message
    xref, terms = message.xref or "", terms_in(message, "")
    holder = _holder(past, xref)
    if holder and not _is_an_earlier_trade(holder, terms):
        plan.side = holder
        if not (differences := _differences(holder.terms, terms)):
            plan.left_out, plan.notes = ALREADY_SENT, ["The trade stands with these terms."]
            return
        to_rttm = bool(account.role is Role.PARTICIPANT and holder.comparison)
        modify = messages.as_correction(message, holder, to_rttm=to_rttm and holder.rttm.in_rttm)
        payload = encode_mt515(replace(modify, reference=message.reference), "")
        plan.report = Report(payload, plan.report.source, plan.report.line, from_blotter=True)
        is_mended = holder.status is Status.UNSATISFACTORY and _is_like(holder.terms, terms)
        plan.choice, plan.basis = MENDED if is_mended else CHANGED, basis_of(holder)
        plan.notes = [f"A trade stands with this X-REF. {'; '.join(differences)}."]
        if not is_mended:
            plan.notes.append("If this is a different trade, give it its own X-REF.")
        progress.changes.append(plan)
        return
    progress.is_past = True
    for side in past.sides.values():
        is_gone = side.cancelled or side.terms.xref != xref
        if is_gone and side.id not in matched and _is_like(side.terms, terms):
            plan.side, plan.choice = side, AGAIN
            plan.notes = [f"This may be the trade of this X-REF that was {_fate(side, xref)}."]


def _is_an_earlier_trade(holder: Side, stated: Terms) -> bool:
    """RTTM frees an X-REF when its trade settles, and RTRS after three years."""
    assert stated.traded
    if holder.comparison and holder.terms.traded:
        return holder.terms.traded.date() != stated.traded.date()
    return stated.traded - wall_time(holder.received_at) > _THREE_YEARS


def _is_like(stored: Terms, stated: Terms) -> bool:
    """An X-REF may be used again on another day, but a date may also be what was wrong."""
    one, other = stored.traded, stated.traded
    return not (one and other) or one.date() == other.date() or one.time() == other.time()


def _change(plan: Plan, message: MT515, progress: _Progress) -> None:
    is_cancel = message.record_type == "CANC"
    if progress.side:
        plan.side, named = progress.side, renamed_from(message) or message.xref
        # By its old X-REF, it would change whatever trade has taken that.
        if not progress.changes and (fate := _fate(plan.side, named)):
            plan.left_out = "refused"
            plan.notes = [f"Its trade has since been {fate}, so this X-REF no longer names it."]
            return
    if is_cancel and progress.changes and (first := progress.changes[0]).basis:
        # Nobody mends a trade in order to cancel it: this is likelier another of the same X-REF.
        first.left_out = "refused"
        first.notes.append(f"If row {plan.report.line} is to cancel that trade, delete this row.")
    progress.changes.append(plan)
    progress.is_past = is_cancel or bool(renamed_from(message))
