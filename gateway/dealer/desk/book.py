"""A spool as its trades. They are read one X-REF at a time, so no spool is ever held whole."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from pathlib import Path

from gateway.core.rtrs.terms import reference
from gateway.dealer.desk.standing import Comparison, Standing, action_of, security_of, trades_of
from gateway.dealer.records import Record, Records, Row
from gateway.dealer.spool_file import read_spool
from protocol.business_days import EASTERN

_Name = str | int  # an X-REF, or the id of a report that has none


@contextmanager
def open_book(folder: Path) -> Iterator["Book"]:
    """Give the spool as it is at one moment, and hold up no command that is using it."""
    with read_spool(folder) as connection:
        yield Book(Records(connection))


def eastern(moment: datetime | None) -> datetime | None:
    return moment and moment.astimezone(EASTERN).replace(tzinfo=None, microsecond=0)


def _name(row: Row) -> _Name:
    return reference(row[1]) or row[0]


class Book:
    def __init__(self, records: Records) -> None:
        self.records = records
        self._entered_at: dict[datetime, dict[object, Record]] = {}
        self._linked: dict[_Name, list[_Name]] = {}  # a renamed trade's X-REFs share one list
        for row, xrefs in records.links():
            for xref in xrefs:
                pair = (self._linked.setdefault(name, [name]) for name in (_name(row), xref))
                few, many = sorted(pair, key=len)
                if few is not many:
                    many += few
                    self._linked.update(dict.fromkeys(few, many))

    def trades(self, rows: Iterable[Row]) -> Iterator[Standing]:
        """Yield once each trade of those reports, and any other that has shared its X-REF."""
        seen: set[_Name] = set()
        for name in map(_name, rows):
            if name not in seen:
                seen.update(names := self._linked.get(name, [name]))
                records = self.records
                found = (records.where("xref" if isinstance(n, str) else "id", n) for n in names)
                advices = (records.advices(one) for one in names if isinstance(one, str))
                yield from trades_of(
                    (one for each in found for one in each),
                    (one for each in advices for one in each),
                )

    def replacement(self, trade: Standing) -> Record | None:
        """Return the report that entered a refused or purged trade anew, under whatever X-REF."""
        old = trade.shown
        if old.traded is None or (trade.terms and trade.comparison is not Comparison.PURGED):
            return None
        if old.traded not in self._entered_at:
            rows = sorted(self.records.traded_at(old.traded))
            records = (one for number, _ in rows for one in self.records.where("id", number))
            self._entered_at[old.traded] = {
                key: one
                for one in records
                if one.is_applied and action_of(one) == "new"
                for key in _likenesses(one)
            }
        found = (self._entered_at[old.traded].get(key) for key in _likenesses(old))
        return next((one for one in found if one and one.order > old.order), None)

    def is_reversed(self, trade: Standing) -> bool:
        """Tell whether a matched reversal of this spool names an inter-dealer trade."""
        names = (trade.xref, trade.number, trade.match_number)
        return trade.comparison is Comparison.MATCHED and any(
            (trade.scope, security_of(trade.shown), name) in self._reversed for name in names
        )

    @cached_property
    def _reversed(self) -> set[tuple[str | None, str | None, str]]:
        return {
            (one.scope, message.cusip, message.reversed_reference)
            for one in self.trades(self.records.reversals())
            if (message := one.shown.message) and message.reversal and message.reversed_reference
            if one.comparison is Comparison.MATCHED
            and not any(f.code == "Q06A" for f in (one.outcome.findings if one.outcome else ()))
        }


def _likenesses(record: Record) -> list[object]:
    """Of reports with one time of trade. Like trades of one second are common, so only the
    references may differ, or else the X-REF must be the same."""
    security, message = security_of(record), record.message
    found: list[object] = [(security, record.report.shown_xref)]
    if message:
        figures = message.par, message.price, message.yield_, message.settlement_amount
        found.append((security, message.buy_sell, message.parties, *figures))
    return found
