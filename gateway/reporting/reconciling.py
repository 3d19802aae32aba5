"""Matches replies that came by the dealer's own link to the reports that they answer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gateway.reporting.outcomes import Outcome, judge, read_answer
from gateway.reporting.reports import require_distinct_references
from gateway.reporting.trace.outcomes import reconcile_trace
from gateway.reporting.trace_reports import AnyReport, of_one_system
from protocol.iso15022 import MT509


@dataclass(frozen=True)
class Reconciled:
    outcomes: list[Outcome]
    other_replies: list[bytes]  # matches, advices, notices, and answers to other reports


def reconcile(reports: Sequence[AnyReport], replies: Iterable[bytes]) -> Reconciled:
    to_rtrs, to_trace = of_one_system(reports)
    if to_trace:
        return Reconciled(*reconcile_trace(to_trace, replies))
    # Replies are matched by RELA. Their order matters only among those of the same second.
    require_distinct_references(to_rtrs)
    answers: dict[str, list[MT509]] = {one.reference: [] for one in to_rtrs if one.reference}
    others = []
    for payload in dict.fromkeys(replies):
        answer = read_answer(payload)
        if answer and answer.related_reference in answers:
            answers[answer.related_reference].append(answer)
        else:
            others.append(payload)
    for found in answers.values():
        found.sort(key=lambda answer: answer.prepared or "")
    return Reconciled([judge(one, answers.get(one.reference or "", [])) for one in to_rtrs], others)
