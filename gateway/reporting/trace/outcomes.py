"""What TRACE's answer to a report comes to, and where in the firm's file its fault lies."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from gateway.base.errors import GatewayError
from gateway.reporting.outcomes import Finding, Outcome, Status, unreadable
from gateway.reporting.trace.advice import TRANSIENT, Withheld, advice_for
from gateway.reporting.trace.blotter import COLUMN_OF
from gateway.reporting.trace.matching import (
    correlation_key_in,
    correlation_key_of,
    echo_correlation_key,
    fits,
    read_reply,
)
from gateway.reporting.trace_reports import Draft, TraceReport
from protocol import ctci
from protocol.ctci import layouts
from protocol.ctci.envelope import find_sequence, read_envelope

_FIRST_LINES = {ctci.Entry: layouts.ENTRY, ctci.Cancel: layouts.CANCEL, ctci.NoWas: layouts.NO_WAS}
_APPENDED = {
    "SLD": "Marked SLD: it was reported late",
    ".A": "Marked .A: it was executed after the market's close",
}


def is_transient(reply: object) -> bool:
    """Tell whether it refuses a report only for the time being."""
    return isinstance(reply, ctci.Reject) and reply.reason in TRANSIENT


def judge_trace(
    report: TraceReport,
    answers: Sequence[ctci.Reply],
    message: bytes | None = None,
    withheld: Withheld | None = None,
) -> Outcome:
    """`message` is what was sent for the report."""
    sequence = find_sequence(message) if message else None
    for answer in answers:
        if not isinstance(answer, ctci.Reject):
            note = None if isinstance(answer, ctci.Cancelled) else _note(report, answer)
            return Outcome(report, Status.SATISFACTORY, (), answer.control_number, note, sequence)
    if answers and isinstance(last := answers[-1], ctci.Reject):
        return Outcome(report, Status.REFUSED, (finding(report, last.reason),), sequence=sequence)
    if withheld is None:
        return Outcome(report, Status.UNANSWERED, sequence=sequence)
    found = (finding(report, withheld),)
    if withheld is Withheld.IN_DOUBT:
        return Outcome(report, Status.UNANSWERED, found, sequence=sequence)
    return Outcome(report, Status.REFUSED, found, note="Not sent")


def _note(report: TraceReport, answer: ctci.Accepted | ctci.Corrected) -> str | None:
    marked = _APPENDED.get(answer.append_modifier) or _APPENDED.get(answer.trade.modifier)
    if report.from_blotter and answer.trade.as_of and not answer.trade.reversal:
        return "Reported as-of, since its trade date has passed" + (f". {marked}" if marked else "")
    return marked


def finding(report: TraceReport, reason: str) -> Finding:
    advice = advice_for(reason)
    found = Finding(str(reason), advice.cause, advice.cure, report.line)
    content = report.content
    if isinstance(content, Draft):
        return replace(found, column=COLUMN_OF.get(advice.field or ""))
    envelope = read_envelope(report.payload)
    first = report.line + envelope.first_line - 1
    if advice.field == "trailer":
        return replace(found, line=first + len(envelope.text), field="trailer")
    lines = (_FIRST_LINES[type(content.text)], layouts.SECOND_LINE)[: len(envelope.text)]
    for line, layout in enumerate(lines, first):
        if span := layout.spans.get(advice.field or ""):
            name = (advice.field or "").removeprefix("target_").rstrip("_")
            return replace(found, line=line, field=f"{name} ({span.start + 1}-{span.stop})")
    return found


def reconcile_trace(
    reports: Sequence[TraceReport], replies: Iterable[bytes]
) -> tuple[list[Outcome], list[bytes]]:
    """Return each message's outcome, and the replies that answer none."""
    if row := next((one for one in reports if one.from_blotter), None):
        raise GatewayError(
            f"{row.source} is a blotter, whose rows have no sequence numbers to match: "
            "name the messages that build wrote from it."
        )
    messages = {one.reference: one for one in reports if not one.fault}
    texts = {
        name: one.content.text
        for name, one in messages.items()
        if isinstance(one.content, ctci.Message)
    }
    by_key: dict[str | None, list[str]] = defaultdict(list)
    for name, text in texts.items():
        by_key[correlation_key_of(text)].append(name)
    answers: dict[str | None, list[ctci.Reply]] = defaultdict(list)
    # Saved in a file, a reply may have lost its blanks, so two copies can differ in their bytes.
    read = {read_reply(payload) or payload: payload for payload in replies}
    others = []
    # Rejects first, since they tell which of two like messages a notification cannot be for.
    for reply, payload in sorted(read.items(), key=lambda pair: _order(pair[0])):
        found = None
        if isinstance(reply, ctci.Reject):
            found = _echoed(reply, messages)
        elif not isinstance(reply, bytes):
            alike = (one for one in by_key[correlation_key_in(reply)] if fits(texts[one], reply))
            found = next((one for one in alike if all(map(is_transient, answers[one]))), None)
        if found is None or isinstance(reply, bytes):
            others.append(payload)
        else:
            answers[found].append(reply)
    outcomes = [
        unreadable(one) if one.fault else judge_trace(one, answers[one.reference], one.payload)
        for one in reports
    ]
    return outcomes, others


def _order(reply: ctci.Reply | bytes) -> str:
    return "" if isinstance(reply, ctci.Reject | bytes) else reply.control_number


def _echoed(reject: ctci.Reject, messages: dict[str, TraceReport]) -> str | None:
    if (name := TraceReport(reject.echo).reference) in messages:
        return name
    cut = echo_correlation_key(reject.echo)
    is_cut = len(reject.echo) > ctci.MAX_CHARACTERS // 2
    return next(
        (n for n, one in messages.items() if is_cut and echo_correlation_key(one.payload) == cut),
        None,
    )
