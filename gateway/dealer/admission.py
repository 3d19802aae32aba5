"""Takes a run's reports into the spool, unless earlier runs leave in doubt what the dealer means.

A report is known by its bytes, so a row that was edited is a new report. Spooled blindly, it would
leave behind the wrong row that it replaces, or after the Cancel that follows it in the file.
"""

from collections.abc import Callable, Sequence
from datetime import date

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry
from gateway.dealer.spool import Spool
from gateway.reporting.outcomes import Outcome, Status
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import AnyReport, Draft, RowAction, TraceReport
from gateway.reporting.xrefs import is_entry, scope_of
from protocol.iso15022 import MT515


def admit(
    spool: Spool,
    reports: Sequence[AnyReport],
    replace_unsent: bool,
    warn: Callable[[str], None],
    today: date | None = None,
) -> list[Entry | Outcome]:
    """Keep all or none. Return each one's entry or, if it has been pruned, its outcome."""
    with spool.transaction():
        distinct = {report.reference: report for report in reversed(reports)}
        known = {reference: _recall(spool, report) for reference, report in distinct.items()}
        dropped = _superseded(spool, reports, known)
        if dropped and not replace_unsent:
            more = f", with {len(dropped) - 1} more," if dropped[1:] else ""
            raise GatewayError(
                f"An earlier run left {_name(dropped[0].report)}{more} unsent, and this run has "
                "changed or left it out: drop it with --replace-unsent, or first send it by "
                "running submit without a FILE."
            )
        for entry in dropped:
            spool.remove(entry)

        admitted: dict[str | None, Entry | Outcome] = {}
        added = _Added(reports)
        for report in reports:
            if report.reference not in admitted:
                before = known[report.reference]
                admitted[report.reference] = _admit(spool, report, before, added, today)
        _require_own_trades(spool, [one for one in admitted.values() if isinstance(one, Entry)])
    for entry in dropped:
        warn(f"Dropped {_name(entry.report)}, which an earlier run left unsent.")
    return [admitted[report.reference] for report in reports]


def _name(report: AnyReport) -> str:
    return f"{report.shown_xref or 'a report'} ({report.place})"


def _recall(spool: Spool, report: AnyReport) -> Entry | Outcome | None:
    entry = spool.find(report.reference)
    if entry and (isinstance(report, TraceReport) or entry.report.payload == report.wire()):
        return entry
    receipt = spool.receipt(report)
    if receipt is None and spool.may_have_forgotten(report):
        raise GatewayError(
            f"{report.place} is of a trade so old that the spool no longer knows whether it was "
            "sent: leave it out, or send it alone with another --spool."
        )
    return receipt


def _similarity_keys(report: AnyReport) -> set[tuple[str | None, ...]]:
    """Return what a report is likely to share with its own correction."""
    if isinstance(report, TraceReport):
        return _trace_similarity_keys(report)
    message = report.message
    assert message is not None
    found: set[tuple[str | None, ...]] = set()
    for xref in report.xrefs:
        if message.record_type == "INST":
            found.add((xref, *sorted(party.participant or "" for party in message.parties)))
        if report.source:
            found.add((report.source, message.record_type, xref))
    if report.source:
        found.add((report.source, message.record_type, message.cusip, message.traded))
    return found | {(report.reference,)}


def _trace_similarity_keys(report: TraceReport) -> set[tuple[str | None, ...]]:
    content, trade = report.content, report.trade
    kind = content.action if isinstance(content, Draft) else type(content.text).__name__
    day = str(content.traded_on) if isinstance(content, Draft) else None
    found: set[tuple[str | None, ...]] = {(kind, day, xref) for xref in report.xrefs}
    if report.source and trade:
        found.add((report.source, kind, day, trade.cusip, trade.symbol, trade.execution_time))
    return found | {(report.reference,)}


def _superseded(
    spool: Spool, reports: Sequence[AnyReport], known: dict[str | None, Entry | Outcome | None]
) -> list[Entry]:
    """Return the unsent reports that this run seems to replace.

    A file's name alone does not tell, since a back office may save each batch under the same one.
    """
    given = {one.id for one in known.values() if isinstance(one, Entry)}
    left = [one for one in spool.untold(but_for=given) if not (one.sent or one.withheld)]
    if not left:
        return []
    new = {key for one in reports if not known[one.reference] for key in _similarity_keys(one)}
    corrected = {one.id for one in left if new & _similarity_keys(one.report)}
    run_again = {one.source for one in reports if known[one.reference]}
    run_again |= {one.report.source for one in left if one.id in corrected}
    run_again &= {one.source for one in reports if one.source}
    return [one for one in left if one.id in corrected or one.report.source in run_again]


class _Added:
    """The reports of this run that are new to the spool."""

    def __init__(self, run: Sequence[AnyReport]) -> None:
        self._by_xref: dict[str, dict[str | None, AnyReport]] = {}
        self._entered = {(scope_of(one), one.shown_xref) for one in run if is_entry(one)}

    def add(self, report: AnyReport) -> None:
        for xref in report.xrefs:
            self._by_xref.setdefault(xref, {})[scope_of(report)] = report

    def ahead_of(self, report: AnyReport) -> AnyReport | None:
        """Two dealers may use one X-REF (v3.0 section 4.3.2), if each enters its own trade."""
        own = scope_of(report)
        for xref in report.xrefs:
            for scope, added in self._by_xref.get(xref, {}).items():
                if scope == own or (own, xref) not in self._entered:
                    return added
        return None


def _admit(
    spool: Spool,
    report: AnyReport,
    known: Entry | Outcome | None,
    added: _Added,
    today: date | None,
) -> Entry | Outcome:
    day, keeps_its_day = today, False
    ahead = added.ahead_of(report)
    if isinstance(report, TraceReport) and report.afresh and known and _has_failed(known):
        if isinstance(known, Entry):
            spool.remove(known)
        has_its_date = report.from_blotter or (report.trade and report.trade.as_of)
        if not has_its_date:  # so it is still for the day on which it was first given
            day = known.day if isinstance(known, Entry) else date.min
            keeps_its_day = True
        known = None
    # A CTCI message names its trade by number, and its reference need not be unique.
    if known and ahead and (report.from_blotter or not isinstance(report, TraceReport)):
        if isinstance(known, Entry) and (not known.sent or known.can_retry):
            spool.remove(known)  # to go behind the new one, as it does in the file
            known = None
        elif _status(known) is not Status.REFUSED:
            raise GatewayError(
                f"{ahead.place} is new or changed, but the same trade's later report, "
                f"{report.place}, has been sent: put it back as it was, and add a Modify below."
            )
    if known:
        if isinstance(known, Entry) and known.can_retry and not _is_overtaken(spool, known):
            spool.reopen(known)
        return known
    if spool.find(report.reference):
        raise GatewayError(
            f"{report.place} has the SEME of a different report in the spool: "
            "give it a new one, or use --new-reference."
        )
    added.add(report)
    entry = spool.add(report, day)
    entry.day_is_a_guess = isinstance(report, TraceReport) and not keeps_its_day
    return entry


def _status(known: Entry | Outcome) -> Status:
    return (known.outcome() if isinstance(known, Entry) else known).status


def _has_failed(known: Entry | Outcome) -> bool:
    """Tell whether it was refused, or given up in doubt."""
    is_over = not isinstance(known, Entry) or known.final
    return is_over and _status(known) is not Status.SATISFACTORY


def _is_overtaken(spool: Spool, entry: Entry) -> bool:
    """TRACE would take it however stale, and so undo the later report."""
    return isinstance(entry.report, TraceReport) and not all(
        _is_of_another_trade(entry, later) for later in spool.accepted_later(entry)
    )


def _is_of_another_trade(entry: Entry, later: Entry) -> bool:
    """Each RPID has its own references, and some start them afresh each day.

    Another date alone does not tell, since the later row may be this one with its date mended.
    """
    row, other = (
        one.report.content if isinstance(one.report, TraceReport) else None
        for one in (entry, later)
    )
    if not (isinstance(row, Draft) and isinstance(other, Draft)):
        return False
    return row.trade.rpid != other.trade.rpid or (
        row.action is RowAction.NEW
        and not entry.withheld
        and row.traded_on != other.traded_on
        and not other.may_redate(row.trade)
    )


def _require_own_trades(spool: Spool, run: Sequence[Entry]) -> None:
    """Stop a Modify or Cancel that would fall on another day's trade.

    RTRS refuses an Instruct whose X-REF is in use, and then applies its corrections to the trade
    that has the X-REF. A TRACE row needs no such guard, since it finds its trade by date.
    """
    instructs: dict[tuple[str | None, str | None], Entry] = {}
    for entry in run:
        if not isinstance(report := entry.report, Report):
            continue
        message, scope = _message(entry), scope_of(report)
        if is_entry(report):
            instructs[scope, message.xref] = entry
        elif not (entry.sent or message.control_number or message.tid or message.match_number):
            renames = message.previous_xref in report.xrefs
            instruct = instructs.get((scope, message.previous_xref if renames else message.xref))
            if instruct and _is_of_another_day(spool, instruct):
                raise GatewayError(
                    f"{instruct.report.place} has the X-REF of a trade of another date, which "
                    f"{report.place} would change: give both a new X-REF or, if that trade is "
                    "meant, give the correction its control number."
                )


def _message(entry: Entry) -> MT515:
    assert isinstance(entry.report, Report) and entry.report.message is not None
    return entry.report.message


def _is_of_another_day(spool: Spool, instruct: Entry) -> bool:
    """Tell whether its X-REF stays with an earlier trade that a correction could be applied to."""
    if instruct.outcome().status not in (Status.REFUSED, Status.UNANSWERED):
        return False
    new = _message(instruct)
    for one in spool.earlier_reports(instruct):
        if not isinstance(one.report, Report) or one.outcome().status is Status.REFUSED:
            continue
        old = _message(one)
        if (scope_of(one.report), old.cusip) == (scope_of(instruct.report), new.cusip):
            return old.record_type != "CANC" and (old.traded or "")[:8] != (new.traded or "")[:8]
    return False
