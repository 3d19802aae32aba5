"""What a spool has not finished, and by when each must be."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

from gateway.core.parties import own_and_contra
from gateway.core.policy import Policy
from gateway.core.rttm.day import UNMATCHED_BUSINESS_DAYS
from gateway.dealer.desk.book import Book, eastern
from gateway.dealer.desk.standing import (
    Comparison,
    Standing,
    action_of,
    deadline_of,
    prepared_at,
    read_advice,
    security_of,
)
from gateway.dealer.machine.states import State
from gateway.dealer.records import Record
from gateway.dealer.watch.holding import Item
from gateway.reporting.outcomes import Outcome, Status
from protocol.business_days import CLOSE_TIME
from protocol.iso15022 import MT518, MessageError, parse_datetime

_CALENDAR = Policy().calendar
_SEND = "Run submit, unless watch or forward is running"
_SETTLE = "ask whether it arrived, and say so with `rtrs-dealer settle`"
_ON_ITS_WAY = {
    State.QUEUED: ("unsent", f"It has not left. {_SEND}"),
    State.SENT: ("unanswered", f"It may have left, but is not acknowledged. {_SEND}"),
    State.ACKNOWLEDGED: (
        "unanswered",
        f"It is acknowledged, but has no reply, and later reports may be waiting for one. {_SEND}. "
        f"If none comes, {_SETTLE}",
    ),
    State.ANSWERED: ("unanswered", f"It is accepted, but an error may still follow. {_SEND}"),
}
_IN_DOUBT = ("in doubt", f"It may have been reported, and another try could double it: {_SETTLE}")
_COMPARISONS = {
    Comparison.UNMATCHED: "No advice of a match has come, and RTTM purges it at the deadline",
    Comparison.DKED: "The contra party does not know it (DK). Amend or cancel it",
    Comparison.PURGED: "RTTM purged it unmatched. Report it again, or cancel it",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Unfinished:
    state: str
    xref: str | None
    action: str = ""
    cusip: str | None = None
    traded: datetime | None = None
    read: datetime | None = None  # when it was spooled
    deadline: datetime | None  # None for what is simply due as soon as possible
    overdue: bool
    codes: tuple[str, ...] = ()
    control_number: str | None = None
    source: str
    why: str


def unfinished(book: Book, aside: Iterable[Item], now: datetime) -> list[Unfinished]:
    """Return them by their deadlines, those that are due at once first."""
    found = [*(_set_aside(one, now) for one in aside), *_alleged(book, now)]
    for trade in book.trades(book.records.not_affirmed()):
        found += _of_trade(book, trade, now)
    return sorted(found, key=lambda one: one.deadline or datetime.min)


def _set_aside(item: Item, now: datetime) -> Unfinished:
    due, cure = item.subject.due, f" It waits in {item.file}" if item.file else ""
    return Unfinished(
        state="set aside",
        xref=min(item.subject.names, default=None),
        deadline=due,
        overdue=due is not None and due < now,
        source=f"{item.source}, row {item.number}" if item.number else item.source,
        why=f"{item.reason}{cure}".rstrip("."),
    )


def _of_trade(book: Book, trade: Standing, now: datetime) -> Iterator[Unfinished]:
    def item(
        record: Record, state: str, why: str, due: datetime | None, outcome: Outcome | None = None
    ) -> Unfinished:
        return Unfinished(
            state=state,
            xref=record.report.shown_xref or trade.xref,
            action=action_of(record),
            cusip=security_of(record),
            traded=record.traded,
            read=eastern(record.times.read),
            deadline=due,
            overdue=due is not None and due < now,
            codes=tuple(one.code for one in outcome.findings) if outcome else (),
            control_number=trade.number,
            source=record.report.place,
            why=why,
        )

    # A report that was given up in doubt is settled by a later one that was taken.
    taken = max((one.entry.id for one in trade.records if one.is_applied), default=0)
    for record in trade.records:
        state, status = record.entry.state, record.outcome.status
        if state is State.IN_DOUBT and record.entry.id > taken:
            yield item(record, *_IN_DOUBT, deadline_of(record))
        elif state in _ON_ITS_WAY and (
            status is Status.UNANSWERED
            or (status is Status.SATISFACTORY and record.entry.error_may_follow())
        ):
            yield item(record, *_ON_ITS_WAY[state], deadline_of(record))

    errors = [one for one in trade.errors if one.mended_by is None]
    is_unmatched = trade.stands and trade.comparison in _COMPARISONS
    if not (errors or is_unmatched) or book.replacement(trade) or book.is_reversed(trade):
        return
    # Only the latest refusal, and the latest word on the terms that stand, are left to mend.
    for error in {one.outcome.status is Status.REFUSED: one for one in errors}.values():
        outcome, record = error.outcome, error.record
        is_questionable = outcome.status is Status.QUESTIONABLE
        if not (is_questionable and record.is_pruned):
            why = " ".join(f"{f.code}: {f.cause.rstrip('.')}. {f.cure}." for f in outcome.findings)
            due = None if is_questionable else deadline_of(record)
            state_name = "questionable" if is_questionable else "to be mended"
            yield item(record, state_name, why.rstrip(".") or outcome.status, due, outcome)
    if is_unmatched and trade.comparison:
        yield item(trade.shown, "unmatched", _COMPARISONS[trade.comparison], _match_by(trade))


def _match_by(trade: Standing) -> datetime | None:
    if trade.comparison is Comparison.PURGED:
        return None
    if trade.comparison is Comparison.DKED:
        dks = [one for one in trade.advices if isinstance(one, MT518) and one.record_type == "NAFI"]
        return _close_after(prepared_at(dks[-1]), 0)
    first = next(one for one in trade.records if one.is_applied)
    return _close_after(prepared_at(first.answers[0]), UNMATCHED_BUSINESS_DAYS)


def _close_after(moment: datetime | None, business_days: int) -> datetime | None:
    if moment is None:
        return None
    day = _CALENDAR.add(moment.date(), business_days) if business_days else moment.date()
    return datetime.combine(day, CLOSE_TIME)


def _alleged(book: Book, now: datetime) -> Iterator[Unfinished]:
    """Yield the match requests that are still open. Each may be a trade that was never reported."""
    requests: dict[tuple[str | None, str | None], MT518] = {}
    for _, payload in book.records.advices(None):
        advice = read_advice(payload)
        if isinstance(advice, MT518) and (contra := own_and_contra(advice)[1]):
            requests.pop((contra.participant, contra.previous_xref or contra.xref), None)
            if advice.record_type in ("CMPR", "CRQM"):
                requests[contra.participant, contra.xref] = advice
    for (participant, xref), request in requests.items():
        try:
            traded = parse_datetime(request.traded or "")
        except MessageError:
            traded = None
        due = _close_after(prepared_at(request), UNMATCHED_BUSINESS_DAYS)
        yield Unfinished(
            state="alleged",
            xref=xref,
            cusip=request.cusip,
            traded=traded,
            deadline=due,
            overdue=due is not None and due < now,
            source=f"participant {participant}",
            why="The contra party has reported it against you. Report your side, or DK it",
        )
