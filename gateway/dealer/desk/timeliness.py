"""An examiner's record: when each report was due, when it went, and how soon it was mended."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from statistics import median

from gateway.dealer.desk.book import Book, eastern
from gateway.dealer.desk.standing import (
    LATE,
    Advice,
    Error,
    Standing,
    action_of,
    deadline_of,
    prepared_at,
    security_of,
)
from gateway.dealer.machine.states import State
from gateway.dealer.records import Record
from gateway.reporting.outcomes import Status
from gateway.reporting.trace.matching import read_reply
from protocol import ctci

_MOST_CODES = 7  # that an MT509 holds, the worst first: v3.0 section 2.4
_NO_TIMES = "Release 0.1.0 spooled it, and recorded no times"
_BARE = "Release 0.1.0 pruned it, and kept only its trade date and outcome"


@dataclass(frozen=True, slots=True, kw_only=True)
class Timing:
    """Times are Eastern. `read` to `answered` are by this host's clock."""

    xref: str | None = None
    action: str = ""
    cusip: str | None = None
    traded: datetime | date | None = None
    deadline: datetime | None = None
    read: datetime | None = None
    sent: datetime | None = None
    acknowledged: datetime | None = None
    answered: datetime | None = None
    outcome: str
    codes: str
    late: str  # yes, no, unknown, or nothing for a report that has no deadline to meet
    late_by: str = ""  # whose word that is: the reply's or the clock's
    replied: datetime | None = None  # by the clock of the system that replied
    corrected: str = ""  # yes, no, or nothing for a report with no error
    seconds_to_correct: int | None = None
    control_number: str | None = None
    reference: str | None = None
    source: str = ""
    note: str = ""


def timings(book: Book, first: date, last: date, now: datetime) -> list[Timing]:
    """Return those of the trade dates from `first` to `last`, in the order of their reading."""
    found: dict[tuple[int, float], Timing] = {}
    for trade in book.trades(book.records.traded_on(first, last)):
        errors = {one.record: one for one in reversed(trade.errors)}
        replacement = book.replacement(trade) if errors else None
        was_late = False
        for record in trade.records:
            error = errors.get(record)
            late, late_by = _lateness(record, was_late, now)
            was_late |= late == "yes" and record.is_applied
            dated = record.traded or trade.shown.traded or eastern(record.times.read)
            if dated is None or first <= dated.date() <= last:
                mender = (error.mended_by or replacement) if error else None
                found[record.order] = _timing(trade, record, late, late_by, error, mender)
    bare = [
        Timing(
            traded=date.fromisoformat(day) if day else None,
            outcome=status,
            codes=codes,
            late="yes" if LATE in codes else "unknown",
            late_by="reply" if LATE in codes else "",
            control_number=number,
            note=_BARE,
        )
        for day, status, codes, number in book.records.bare_receipts(first, last)
    ]
    return bare + [found[number] for number in sorted(found)]


def _timing(
    trade: Standing,
    record: Record,
    late: str,
    late_by: str,
    error: Error | None,
    mender: Record | Advice | None,
) -> Timing:
    read, sent, acknowledged, answered = map(eastern, record.times)
    outcome, state = error.outcome if error else record.outcome, record.entry.state
    names = {State.QUEUED: "unsent", State.IN_DOUBT: "in doubt"}
    return Timing(
        xref=record.report.shown_xref or trade.xref,
        action=action_of(record),
        cusip=security_of(record) or security_of(trade.shown),
        traded=record.traded or trade.shown.traded,
        deadline=deadline_of(record),
        read=read,
        sent=sent,
        acknowledged=acknowledged,
        answered=answered,
        outcome=names.get(state, outcome.status.value),
        codes=" ".join(one.code for one in outcome.findings),
        late=late,
        late_by=late_by,
        replied=prepared_at(record.answers[0]) if record.answers else None,
        corrected="" if error is None else "yes" if mender else "no",
        seconds_to_correct=_seconds(error, mender) if error and mender else None,
        control_number=record.outcome.control_number,
        reference=record.message.reference if record.message else None,
        source=record.report.place,
        note=_NO_TIMES if read is None else "",
    )


def _seconds(error: Error, mender: Record | Advice) -> int | None:
    """From the reply that named the error to the one that took its correction, by one clock."""
    reply = next(iter(mender.answers), None) if isinstance(mender, Record) else mender
    start, end = error.found_at, reply and prepared_at(reply)
    if not (start and end) and isinstance(mender, Record):  # TRACE's replies have no time
        start, end = error.record.times.answered or error.record.times.read, mender.times.answered
    return round((end - start).total_seconds()) if start and end else None


def _lateness(record: Record, was_late: bool, now: datetime) -> tuple[str, str]:
    """The regulator's word is taken where there is one, since its clock decides."""
    due, codes = deadline_of(record), [one.code for one in record.outcome.findings]
    if record.is_refused:  # it counts as never made
        return "", ""
    # Every Modify of a late trade repeats the code, but one may also make its trade late.
    if LATE in codes and not was_late:
        return "yes", "reply"
    if due is None:
        return "", ""
    replies = map(read_reply, record.entry.replies) if record.message is None else ()
    accepted = (one for one in replies if isinstance(one, ctci.Accepted))
    marks = {mark for one in accepted for mark in (one.append_modifier, one.trade.modifier)}
    if "SLD" in marks:
        return "yes", "reply"
    is_final = record.entry.state is State.FINAL or not record.entry.error_may_follow()
    # TRACE's mark for a trade after the close takes the place of its mark for a late one.
    if record.is_applied and is_final and len(codes) < _MOST_CODES and ".A" not in marks:
        return "no", "reply"
    sent, answered = eastern(record.times.sent), eastern(record.times.answered)
    if due < ((sent or due) if record.entry.state.has_left else now):
        return "yes", "clock"
    return ("no", "clock") if is_final and answered and answered <= due else ("unknown", "")


def totals(rows: list[Timing]) -> Iterator[str]:
    if not rows:
        yield "The spool has no reports of those trade dates."
        return
    outcomes = Counter(one.outcome for one in rows).most_common()
    yield f"Reports: {len(rows):,} ({', '.join(f'{n:,} {name}' for name, n in outcomes)})."
    late = Counter(one.late for one in rows)
    known = late["yes"] + late["no"]
    share = f" ({late['yes'] / known:.2%})" if known else ""
    yield f"Late: {late['yes']:,}{share}. On time: {late['no']:,}. Unknown: {late['unknown']:,}."
    errors = Counter(one.corrected for one in rows)
    seconds = [one.seconds_to_correct for one in rows if one.seconds_to_correct is not None]
    taken = ""
    if seconds:
        taken = f", in {median(seconds):,.0f} s at the median and {max(seconds):,} s at most"
    yield f"Errors corrected: {errors['yes']:,}{taken}. Not corrected: {errors['no']:,}."
    for note, count in Counter(one.note for one in rows if one.note).items():
        yield f"{note}: {count:,} of these reports."
    if count := sum(one.late == "no" and _left_after_deadline(one) for one in rows):
        yield (
            "On time by their replies, but sent after the deadline by this host's clock: "
            f"{count:,}. The two clocks or calendars differ, or the trade had a longer deadline."
        )


def _left_after_deadline(row: Timing) -> bool:
    return bool(row.sent and row.deadline and row.sent > row.deadline)


def has_findings(rows: list[Timing]) -> bool:
    """A questionable report need not be wrong, so it is no finding that it stands uncorrected."""
    return any(
        one.late in ("yes", "unknown")
        or (one.corrected == "no" and one.outcome != Status.QUESTIONABLE)
        for one in rows
    )
