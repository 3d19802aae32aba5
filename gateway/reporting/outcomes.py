"""What a report's replies come to, and where in the dealer's file each fault lies."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache

from gateway.core.rtrs.advice import ADVICE
from gateway.reporting.blotter import COLUMN_OF
from gateway.reporting.reports import KEPT_DECODED, Report
from gateway.reporting.trace_reports import AnyReport
from protocol.iso15022 import MT509, MessageError, Reason, decode_mt509
from protocol.iso15022.mt515 import locate_in_mt515

_OF_OWN_PARTY = ("dealer", "capacity", "participant")
_OF_HEADER = ("sender", "receiver")
_PURGES = ("/DELE", "/DEDK")
# What a second copy draws: its X-REF is in use, or the first has cancelled or renamed the trade.
_OF_A_SECOND_COPY = frozenset(("X01G", "X921", "X922", "E001", "E998"))
_SECOND_COPY_CURE = (
    "It was sent twice, so the first copy may stand and its reply be lost: look the trade up "
    "before you report it again"
)
_UNKNOWN_CURE = "Look the code up in the sender's specification"


class Status(StrEnum):
    SATISFACTORY = "satisfactory"
    QUESTIONABLE = "questionable"
    UNSATISFACTORY = "unsatisfactory"  # stored, but to be corrected
    REFUSED = "refused"  # nothing was applied
    PENDED = "pended"  # on the gateway's disk, to be decided after the next Open
    UNANSWERED = "unanswered"


# By a code's first letter, worst first (reporting specification v1.2.1, Appendix B).
_SEVERITY = {
    "X": Status.REFUSED,
    "U": Status.UNSATISFACTORY,
    "Q": Status.QUESTIONABLE,
    "N": Status.QUESTIONABLE,
    "S": Status.SATISFACTORY,
}


@dataclass(frozen=True)
class Finding:
    code: str  # or TRACE's reason
    cause: str
    cure: str
    line: int  # of the file: the field's own, or the report's first if it lacks the field
    field: str | None = None  # such as 22F::TRCA
    column: str | None = None  # if the report is a blotter's row


@dataclass(frozen=True)
class Outcome:
    report: AnyReport
    status: Status
    findings: tuple[Finding, ...] = ()
    control_number: str | None = None  # RTRS's or TRACE's, or RTTM's TID
    note: str | None = None
    sequence: int | None = None  # the trailer's, of a report to TRACE


@lru_cache(KEPT_DECODED)
def read_answer(payload: bytes) -> MT509 | None:
    """Return the reply if it accepts or faults a report, as a match or a purge does not."""
    try:
        reply = decode_mt509(payload)
    except MessageError:
        return None
    status = reply.status or ""
    answers = status.startswith(("AFFM/", "IPRC/", "CPRC/")) and not status.endswith(_PURGES)
    return reply if answers else None


def is_rejection(reply: MT509) -> bool:
    return (reply.status or "").endswith("/REJT")


def without_refused_resends(answers: Iterable[MT509]) -> list[MT509]:
    """NSCC decides a resend afresh. To refuse it as a duplicate does not undo the acceptance."""
    kept, has_accepted = [], set()  # RTRS and RTTM each give their own verdict
    for reply in answers:
        is_from_rtrs = (reply.status or "").startswith("AFFM/")
        codes = {reason.code or "" for reason in reply.reasons}
        if is_from_rtrs not in has_accepted or codes.isdisjoint(_OF_A_SECOND_COPY):
            kept.append(reply)
        if not (is_rejection(reply) or any(code.startswith("X") for code in codes)):
            has_accepted.add(is_from_rtrs)
    return kept


def of_a_second_copy(outcome: Outcome) -> Outcome:
    """The usual cure, a new X-REF, could double a trade whose first copy was taken."""
    findings = (
        replace(one, cure=_SECOND_COPY_CURE) if one.code in _OF_A_SECOND_COPY else one
        for one in outcome.findings
    )
    return replace(outcome, findings=tuple(findings))


def judge(
    report: Report,
    answers: Sequence[MT509],
    *,
    ignoring: Collection[str] = (),
    renamed: Mapping[str, str] | None = None,
) -> Outcome:
    """Weigh a report's answers, oldest first. RTRS's latest replaces its earlier ones."""
    if not answers:
        return Outcome(report, Status.UNANSWERED)
    answers = without_refused_resends(answers)
    from_rtrs = [one for one in answers if (one.status or "").startswith("AFFM/")]
    accepted = [one for one in answers if not is_rejection(one)]
    # These two are not remembered, so the same report may have been taken since.
    rejections = [one for one in answers if is_rejection(one) and not (accepted and can_retry(one))]
    statuses, findings = {Status.SATISFACTORY}, []
    for reply in rejections[-1:] + from_rtrs[-1:]:
        if not reply.reasons and reply.status != "AFFM//AFFI":
            statuses.add(Status.REFUSED if is_rejection(reply) else Status.UNSATISFACTORY)
        for reason in reply.reasons:
            code = (renamed or {}).get(reason.code or "", reason.code or "")
            if code not in ignoring:
                severity = _SEVERITY.get(code[:1], Status.UNSATISFACTORY)
                statuses.add(Status.REFUSED if is_rejection(reply) else severity)
                findings.append(_finding(report, code, reason))
    numbers = [number for one in answers if (number := one.control_number or one.tid)]
    worst = next(status for status in _SEVERITY.values() if status in statuses)
    return Outcome(report, worst, tuple(findings), numbers[-1] if numbers else None)


def can_retry(reply: MT509) -> bool:
    """Tell whether the gateway forgets this refusal, so that the same bytes may be sent again."""
    return any(reason.code in ("E016", "F002") for reason in reply.reasons)


def unreadable(report: AnyReport) -> Outcome:
    if isinstance(report, Report):
        return Outcome(report, Status.REFUSED, (_finding(report, "F999", Reason(code="F999")),))
    fault = report.fault
    assert fault is not None
    text = str(fault)
    cause = text[0].upper() + text[1:]
    if fault.line and report.line > 1 and text.startswith("line "):
        cause = f"The message's {text}"
    line = report.line + (fault.line or 1) - 1
    found = Finding(fault.reason.partition(":")[0], cause, "Mend the message there", line)
    return Outcome(report, Status.REFUSED, (found,))


def recalled(report: Report, status: Status, codes: Iterable[str], number: str | None) -> Outcome:
    """Rebuild an outcome whose replies are no longer kept."""
    findings = tuple(_finding(report, code, Reason(code=code)) for code in codes)
    return Outcome(report, status, findings, number)


def _finding(report: Report, code: str, reason: Reason) -> Finding:
    advice = ADVICE.get(code)
    if advice is None:
        return Finding(code, reason.text or "No reason was given", _UNKNOWN_CURE, report.line)
    cause, cure, field, line = advice.cause, advice.cure, None, None
    if code == "F999":
        text = str(report.fault or reason.text or cause)
        if match := re.fullmatch(r"line (\d+): (.+)", text):
            line, text = int(match[1]), match[2]
        cause, cure = text[0].upper() + text[1:], "Mend the message there"
    elif reason.kind == "REJT" and reason.text:
        cause = reason.text  # one code of the network's has many causes
    if advice.field:
        field, line = _locate(report, advice.field)
    code = reason.code or code
    if report.from_blotter:
        dated = code in ("U211", "U212", "X911", "X925")
        column = "trade_date" if dated else COLUMN_OF.get(advice.field or "")
        return Finding(code, cause, cure, report.line, field, column)
    return Finding(code, cause, cure, report.line + (line or 1) - 1, field)


def _locate(report: Report, name: str) -> tuple[str | None, int | None]:
    if report.message is None:
        return None, None
    if name in _OF_HEADER:
        return "header", 1
    own, contra = ("BUYR", "SELL") if report.message.buy_sell == "BUYI" else ("SELL", "BUYR")
    if name == "contra":
        found = locate_in_mt515(report.payload, "participant", contra)
    else:
        found = locate_in_mt515(report.payload, name, own if name in _OF_OWN_PARTY else "")
    return found or (None, None)
