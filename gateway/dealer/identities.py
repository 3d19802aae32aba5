"""Which report each row of a run is: one that is known, or a new one under an unused reference."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry, Known, is_correction, step_of, system_of
from gateway.dealer.machine.history import Doubt, Effect, Step, locate
from gateway.dealer.spool import Spool
from gateway.dealer.systems.base import R, TradeKey
from gateway.reporting.trace_reports import AnyReport


@dataclass
class Identities:
    """Each is by the number of a report in the run. One that is in neither is new."""

    known: dict[int, Known] = field(default_factory=dict)
    repeats: dict[int, int] = field(default_factory=dict)  # an earlier report of the run
    doubt: str | None = None
    in_place: dict[str, str] = field(default_factory=dict)  # by file: a doubt, if that is another
    warnings: list[str] = field(default_factory=list)


def identify(reports: Sequence[AnyReport], spool: Spool | None) -> Identities:
    found = Identities()
    if spool and not spool.knows_any_of(reports):
        spool = None  # which spares a new blotter four queries for each row
    has_old_receipts = bool(spool and spool.has_unordered_receipts())
    first: dict[str | None, int] = {}
    for keys, numbers in _trades(reports):
        history = spool.history(keys) if spool else {}
        if keys and (history or numbers[1:] or has_old_receipts):
            rows, numbers = _rows(reports, numbers)
            if spool and has_old_receipts:
                history = spool.unordered_history([reports[n] for n in rows.values()]) | history
            _locate(reports, rows, history, found)
        for number in numbers:  # each is known by its reference alone
            report = reports[number]
            if (earlier := first.setdefault(report.reference, number)) != number:
                found.repeats[number] = earlier
            elif spool and (known := spool.recall(report)):
                found.known[number] = known
    for number, report in enumerate(reports if found.in_place else ()):
        # A file that has grown keeps its first row. Another batch under its name does not.
        doubt = found.in_place.pop(report.source, None)
        if number not in found.known and number not in found.repeats:
            found.doubt = found.doubt or doubt
    return found


def _trades(reports: Sequence[AnyReport]) -> Iterator[tuple[list[TradeKey], list[int]]]:
    """Yield each trade's keys, of which a renamed one has several, and its reports' numbers."""
    numbers: dict[TradeKey | None, list[int]] = {}
    linked: dict[TradeKey, list[TradeKey]] = {}
    for number, report in enumerate(reports):
        keys = system_of(report).keys(report)
        numbers.setdefault(keys[0] if keys else None, []).append(number)
        if keys[1:]:
            few, many = sorted((linked.setdefault(key, [key]) for key in keys), key=len)
            if few is not many:
                many += few
                linked.update(dict.fromkeys(few, many))
    for key in list(numbers):
        if key is None:
            yield [], numbers.pop(key)
        elif key in numbers:
            keys = linked.get(key, [key])
            yield keys, sorted(number for one in keys for number in numbers.pop(one, ()))


def _rows(reports: Sequence[AnyReport], numbers: list[int]) -> tuple[dict[Step, int], list[int]]:
    """Part a trade's rows from the reports whose references are the dealer's own."""
    rows, others = {}, []
    seen: Counter[bytes] = Counter()
    last = None
    for number in numbers:
        step = step_of(report := reports[number])
        if last and (step.source != last.source or step.line <= last.line):
            seen.clear()
        if system_of(report).is_row(report, seen[step.terms]):
            rows[step] = number
        else:
            others.append(number)
        seen[step.terms] += 1
        last = step
    return rows, others


def _locate(
    reports: Sequence[AnyReport],
    rows: dict[Step, int],
    history: dict[Step, Known],
    found: Identities,
) -> None:
    if not rows:
        return
    steps, doubts, overlaps = locate(list(history), list(rows))
    settled = set()
    for doubt in doubts:
        report = reports[rows[doubt.row]]
        if doubt.is_in_place:
            found.in_place.setdefault(report.source, _explain(doubt, report))
        elif system_of(report).is_afresh(report):
            settled.add(doubt.row)
        elif doubt.earlier.is_ordered or doubt.later not in rows:
            # Otherwise release 0.1.0 passed over `later`, which admission will name.
            found.doubt = found.doubt or _explain(doubt, report)
    for doubt in overlaps:
        if doubt.row not in settled:
            found.warnings.append(
                f"{_repetition(doubt, reports[rows[doubt.row]])}. It is taken for that report, "
                "and not sent again: if it was a return to those terms, that is not reported."
            )
    first = dict(rows)
    for (row, number), step in zip(rows.items(), steps, strict=True):
        if row in settled:
            continue
        if (earlier := first.setdefault(step, number)) != number:
            found.repeats[number] = earlier
        elif known := history.get(step):
            found.known[number] = known
            if isinstance(known, Entry) and known.report == reports[number]:
                known.report = reports[number]  # so that a large run holds it once
    if any(is_correction(step.source) for step in history):
        last = next((step for step in reversed(history) if not step.is_refused()), None)
        new = (step for step in steps if step not in history and step.effect is not Effect.ENDS)
        added = next((step for step in new if not is_correction(step.source)), None)
        if added and last and is_correction(last.source):
            found.warnings.append(
                f"{reports[rows[added]].place} is new, and its terms replace those of "
                f"{last.source}: if that was still meant, run it again."
            )


def _repetition(doubt: Doubt, report: AnyReport) -> str:
    def place(step: Step) -> str:
        return f" ({step.source}, row {step.line})" if step.source else ""

    since = "cancelled" if doubt.later.effect is Effect.ENDS else "changed"
    return (
        f"{report.place} repeats an earlier report of {report.shown_xref}{place(doubt.earlier)}, "
        f"and the trade has since been {since}{place(doubt.later)}"
    )


def _explain(doubt: Doubt, report: AnyReport) -> str:
    return (
        f"{_repetition(doubt, report)}, so it may be an old row or a return to those terms: leave "
        "it out, or to report it, submit it alone in a file of a new name with --new-reference."
    )


class References:
    """Gives a new report that goes back to earlier terms a reference of its own."""

    def __init__(self, is_taken: Callable[[AnyReport], object]) -> None:
        self._is_taken = is_taken
        self._times: Counter[bytes] = Counter()

    def unused(self, report: R) -> R:
        system = system_of(report)
        while self._is_taken(report):
            terms = system.terms(report)
            self._times[terms] += 1
            report = system.repeated(report, self._times[terms])
        return report


def as_submitted(reports: Sequence[R]) -> list[R]:
    """Return the reports as `submit` would send them from an empty spool."""
    result = list(reports)
    if len({one.reference for one in reports}) == len(reports):
        return result
    places = [n for n, report in enumerate(reports) if not report.fault]
    found = identify([reports[n] for n in places], None)
    if found.doubt:
        raise GatewayError(found.doubt)
    taken: set[str | None] = set()
    references = References(lambda report: report.reference in taken)
    for number, place in enumerate(places):
        report = reports[place]
        if number not in found.repeats:
            result[place] = references.unused(report)
            taken.add(result[place].reference)
        elif (first := result[places[found.repeats[number]]]).reference != report.reference:
            result[place] = replace(first, source=report.source, line=report.line)
    return result
