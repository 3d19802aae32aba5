"""Writes MT509s: RTRS's affirmations and reasons, and the network's rejections."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Side, Status
from gateway.core.rtrs.codes import CODES
from gateway.core.state import Counter
from protocol.iso15022 import MT509, MT515, Reason, encode_mt509, find_reference, format_datetime
from protocol.iso15022.mt509 import AFFIRMED, NOT_AFFIRMED, REJECTED
from protocol.iso15022.mt515 import NO_REFERENCE

_MAX_REASONS = 7  # v3.0 section 2.4
_MAX_TEXT = 80


@dataclass(eq=False)
class Rejection(Exception):
    """A report goes no further than NSCC's network. Raised before anything is applied."""

    code: str
    text: str
    report: MT515 | None = None
    limit: str | None = None
    by_rttm: bool = False  # RTTM also says which kind of record it refused


def kept_status(stored: Side | None) -> str:
    """Return RSTA for a report that was not applied: XSAT, XQUE or XUNS (Appendix B.3)."""
    return f"X{stored.status[:3]}" if stored else "NSTA"


def status_of(codes: Sequence[str]) -> Status:
    """`codes` are worst first."""
    if not codes:
        return Status.SATISFACTORY
    return Status.UNSATISFACTORY if codes[0].startswith("U") else Status.QUESTIONABLE


def reject(context: DecisionContext, entry: JournalEntry, rejection: Rejection) -> None:
    report = rejection.report
    by_rttm = report.record_type if report and rejection.by_rttm else None
    reason = Reason(
        kind="REJT",
        code=rejection.code,
        modify_rejected=by_rttm == "MDFC",
        dk_rejected=by_rttm == "TDDK",
        text=rejection.text[:_MAX_TEXT],
    )
    status = MT509(
        sender="NSCCTRRS",
        receiver=(report and report.sender) or entry.account,
        reference=new_reference(context),
        function=_function(report),
        prepared=format_datetime(context.now),
        xref=(report and report.xref) or None,
        related_reference=report.reference if report else find_reference(entry.payload),
        status="CPRC//REJT" if by_rttm == "CANC" else REJECTED,
        reasons=(reason,),
    )
    if report and by_rttm == "TDDK":  # it names the other party's side
        _, theirs = own_and_contra(report)
        status = replace(status, xref=None, contra_xref=(theirs and theirs.xref) or None)
    elif report and by_rttm in ("MDFC", "CANC"):
        status = replace(
            status,
            previous_xref=None if report.previous_xref in NO_REFERENCE else report.previous_xref,
            tid=report.tid or None,
            match_number=report.match_number or None,
        )
    context.reply(entry.account, encode_mt509(status), entry.id)


def answer(
    context: DecisionContext,
    entry: JournalEntry,
    report: MT515,
    codes: Sequence[str],
    regulatory_status: str,
    side: Side | None = None,
    previous_xref: str | None = None,
    *,
    tell_submitter: bool = False,
) -> None:
    """Queue RTRS's answer. `codes` are worst first, and the first carries the status."""
    context.answered_codes = codes
    rttm = side.comparison if side else None
    status = MT509(
        sender="MSRBRTRS",
        receiver=report.sender,
        reference=new_reference(context),
        function=_function(report),
        prepared=format_datetime(context.now),
        xref=(side.terms.xref if side and report.xref in NO_REFERENCE else report.xref) or "NONREF",
        previous_xref=previous_xref,
        related_reference=report.reference,
        tid=format_tid(rttm.tid) if rttm else None,
        match_number=format_tid(rttm.match_number) if rttm else None,
        control_number=str(side.trade_id) if side and not rttm else None,
        regulator_only=None if "01" in report.destinations else "DEST02",
        status=NOT_AFFIRMED if codes else AFFIRMED,
        reasons=reasons(context, codes, regulatory_status) if codes else (),
    )
    context.reply(entry.account, encode_mt509(status), entry.id)
    if tell_submitter and side and side.account != entry.account:
        copy = replace(status, receiver=side.sender, reference=new_reference(context))
        if not context.is_dealer(side.account):
            context.reply(side.account, encode_mt509(copy), None)


def reasons(
    context: DecisionContext, codes: Sequence[str], regulatory_status: str
) -> tuple[Reason, ...]:
    renamed = context.policy.rules.codes
    return tuple(
        Reason(
            kind="NAFI",
            code=renamed.get(code, code),
            regulatory_status=None if place else regulatory_status,
            text=CODES[code].wire_text,
        )
        for place, code in enumerate(codes[:_MAX_REASONS])
    )


def format_tid(number: int | None) -> str | None:
    return None if number is None else str(number).zfill(10)


def new_reference(context: DecisionContext) -> str:
    return str(context.dated_number(Counter.REPLY_REFERENCE, context.today))


def _function(report: MT515 | None) -> str:
    return "CAST" if report and report.function == "CANC" else "INST"
