"""Outcomes as a table for people, or as JSON lines for programs."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from gateway.reporting.outcomes import Finding, Outcome, Status
from gateway.reporting.trace_reports import TraceReport

_HEADINGS = ("OUTCOME", "X-REF", "SEME", "CONTROL NUMBER", "FROM")
_TRACE_HEADINGS = ("OUTCOME", "REFERENCE", "SEQUENCE", "CONTROL NUMBER", "FROM")


def json_lines(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        report = outcome.report
        yield json.dumps(
            {
                "outcome": outcome.status,
                "file": report.source,
                "line": report.line,
                **(
                    {"reference": report.shown_xref, "sequence": outcome.sequence}
                    if isinstance(report, TraceReport)
                    else {"reference": report.reference, "xref": report.shown_xref}
                ),
                "control_number": outcome.control_number,
                "findings": [asdict(finding) for finding in outcome.findings],
                "note": outcome.note,
            }
        )


def table_lines(outcomes: Sequence[Outcome]) -> Iterator[str]:
    to_trace = any(isinstance(outcome.report, TraceReport) for outcome in outcomes)
    # The cells are made twice, so that a long table is never held whole.
    longest = [0] * len(_HEADINGS)
    for outcome in outcomes:
        longest = list(map(max, longest, map(len, _cells(outcome))))
    headings = _TRACE_HEADINGS if to_trace else _HEADINGS
    widths = {i: max(width, len(headings[i])) for i, width in enumerate(longest) if width}

    def line(cells: Sequence[str]) -> str:
        return "  ".join(cells[i].ljust(width) for i, width in widths.items()).rstrip()

    if outcomes:
        yield line(headings)
    for outcome in outcomes:
        yield line(_cells(outcome))
        for finding in outcome.findings:
            code = f"{finding.code} at" if to_trace else finding.code
            yield f"  {code} {_location(outcome, finding)}: {finding.cause.rstrip('.')}."
            yield f"       {finding.cure}."
        if outcome.note:
            yield f"  {outcome.note}."


def summary(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    parts = [f"{counts[status]} {status}" for status in Status if counts[status]]
    return f"{', '.join(parts) or 'No reports'}."


def _cells(outcome: Outcome) -> tuple[str, str, str, str, str]:
    report = outcome.report
    xref, number = report.shown_xref, outcome.control_number
    name = report.reference
    if isinstance(report, TraceReport):
        name = f"{outcome.sequence:04d}" if outcome.sequence else None
    return outcome.status, xref or "", name or "", number or "", report.place


def _location(outcome: Outcome, finding: Finding) -> str:
    parts = [f"{'row' if outcome.report.from_blotter else 'line'} {finding.line}"]
    if finding.column:
        parts.append(f"column {finding.column}")
    if finding.field:
        parts.append(f"field {finding.field}")
    return ", ".join(parts)
