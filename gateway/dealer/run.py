"""One run of `submit`, without its link: it spools the reports, and gives their outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, datetime

from gateway.base.errors import GatewayError
from gateway.dealer.admission import admit
from gateway.dealer.entries import Entry, Known, system_of
from gateway.dealer.exchange import Exchange
from gateway.dealer.machine.states import State
from gateway.dealer.retries import Warn
from gateway.dealer.spool import Spool
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.outcomes import Outcome, Status, unreadable
from gateway.reporting.trace_reports import AnyReport, of_one_system, require_plain_dates

_REPEATED = "Answered in an earlier run, and not sent again"
_OVERTAKEN = (
    "Answered in an earlier run, and the trade has had other reports since: to apply these terms "
    "again, submit the row alone in a file of a new name with --new-reference"
)
_UNFINISHED = {
    State.QUEUED: "Not sent yet",
    State.SENT: "Unacknowledged",
    State.ACKNOWLEDGED: "Acknowledged, but not answered",
    State.ANSWERED: "Accepted, but an error may still follow",
}
_AT_THE_FORWARDER = "On the forwarding site's disk, but not reported until upstream answers"
_AT_THE_BROKER = (
    "The broker has it, but no reply has come. It is never sent again: see `rtrs-dealer settle`"
)


class Run(Exchange):
    """Making one spools its reports. `clock` gives Eastern time.

    One that `hands_over` sends nothing: the spool's all-day sender does, and `refresh` follows it.
    """

    def __init__(
        self,
        spool: Spool,
        reports: Sequence[AnyReport],
        replace_unsent: bool,
        quiet_seconds: float,
        warn: Warn,
        clock: Callable[[], datetime],
        sequence: int | None = None,
        *,
        reaches_gateway: bool = True,
        hands_over: bool = False,
    ) -> None:
        self._reports, self._hands_over = reports, hands_over
        self.is_forwarded = False
        site = SiteClock(spool, clock)
        self._given_to_trace = of_one_system(reports)[1]
        require_plain_dates(self._given_to_trace, site.today())
        self._unreadable = {number for number, one in enumerate(reports) if one.fault}
        readable = [one for n, one in enumerate(reports) if n not in self._unreadable]
        spool.widen_cache()
        with spool.transaction():  # so that `replies` keeps nothing between these steps
            spool.fill_deadlines()
            others = spool.latest() if hands_over else []
            self._admitted = admit(spool, readable, replace_unsent, warn, site.today())
            given = {one.id: one for one in self._admitted if isinstance(one, Entry)}
            self._earlier = [] if hands_over and reports else spool.untold(but_for=given)
            entries = {one.id: one for one in self._earlier} | given
            of_one_system([one.report for one in (*entries.values(), *others)])
            last_reply = spool.last_reply()
            if hands_over and sequence:
                spool.set_last_sequence(site.today(), sequence - 1)
        to_trace = any(
            one.system.numbers_messages and not (one.state.is_finished or one.replies)
            for one in entries.values()
        )
        super().__init__(
            spool,
            site,
            entries,
            last_reply,
            to_trace,
            quiet_seconds,
            warn,
            reaches_gateway=reaches_gateway,
            sequence=sequence,
        )
        self._notes = {n: self._note(one) for n, one in entries.items() if one.state is State.FINAL}

    def _note(self, entry: Entry) -> str:
        if not entry.replies:
            return "Settled by hand as arrived, and not sent again"
        return _REPEATED if self.spool.latest_under_xref(entry) in self._entries else _OVERTAKEN

    def _save(self, changed: Sequence[Entry]) -> None:
        """Of a final report keep the outcome, which is far smaller than its replies."""
        super()._save(changed)
        for entry in changed:
            if entry.state is State.FINAL:
                entry.verdict = entry.outcome()
                entry.replies, entry.message = (), None

    def _set_site_clock(self, told: datetime) -> None:
        self.site.set(told, list(self.outbox.unanswered.values()), self._given_to_trace)

    def drop_unsent(self) -> None:
        self._drop(self.outbox.unanswered.values())

    def refresh(self, now: float) -> bool:
        """Read how far the all-day sender has got, and tell whether it has finished our reports."""
        unfinished = {n: one for n, one in self._entries.items() if not one.state.is_finished}
        states = self.spool.states_of(unfinished)
        moved = (n for n, one in unfinished.items() if states.get(n) != one.state)
        for found in self.spool.entries_of(moved):
            entry, self.progress_at = unfinished[found.id], now
            entry.state, entry.replies = found.state, found.replies
            entry.message, entry.withheld = found.message, found.withheld
            entry.is_copied = found.is_copied
        for number in unfinished.keys() - states.keys():
            raise GatewayError(
                f"{unfinished[number].report.place} was dropped from the spool before it was sent: "
                "see what the running sender says of it."
            )
        return all(one.state.is_finished for one in unfinished.values())

    # The end

    def outcomes(self) -> list[Outcome]:
        """Return those that earlier runs left untold, and then each given report's."""
        outcomes = [self._outcome(one, one.report) for one in self._earlier]
        admitted = iter(self._admitted)
        for number, report in enumerate(self._reports):
            if number in self._unreadable:
                outcomes.append(replace(unreadable(report), note="Not sent"))
            else:
                outcomes.append(self._outcome(next(admitted), report))
        return outcomes

    def _outcome(self, known: Known, report: AnyReport) -> Outcome:
        reference = known.report.reference if isinstance(known, Entry) else known.reference
        shown = system_of(report).known_as(report, reference) if reference else report
        if not isinstance(known, Entry):
            return replace(known.outcome(shown), note=_REPEATED)
        if (outcome := known.verdict) is None:
            outcome = known.outcome(shown)
        elif known.replies or shown is not outcome.report:  # a later reply, or another file's row
            outcome = self.spool.entries_of([known.id])[0].outcome(shown)
        is_open = outcome.status in (Status.SATISFACTORY, Status.UNANSWERED)
        if known.state.is_finished or not is_open:
            return replace(outcome, note=note) if (note := self._notes.get(known.id)) else outcome
        status, note = Status.UNANSWERED, _UNFINISHED[known.state]
        if known.state is State.ACKNOWLEDGED and not self.reaches_gateway:
            return replace(outcome, status=status, note=_AT_THE_BROKER)
        if known.state is State.ACKNOWLEDGED and self.is_forwarded:
            note = _AT_THE_FORWARDER
        elif known.state is State.ACKNOWLEDGED and not known.system.numbers_messages:
            status, note = Status.PENDED, "On the gateway's disk, to be decided after its next Open"
        cure = "the running sender carries on" if self._hands_over else "run submit again"
        return replace(outcome, status=status, note=f"{note}: {cure}")

    def count_other_replies(self) -> int:
        if self._hands_over:
            return 0
        return self.spool.count_unshown(self._entries.values(), self._last_reply)

    def close(self, today: date) -> None:
        """Note that the outcomes have been given, and prune the spool."""
        if self._hands_over:  # the sender gives them too, so that its own record is whole
            return
        self.spool.mark_told(self._entries.values(), self._last_reply, today)
        self.spool.prune_reports(today)
        self.spool.prune_replies(today)
