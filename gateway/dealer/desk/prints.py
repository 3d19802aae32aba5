"""Whether each trade reached the public feed, and rightly.

A customer trade's reply gives the control number of its print. An inter-dealer side's does not, and
the feed names no dealer, so that is found by its terms. Each print is given to one trade at most.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache, partial

from feedhandler.store.reader import StoreReader
from gateway.core.rttm.rules import TIMES_MAY_DIFFER
from gateway.dealer.desk.book import Book
from gateway.dealer.desk.expected import Expected, Withheld, expected_of, withheld
from gateway.dealer.desk.standing import Comparison, Standing, action_of, prepared_at, security_of
from gateway.dealer.records import Row
from protocol import feed

_DAY = date(2000, 1, 1)  # on which times of day are compared
_NO_MESSAGES = "The feed store has no messages of"


@dataclass(frozen=True, slots=True)
class Print:
    result: str  # printed, differs, missing or not published
    xref: str | None
    cusip: str | None
    traded: datetime | None
    control_number: str | None  # the feed's
    published: datetime | None
    par: Decimal | str | None  # these two as the feed shows them
    price: Decimal | None
    ambiguous: bool
    feed_complete: bool  # the store has every message of the days that it could be published on
    needs_action: bool
    why: str


@dataclass(eq=False, slots=True)
class _Sought:
    order: int
    xref: str | None
    cusip: str | None
    traded: datetime | None
    expected: Expected | None
    withheld: Withheld | None
    number: str | None  # the feed's, if a reply has given it
    match_number: str | None
    may_have_printed: bool
    trade_dates: set[date]  # every one that it has been reported with
    publish_dates: set[date]
    note: str | None
    shown: feed.Trade | None = None
    doubt: str | None = None  # why the match is ambiguous


def prints(
    book: Book, store: StoreReader, rows: Iterable[Row], day: date | None
) -> tuple[list[Print], list[str]]:
    """Return each trade's result, and what the store lacks."""
    found = (one for one in book.trades(rows) if action_of(one.shown) != "dk")
    sought = sorted((_sought(book, one) for one in found), key=lambda one: one.order)
    sought = [one for one in sought if not day or (one.traded and one.traded.date() == day)]
    by_day = defaultdict(list)
    for one in sought:
        for trade_date in one.trade_dates:
            by_day[trade_date].append(one)
    lack = cache(partial(_lack, store))
    with store.snapshot():
        for trade_date, ours in sorted(by_day.items()):
            cusips = {one.cusip for one in ours}
            _match(ours, [one for one in store.trades(trade_date) if one.cusip in cusips])
        gaps = [[gap for d in sorted(one.publish_dates) if (gap := lack(d))] for one in sought]
    results = [_result(one, lacks) for one, lacks in zip(sought, gaps, strict=True)]
    return results, sorted({gap for lacks in gaps for gap in lacks})


def _sought(book: Book, trade: Standing) -> _Sought:
    record, expected = trade.shown, expected_of(trade)
    is_customers = expected is not None and expected.trade_type is not feed.TradeType.INTER_DEALER
    replies = [*(answer for one in trade.records for answer in one.answers), *trade.advices]
    trade_dates = {one.traded.date() for one in trade.records if one.traded and one.message}
    reason = withheld(book, trade)
    has_left = any(one.entry.state.has_left and not one.is_refused for one in trade.records)
    note = None
    if trade.changed_elsewhere:
        note = "It was changed outside this spool"
    elif waiting := [one for one in trade.records if not (one.is_applied or one.is_refused)]:
        stage = "has no reply yet" if waiting[0].entry.state.has_left else "has not been sent"
        note = f"Its report ({waiting[0].report.place}) {stage}"
    elif not is_customers and not reason:
        note = ""
    return _Sought(
        trade.records[0].entry.id,
        trade.xref,
        security_of(record),
        record.traded,
        expected,
        reason,
        trade.number if is_customers else None,
        trade.match_number,
        has_left and (not reason or reason.may_show or trade.comparison is Comparison.MATCHED),
        trade_dates.union(expected.days if expected else ()),
        {at.date() for one in replies if (at := prepared_at(one))} or trade_dates,
        note,
    )


def _lack(store: StoreReader, day: date) -> str | None:
    record = store.day(day)
    if not record.lines:
        return f"{_NO_MESSAGES} {day}"
    if missing := [one for one in record.missing if one.last != 0]:  # the Open is no trade
        if missing[0].last is None:
            return f"The feed store has {day} up to message {record.last_sequence}, with no Close"
        more = f", and {len(missing) - 1:,} more runs" if missing[1:] else ""
        return f"The feed store lacks {missing[0]} of {day}{more}"
    return None


# Ways to know a print by its terms, surest first. Each gives a trade's keys, and then a print's.
def _pars(ours: Expected) -> list[Decimal | None]:
    return [ours.par, None] if ours.may_be_masked else [ours.par]


def _all_terms(ours: Expected) -> Iterator[Hashable]:
    prices = [("price", one) for one in ours.prices]
    figures: Sequence[Hashable] = prices or [("yield", ours.yield_)]
    return ((par, ours.settlement_date, one) for par in _pars(ours) for one in figures)


def _all_shown(shown: feed.Trade) -> Iterator[Hashable]:
    figures = {("price", shown.price), ("yield", shown.yield_), ("yield", None)}
    return ((shown.par, shown.settlement_date, one) for one in figures)


_Way = tuple[Callable[[Expected], Iterable[Hashable]], Callable[[feed.Trade], Iterable[Hashable]]]
_EXACT: _Way = (_all_terms, _all_shown)
_SAME_PAR: _Way = (_pars, lambda shown: [shown.par])
_ANY: _Way = (lambda _: [None], lambda _: [None])


def _match(ours: list[_Sought], theirs: list[feed.Trade]) -> None:
    """Give the prints of one trade date to the trades that have none yet."""
    free = {one.control_number: one for one in theirs}
    for one in ours:
        if (shown := free.get(one.number or "")) and shown.cusip == one.cusip:
            one.shown = free.pop(shown.control_number)
    # A participant that clears for both dealers has two sides of one print.
    leaders: dict[object, _Sought] = {}
    rest = [one for one in ours if one.expected and one.may_have_printed and not one.shown]
    for one in sorted(rest, key=lambda one: bool(one.expected and one.expected.leeway)):
        leaders.setdefault(one.match_number or one, one)
    due = [one for one in leaders.values() if not (one.withheld or one.number)]
    unsure = [one for one in leaders.values() if one.withheld and not one.number]
    search = partial(_search, free, {})
    second = timedelta()
    search([one for one in due if one.expected and not one.expected.leeway], _EXACT, second)
    search(due, _EXACT, None)
    search(unsure, _EXACT, None)
    for way, leeway in ((_EXACT, TIMES_MAY_DIFFER), (_SAME_PAR, None), (_ANY, second)):
        search(due, way, leeway, "The print is only the nearest, and may be another trade's")
    # A like print under another number proves nothing, but the desk will want to know of it.
    lost = [one for one in leaders.values() if one.number and not one.withheld]
    search(lost, _EXACT, None)
    for one in lost:
        if one.shown:
            one.doubt = f"Print {one.shown.control_number} has its terms, but another number"
            one.shown = None
    for one in rest:
        leader = leaders[one.match_number or one]
        one.shown, one.doubt = leader.shown, leader.doubt


def _search(
    free: dict[str, feed.Trade],
    holders: dict[str, tuple[_Sought, feed.Trade]],
    ours: list[_Sought],
    way: _Way,
    leeway: timedelta | None,
    doubt: str | None = None,
) -> None:
    """In order of time, each takes the earliest print that fits, which leaves most for the rest."""
    wanted = [(one, one.expected) for one in ours if one.expected and not one.shown]
    if not wanted:
        return
    fitting: dict[Hashable, list[feed.Trade]] = defaultdict(list)
    held = [] if doubt else [shown for _, shown in holders.values()]
    for shown in sorted([*free.values(), *held], key=_time_of):
        for key in way[1](shown):
            fitting[shown.trade_type, shown.cusip, key].append(shown)
    unpassed: dict[Hashable, int] = defaultdict(int)
    for one, expected in sorted(wanted, key=lambda pair: pair[1].traded.time()):
        at = datetime.combine(_DAY, expected.traded.time())
        allowed, count, rival = expected.leeway if leeway is None else leeway, 0, None
        for key in ((expected.trade_type, expected.cusip, key) for key in way[0](expected)):
            alike = fitting.get(key, [])
            start = bisect_left(alike, at - allowed, key=_time_of)
            end = bisect_right(alike, at + allowed, key=_time_of)
            count, place = count + end - start, max(start, unpassed[key])
            while place < end and alike[place].control_number not in free:
                place += 1
            unpassed[key] = place
            if place < end and not one.shown:
                one.shown = free.pop(alike[place].control_number)
                holders[one.shown.control_number] = one, one.shown
            elif start < end and (holder := holders.get(alike[end - 1].control_number)):
                rival = holder[0]
        if one.shown:
            one.doubt = doubt or (f"{count:,} prints fit it" if count > 1 else None)
        elif rival and not one.withheld:
            one.doubt = f"A print fits it, but is counted for {rival.xref}"
            rival.doubt = f"Its print fits {one.xref} too"


def _time_of(shown: feed.Trade) -> datetime:
    return datetime.combine(_DAY, shown.trade_time)


def _result(one: _Sought, gaps: list[str]) -> Print:
    shown, reason, doubt = one.shown, one.withheld, one.doubt
    why: list[str | None] = []
    if shown is None and reason:
        result, why = "not published", [reason.why]
    elif shown is None:
        result = "missing"
        why = [f"{gap}, so it may have printed" for gap in gaps[:1] if one.may_have_printed]
        if one.note == "" and not gaps:
            why.append("It matched, but the other side's report may be holding it back")
        why = why or ["The feed does not show it"]
    elif reason and not reason.may_show:
        result, why = "differs", [f"{reason.why}, but the feed shows it", *gaps[:1]]
        doubt = doubt or (None if one.number else "The print may be another trade's")
    elif differences := list(one.expected.differences(shown) if one.expected else ()):
        result, why = "differs", [f"On the feed, {'; '.join(differences)}", *gaps[:1]]
    else:
        result = "printed"
        if reason and not one.number:
            doubt = doubt or f"{reason.why}, so the print may be another trade's"
    is_settled = result == "printed"
    if result == "not published" and reason and reason.is_for_good:
        # A store without the day cannot show that a trade is off the feed.
        unseen = [gap for gap in gaps if one.number and gap.startswith(_NO_MESSAGES)]
        is_settled = not unseen
        why += unseen[:1]
    return Print(
        result,
        one.xref,
        one.cusip,
        one.traded,
        shown.control_number if shown else one.number,
        datetime.combine(shown.publish_date, shown.publish_time) if shown else None,
        ("MM+" if shown.par is None else shown.par) if shown else None,
        shown.price if shown else None,
        doubt is not None,
        not gaps,
        not is_settled,
        ". ".join(filter(None, (*why, one.note, doubt))),
    )
