"""Inter-dealer trades that are under way: the reports that each has still to send.

A prediction must hold however the participants' connections interleave. Three things see to that.

- Only an unmatched side with a mistyped par is modified or cancelled. No other side can have that
  par, so it is still unmatched whenever its correction arrives.
- Two trades that RTTM could confuse are never under way together. Each participant therefore sends
  its sides in the order of the trades, and RTTM's "oldest first" pairs them rightly.
- Nothing is changed after a match, since a dealer here does not wait to hear of the match.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, time, timedelta
from random import Random
from typing import NamedTuple

from msgspec.structs import replace

from gateway.core import records
from gateway.lab.reports import Report
from gateway.lab.trades import CANCEL, INSTRUCT, MODIFY, Comparison, Side

# Shares of bilateral trades whose first side has a mistyped par, by what becomes of that side.
_MODIFIED, _CANCELLED, _UNMATCHED = 0.02, 0.008, 0.01

_MEAN_GAP_SECONDS, _MAX_GAP_SECONDS = 3, 30
_MOST_UNDER_WAY = 16  # past this, a report is sent early, so a fast or stopped clock holds few
_ABANDONED_AFTER = timedelta(minutes=2)  # any later, and the report might be late after all
_LAST_REPORT = time(20, 59, 59)
_LOT = 5_000  # every par but a mistyped one is a multiple

MatchTerms = tuple[date, str, int, str, str]


class _Waiting(NamedTuple):
    due: datetime
    terms: MatchTerms
    steps: Iterator[Report]


def _terms(sale: Side) -> MatchTerms:
    """Return what two trades must share to be confused. Money is left out: it has a tolerance."""
    assert sale.contra
    parties = (sale.dealer.participant, sale.contra.participant)
    return sale.settlement, sale.security.cusip, sale.par, *parties


def open_terms(side: records.Side) -> MatchTerms | None:
    """Return the terms of a stored side, if a market's new trade could match it."""
    terms, par = side.terms, int(side.terms.par or 0)
    if side.rttm.stage is not records.Stage.UNMATCHED or par % _LOT or not terms.settlement_date:
        return None
    own, contra = terms.participant or "", terms.street.contra_participant or ""
    seller, buyer = (own, contra) if terms.dealer_sells else (contra, own)
    return terms.settlement_date, terms.cusip or "", par, seller, buyer


def _mistyped(side: Side) -> Side:
    """A buyer's slip is not a seller's, or they could match."""
    return replace(side, par=side.par + (1_000 if side.sale else 2_000))


class PendingTrades:
    def __init__(
        self, random: Random, new_reference: Callable[[], str], numbered: Callable[[Side], Side]
    ) -> None:
        self._numbered = numbered
        self._random = random
        self._new_reference = new_reference
        self._waiting: deque[_Waiting] = deque()
        self._under_way: set[MatchTerms] = set()
        self._now = datetime.min

    def is_free_for(self, sale: Side) -> bool:
        return _terms(sale) not in self._under_way

    def avoid(self, terms: Iterable[MatchTerms]) -> None:
        self._under_way.update(terms)

    def start_day(self, day: date) -> None:
        """Abandon what is under way. Its terms stay barred for as long as they could recur."""
        self._waiting.clear()
        self._under_way = {terms for terms in self._under_way if terms[0] > day}

    def begin(self, sale: Side, now: datetime) -> Report:
        """Return the first report of a trade that needs two sides, given the seller's."""
        assert sale.contra
        first, second = sale, replace(sale, dealer=sale.contra, contra=sale.dealer, sale=False)
        bilateral = sale.comparison is Comparison.BILATERAL
        # A takedown's target goes first. Were the seller's side left alone, Close would publish it.
        if not bilateral or self._random.random() < 0.5:
            first, second = second, first
        draw = self._random.random() if bilateral else 1.0
        if draw < _UNMATCHED:
            return self.unmatched(first, now)
        self._under_way.add(terms := _terms(sale))
        return self._step(terms, self._steps(first, second, draw - _UNMATCHED), now)

    def unmatched(self, side: Side, now: datetime) -> Report:
        """Return a side that nothing will match."""
        self._now = now
        return self._instruct(_mistyped(side))

    def next_due(self) -> datetime | None:
        return self._waiting[0].due if self._waiting else None

    def follow_up(self, now: datetime, *, early: bool = False) -> Report | None:
        """Return the next report of a trade that is under way, if one is due."""
        waiting = self._waiting
        while waiting and waiting[0].due + _ABANDONED_AFTER < now:  # the caller's clock jumped
            waiting.popleft()
        if not (waiting and (early or waiting[0].due <= now or len(waiting) > _MOST_UNDER_WAY)):
            return None
        _, terms, steps = waiting.popleft()
        return self._step(terms, steps, now)

    def _step(self, terms: MatchTerms, steps: Iterator[Report], now: datetime) -> Report:
        self._now = now
        report = next(steps)
        if report.publishes or report.action is CANCEL:
            self._under_way.remove(terms)
            return report
        gap = min(self._random.expovariate(1 / _MEAN_GAP_SECONDS), _MAX_GAP_SECONDS)
        due = now + timedelta(0, gap)
        if now.hour >= _LAST_REPORT.hour:
            due = max(min(due, datetime.combine(now, _LAST_REPORT)), now)
        if self._waiting and due < self._waiting[-1].due:
            due = self._waiting[-1].due
        self._waiting.append(_Waiting(due, terms, steps))
        return report

    def _steps(self, first: Side, second: Side, draw: float) -> Iterator[Report]:
        """Yield a trade's reports. Each is made as it is asked for, so that references ascend."""
        mistyped = draw < _CANCELLED + _MODIFIED
        yield (opening := self._instruct(_mistyped(first) if mistyped else first))
        if draw < _CANCELLED:
            yield Report(self._now, opening.side, CANCEL, self._new_reference(), publishes=False)
        elif mistyped:
            yield (other := self._instruct(second))
            mended = replace(opening.side, par=first.par)
            yield Report(self._now, mended, MODIFY, self._new_reference(), True, other.reference)
        else:
            yield self._instruct(second, matches=opening.reference)

    def _instruct(self, side: Side, matches: str | None = None) -> Report:
        side = self._numbered(side)
        return Report(self._now, side, INSTRUCT, self._new_reference(), bool(matches), matches)
