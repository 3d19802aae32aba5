"""Finds a corporate blotter's rows in what the site's trades have been through.

TRACE detects no duplicate, and an export repeats its old rows. So each row is looked for, whoever
reported it and however long ago. A trade's rows are matched in order: none is taken for something
that happened before the row above it did, so a Cancel and then the same New leave a trade standing.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

from gateway.core.trace_records import AFTER_LAST_NUMBER, Status, TraceTrade
from gateway.reporting.trace.resends import resulted_from
from gateway.reporting.trace_reports import Draft, RowAction
from gateway.web.portal.firms.rehearsal import Rehearsal

Name = tuple[str, str, date]  # of a trade: its reporting party, reference and trade date

_SINCE = {Status.REPLACED: "corrected", Status.CANCELLED: "cancelled", Status.REVERSED: "reversed"}


def names_of(row: Draft) -> tuple[Name, Name]:
    """Return the name that the row gives its trade, and the one by which it finds it."""
    mpid, day = row.trade.rpid, row.traded_on
    return (mpid, row.trade.reference, day), (mpid, row.target_reference, day)


class Recogniser:
    def __init__(self, rehearsal: Rehearsal, rows: Sequence[Draft], today: date) -> None:
        self._at_site: dict[Name, list[TraceTrade]] = defaultdict(list)
        self._reached: dict[Name, int] = defaultdict(int)  # the last control number accounted for
        by_firm: dict[str, list[Name]] = defaultdict(list)
        for row in rows:
            by_firm[row.trade.rpid] += names_of(row)
        for mpid, names in by_firm.items():
            _, references, days = zip(*names, strict=True)
            # A Modify may mend the date of one that was entered today.
            for trade in rehearsal.recall(mpid, references, (*days, today)):
                self._at_site[mpid, trade.text.reference, trade.executed.date()].append(trade)

    def take(self, row: Draft) -> TraceTrade | None:
        """Return the site's trade that the row made or ended, if it has been accepted."""
        trade = self._cancelled_by(row) if row.action is RowAction.CANCEL else self._made_by(row)
        if trade:
            self._reach(row, trade.control_number)
        return trade

    def will_send(self, row: Draft) -> None:
        self._reach(row, AFTER_LAST_NUMBER)

    def unexplained(self, row: Draft) -> TraceTrade | None:
        """Return the site's last trade of the row's name, if no row above accounts for it."""
        later = self._alike(row, names_of(row)[0], self._reached_by(row) + 1)
        return later[-1] if later else None

    def what_followed(self, row: Draft, trade: TraceTrade) -> tuple[str, TraceTrade] | None:
        """Tell how a trade has changed since a row that `take` found, and which to look at."""
        if row.action is not RowAction.CANCEL:
            return (_SINCE[trade.status], trade) if trade.status in _SINCE else None
        later = self._alike(row, names_of(row)[1], trade.control_number)
        return next((("entered again", one) for one in later if one.status is Status.OPEN), None)

    def _reach(self, row: Draft, number: int) -> None:
        self._reached.update(dict.fromkeys(names_of(row), number))

    def _reached_by(self, row: Draft) -> int:
        return max(self._reached[name] for name in names_of(row))

    def _alike(self, row: Draft, name: Name, first: int) -> list[TraceTrade]:
        return [
            one
            for one in self._at_site[name]
            if one.control_number >= first and one.text.reversal == row.trade.reversal
        ]

    def _made_by(self, row: Draft) -> TraceTrade | None:
        for one in self._alike(row, names_of(row)[0], self._reached_by(row) + 1):
            # A Modify with the terms of an entry that was corrected means to go back to them.
            goes_back = row.action is RowAction.MODIFY and one.ended_by and not one.replaces
            if not goes_back and resulted_from(one, row):
                return one
        return None

    def _cancelled_by(self, row: Draft) -> TraceTrade | None:
        reached = self._reached_by(row)
        trades = [
            one
            for one in self._alike(row, names_of(row)[1], reached)
            if one.status is not Status.REPLACED
            and row.control_number in ("", str(one.control_number))
        ]
        # A Cancel need not repeat its trade's terms. With no row above, they say which it means.
        described = [] if reached else [one for one in trades if resulted_from(one, row)]
        return next((one for one in described or trades if one.status is Status.CANCELLED), None)
