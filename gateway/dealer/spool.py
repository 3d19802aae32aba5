"""The dealer's own record of what it must send and what it has been told.

The gateway knows a resend for only seven days, so after that the spool alone stops an old blotter
from reviving a cancelled trade. A pruned report therefore leaves a small receipt, for as long as
RTRS lets its trade be changed. When that goes too, the spool remembers the latest trade date that
it has forgotten, and will not vouch for a report that is no later.
"""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

from gateway.dealer.entries import Entry, Known, Receipt, digest, step_of, system_of
from gateway.dealer.machine.history import Effect, Step
from gateway.dealer.systems.base import TradeKey
from gateway.dealer.tables.replies import ReplyTable
from gateway.dealer.tables.reports import TIMES
from gateway.reporting.outcomes import Status
from gateway.reporting.trace_reports import AnyReport

KEPT_WHOLE = timedelta(days=30)
KEPT_AS_A_RECEIPT = timedelta(days=2 * 366)
PRUNED_AT_ONCE = 1000
_LOOKED_UP_AT_ONCE = 500

_RECEIPT = "status, codes, control_number, reference"


def _digest(report: AnyReport) -> bytes:
    return digest(system_of(report).identity(report))


class Spool(ReplyTable):
    """It knows a report that it has had before, whole or by its receipt."""

    def widen_cache(self) -> None:
        """For the indexes of a large run. A forwarding site has a spool for each account."""
        self._execute("PRAGMA cache_size = -8000")  # KiB

    def has(self, report: AnyReport) -> bool:
        """Tell whether its reference is in use."""
        query = (
            "SELECT 1 FROM reports WHERE reference = ?"
            " UNION ALL SELECT 1 FROM receipts WHERE digest = ?"
        )
        return bool(self._execute(query, (report.reference, _digest(report))).fetchall())

    def knows_any_of(self, reports: Sequence[AnyReport]) -> bool:
        """Tell whether `recall` or `history` could find anything for one of them."""
        for start in range(0, len(reports), _LOOKED_UP_AT_ONCE):
            some = reports[start : start + _LOOKED_UP_AT_ONCE]
            xrefs = [xref for one in some for xref in one.xrefs]
            if (
                self._has_any("reports", "reference", [one.reference for one in some])
                or self._has_any("receipts", "digest", [_digest(one) for one in some])
                or self._has_any("reports", "xref", xrefs)
                or self._has_any("receipts", "xref", xrefs)
            ):
                return True
        return False

    def _has_any(self, table: str, column: str, values: Sequence[object]) -> bool:
        query = f"SELECT 1 FROM {table} WHERE {column} IN ({','.join('?' * len(values))}) LIMIT 1"
        return bool(self._execute(query, values).fetchall())

    def recall(self, report: AnyReport) -> Known | None:
        """Return the report of which this would be a resend."""
        entry = self.find(report.reference)
        if entry and _digest(entry.report) == _digest(report):
            return entry
        return self.receipt(report)

    def history(self, keys: Sequence[TradeKey]) -> dict[Step, Known]:
        """Return the reports of the trade that has these keys, oldest first."""
        found: list[tuple[int, Step, Known]] = []
        query = (
            f"SELECT position, terms, effect, source, line, day, {_RECEIPT} FROM receipts"
            " WHERE xref = ? AND scope IS ?"
        )
        for scope, xref in keys:
            for entry in self._entries("xref = ?", xref):
                # A CTCI Cancel does not say whose trade it ends.
                if entry.system.scope(entry.report) in (scope, None):
                    found.append((entry.id, step_of(entry.report), entry))
            for position, terms, effect, *row in self._execute(query, (xref, scope)).fetchall():
                receipt = Receipt(Status(row[3]), *row[4:])
                found.append((position, Step(terms, Effect(effect), *row[:3]), receipt))
        for _, step, known in found:
            step.is_refused = known.is_refused
        return {step: known for _, step, known in sorted(found, key=lambda one: one[0])}

    def has_unordered_receipts(self) -> bool:
        return bool(self._execute("SELECT 1 FROM receipts WHERE xref IS NULL").fetchone())

    def unordered_history(self, rows: Sequence[AnyReport]) -> dict[Step, Known]:
        """Return those of the rows that release 0.1.0 pruned, which only their bytes can find."""
        found: dict[Step, Known] = {}
        for row in {one.reference: one for one in rows}.values():
            if (receipt := self.receipt(row)) and receipt.reference is None:
                step = step_of(row)
                step.source, step.is_ordered, step.is_refused = "", False, receipt.is_refused
                found[step] = receipt
        return found

    # Pruning

    def receipt(self, report: AnyReport) -> Receipt | None:
        query = f"SELECT {_RECEIPT} FROM receipts WHERE digest = ?"
        for status, *rest in self._execute(query, (_digest(report),)).fetchall():
            return Receipt(Status(status), *rest)
        return None

    def remove_receipt(self, report: AnyReport) -> None:
        with self.transaction():
            self._execute("DELETE FROM receipts WHERE digest = ?", (_digest(report),))

    def forgotten_until(self) -> date | None:
        return self._records.forgotten_until()

    def prune_reports(self, today: date) -> None:
        for _ in self.pruning_reports(today):
            pass

    def pruning_reports(self, today: date) -> Iterator[None]:
        """Yield between transactions. Only the holder of the `submit` lock may call this."""
        # Without the subquery, SQLite would read every report by id and not use the day's index.
        old = (
            "id > ? AND id IN (SELECT id FROM reports WHERE told_on < ?) AND NOT EXISTS"
            " (SELECT 1 FROM replies WHERE report_id = reports.id AND shown_on IS NULL)"
            " ORDER BY id LIMIT ?"
        )
        after: int | None = 0
        while after is not None:
            with self.transaction():
                entries = self._entries(old, after, str(today - KEPT_WHOLE), PRUNED_AT_ONCE)
                for entry in entries:
                    if not self._guards_against_resend(entry, today):
                        self._leave_receipt(entry)
            after = entries[-1].id if len(entries) == PRUNED_AT_ONCE else None
            yield
        limit = (str(today - KEPT_AS_A_RECEIPT),)
        with self.transaction():
            self._execute(
                "UPDATE forgotten SET traded_on = max(traded_on,"
                " (SELECT coalesce(max(traded_on), '') FROM receipts WHERE dated < ?))",
                limit,
            )
            self._execute("DELETE FROM receipts WHERE dated < ?", limit)
            self._execute("DELETE FROM sequences WHERE day < ?", limit)
            self.notifications.prune(today - KEPT_AS_A_RECEIPT)
            self._records.forget(today - KEPT_AS_A_RECEIPT)

    def _guards_against_resend(self, entry: Entry, today: date) -> bool:
        """Tell whether, with only a receipt of it, a row could enter its TRACE trade again."""
        if not (entry.system.numbers_messages and entry.state.has_left):
            return False
        if entry.outcome().status is Status.UNANSWERED:
            recent = "id = ? AND told_on >= ?"
            return bool(self._entries(recent, entry.id, str(today - KEPT_AS_A_RECEIPT)))
        return any(
            earlier.can_retry()
            for xref in entry.report.xrefs
            for earlier in self._entries("xref = ? AND id < ?", xref, entry.id)
        )

    def _leave_receipt(self, entry: Entry) -> None:
        # Left without one, a refused row could be sent long after its trade was put right.
        system, report = entry.system, entry.report
        if system.numbers_messages or not entry.can_retry():
            outcome, step = entry.outcome(), step_of(report)
            codes = " ".join(finding.code for finding in outcome.findings)
            verdict = (outcome.status.value, codes, outcome.control_number)
            place = (system.scope(report), step.terms, step.effect, step.day)
            self._execute(
                "INSERT OR REPLACE INTO receipts SELECT ?1, ?2, ?3, ?4, ?5, max(?5, told_on),"
                f" reference, id, coalesce(xref, ''), ?6, ?7, ?8, ?9, source, line, {TIMES}"
                " FROM reports WHERE id = ?10",
                (_digest(report), *verdict, system.traded_on(report), *place, entry.id),
            )
        self._records.keep_report(entry.id)
        self._execute("DELETE FROM replies WHERE report_id = ?", (entry.id,))
        self._execute("DELETE FROM reports WHERE id = ?", (entry.id,))

    def prune_replies(self, today: date) -> None:
        with self.transaction():
            self._records.keep_advices(today - KEPT_WHOLE)
            change = "DELETE FROM replies WHERE report_id IS NULL AND shown_on < ?"
            self._execute(change, (str(today - KEPT_WHOLE),))
