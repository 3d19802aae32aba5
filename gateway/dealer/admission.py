"""Takes a run's reports into the spool, unless earlier runs leave in doubt what the dealer means.

A row that was edited is a new report. Spooled blindly, it would leave behind the wrong row that it
replaces, or after the Cancel that follows it in the file.
"""

from collections.abc import Callable, Sequence
from datetime import date

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry, Known, is_correction, system_of
from gateway.dealer.identities import Identities, References, identify
from gateway.dealer.machine.history import Effect
from gateway.dealer.machine.states import State
from gateway.dealer.spool import Spool
from gateway.dealer.systems.base import TradeKey
from gateway.reporting.outcomes import Status
from gateway.reporting.trace_reports import AnyReport


def admit(
    spool: Spool,
    reports: Sequence[AnyReport],
    replace_unsent: bool,
    warn: Callable[[str], None],
    today: date | None = None,
    *,
    unattended: bool = False,
) -> list[Known]:
    """Keep all or none. Return each one's entry or, if it has been pruned, its receipt.

    Given `unattended`, a report seen again is no request to retry it, nor one left out to drop it.
    """
    with spool.transaction():
        found = identify(reports, spool)
        dropped = [] if unattended else _superseded(spool, reports, found)
        if dropped and not replace_unsent:
            more = f", with {len(dropped) - 1} more," if dropped[1:] else ""
            raise GatewayError(
                f"An earlier run left {_name(dropped[0].report)}{more} unsent, and this run has "
                "changed or left it out: drop it with --replace-unsent, or first send it by "
                "running submit without a FILE."
            )
        for entry in dropped:
            spool.remove(entry)
        if dropped:
            found = identify(reports, spool)
        if found.doubt:
            raise GatewayError(found.doubt)

        admitted: list[Known] = []
        admission = _Admission(spool, reports, today, bool(found.known), not unattended)
        for number, report in enumerate(reports):
            if number in found.repeats:
                admitted.append(admitted[found.repeats[number]])
            else:
                admitted.append(admission.take(report, found.known.get(number)))
        if admission.dependents:
            _require_own_trades(spool, admitted, admission.dependents)
    for entry in dropped:
        warn(f"Dropped {_name(entry.report)}, which an earlier run left unsent.")
    for warning in found.warnings:
        warn(warning)
    return admitted


def _name(report: AnyReport) -> str:
    return f"{report.shown_xref or 'a report'} ({report.place})"


def _superseded(spool: Spool, reports: Sequence[AnyReport], found: Identities) -> list[Entry]:
    """Return the unsent reports that this run seems to replace.

    A file's name alone does not tell, since a back office may save each batch under the same one.
    """
    given = {one.id for one in found.known.values() if isinstance(one, Entry)}
    left = [one for one in spool.untold(but_for=given) if one.state is State.QUEUED]
    if not left:
        return []
    new = [one for n, one in enumerate(reports) if n not in found.known and n not in found.repeats]
    references = {one.reference for one in new}
    likenesses = {key for one in new for key in system_of(one).likenesses(one)}
    corrected = {
        one.id
        for one in left
        if likenesses & one.system.likenesses(one.report) or one.report.reference in references
    }
    again = (n for n in range(len(reports)) if found.repeats.get(n, n) in found.known)
    run_again = {reports[number].source for number in again}
    run_again |= {one.report.source for one in left if one.id in corrected}
    run_again &= {one.source for one in reports if one.source}
    return [one for one in left if one.id in corrected or one.report.source in run_again]


class _Admission:
    def __init__(
        self,
        spool: Spool,
        run: Sequence[AnyReport],
        today: date | None,
        has_known: bool,
        retries: bool,
    ) -> None:
        self._retries = retries
        self.dependents: dict[Entry, TradeKey] = {}  # unsent corrections that name no number
        self._spool, self._run, self._today, self._has_known = spool, run, today, has_known
        self._references = References(spool.has)
        self._forgotten_until = spool.forgotten_until()
        self._added: dict[str, dict[TradeKey, AnyReport]] = {}  # by X-REF
        self._entered: set[TradeKey] | None = None

    def take(self, report: AnyReport, known: Known | None) -> Known:
        taken = self._take(report, known)
        is_unsent = isinstance(taken, Entry) and taken.state is State.QUEUED
        if is_unsent and (key := system_of(report).may_hit_another_day(report)):
            assert isinstance(taken, Entry)
            self.dependents[taken] = key
        return taken

    def _take(self, report: AnyReport, known: Known | None) -> Known:
        spool, system = self._spool, system_of(report)
        if known is None:
            if (until := self._forgotten_until) and "" < system.traded_on(report) <= str(until):
                raise GatewayError(
                    f"{report.place} is of a trade so old that the spool no longer knows whether "
                    "it was sent: leave it out, or send it alone with another --spool."
                )
            return self._add(report)
        if system.is_afresh(report) and _has_failed(known, report):
            if isinstance(known, Entry):
                spool.remove(known)
            else:
                spool.remove_receipt(report)
            if system.has_its_date(report):
                return self._add(report)
            # It is still for the day on which it was first given.
            return self._add(report, known.day if isinstance(known, Entry) else date.min)
        if system.names_trade_by_key(report) and (ahead := self._added_ahead_of(report)):
            if isinstance(known, Entry) and (known.state is State.QUEUED or known.can_retry()):
                spool.remove(known)  # to go behind the new one, as it does in the file
                return self._add(report)
            if not known.is_refused():
                raise GatewayError(
                    f"{ahead.place} is new or changed, but the same trade's later report, "
                    f"{report.place}, has been sent: leave the first out or put it back as it "
                    "was, and add a Modify below; or, if the second is a return to earlier terms, "
                    "submit it afterwards, alone in a file of a new name, with --new-reference."
                )
            if report.from_blotter:  # it may have been refused for want of the new one
                return self._add(report)
        if (
            self._retries
            and isinstance(known, Entry)
            and known.can_retry()
            and not self._is_overtaken(known)
        ):
            spool.reopen(known)
        return known

    def _add(self, report: AnyReport, day: date | None = None) -> Entry:
        system = system_of(report)
        if report.from_blotter or (self._spool.has(report) and system.is_row(report, 0)):
            report = self._references.unused(report)
        elif self._spool.has(report):
            raise GatewayError(
                f"{report.place} has the SEME of a different report in the spool: "
                "give it a new one, or use --new-reference."
            )
        for key in system.keys(report) if self._has_known else ():
            self._added.setdefault(key.xref, {})[key] = report
        entry = self._spool.add(report, day or self._today)
        entry.day_is_a_guess = system.numbers_messages and day is None
        return entry

    def _added_ahead_of(self, report: AnyReport) -> AnyReport | None:
        """Two dealers may use one X-REF (v3.0 section 4.3.2), if each enters its own trade."""
        for own in system_of(report).keys(report) if self._added else ():
            for key, added in self._added.get(own.xref, {}).items():
                if key == own or not self._is_entered(own):
                    return added
        return None

    def _is_entered(self, key: TradeKey) -> bool:
        if self._entered is None:
            entries = (one for one in self._run if system_of(one).effect(one) is Effect.BEGINS)
            self._entered = {found for one in entries for found in system_of(one).keys(one)}
        return key in self._entered

    def _is_overtaken(self, entry: Entry) -> bool:
        return any(
            is_correction(later.report.source)
            or entry.system.retry_undoes(entry.report, bool(entry.withheld), later.report)
            for later in self._spool.accepted_later(entry)
        )


def _has_failed(known: Known, report: AnyReport) -> bool:
    """Tell whether it was refused, or given up in doubt."""
    is_over = not isinstance(known, Entry) or known.state.is_finished
    return is_over and known.outcome(report).status is not Status.SATISFACTORY


def _require_own_trades(
    spool: Spool, run: Sequence[Known], dependents: dict[Entry, TradeKey]
) -> None:
    """Stop a Modify or Cancel that would fall on another day's trade."""
    xrefs = {key.xref for key in dependents.values()}
    instructs: dict[TradeKey, Entry] = {}
    for entry in (one for one in run if isinstance(one, Entry)):
        if entry in dependents:
            instruct = instructs.pop(dependents[entry], None)
            if instruct and _is_of_another_day(spool, instruct):
                raise GatewayError(
                    f"{instruct.report.place} has the X-REF of a trade of another date, which "
                    f"{entry.report.place} would change: give both a new X-REF or, if that trade "
                    "is meant, give the correction its control number."
                )
        elif (xref := entry.report.shown_xref) in xrefs and (
            entry.system.effect(entry.report) is Effect.BEGINS
        ):
            instructs[TradeKey(entry.system.scope(entry.report), xref or "")] = entry


def _is_of_another_day(spool: Spool, instruct: Entry) -> bool:
    """Tell whether its X-REF stays with an earlier trade that a correction could be applied to."""
    if instruct.outcome().status not in (Status.REFUSED, Status.UNANSWERED):
        return False
    system, new = instruct.system, instruct.report
    for one in spool.earlier_reports(instruct):
        old = one.report
        if one.system is not system or one.is_refused():
            continue
        if system.scope(old) == system.scope(new) and system.is_same_security(old, new):
            stands = system.effect(old) is not Effect.ENDS
            return stands and system.traded_on(old) != system.traded_on(new)
    return False
