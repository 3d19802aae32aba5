"""The arguments of a `Store`'s queries, as people give them."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time

from feedhandler.store.selection import Selection, parse_time

Cusips = str | Iterable[str] | None
When = date | str | None


def selection_of(
    cusip: Cusips, start: When, end: When, as_of: When, received_by: When
) -> Selection:
    first, last = _date("start", start), _date("end", end)
    if first and last and first > last:
        raise ValueError(f"start ({first}) is after end ({last}): give the earlier date first.")
    return Selection(
        cusips=_cusips(cusip),
        start=first,
        end=last,
        as_of=_time("as_of", as_of),
        received_by=_time("received_by", received_by),
    )


def one_cusip(given: object) -> str:
    if not isinstance(given, str):
        raise TypeError(f"{given!r} is not a CUSIP: give its nine characters as a string.")
    cusip = given.strip().upper()
    if len(cusip) != 9:
        raise ValueError(f"{given!r} is not a CUSIP: give all nine characters.")
    return cusip


def _cusips(given: Cusips) -> list[str]:
    if given is None:
        return []
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [one_cusip(given)]
    # An empty portfolio has no trades, but an empty selection would have them all.
    return sorted(set(map(one_cusip, given))) or [""]


def _text(name: str, given: object) -> str:
    if not isinstance(given, date | str):
        raise TypeError(f"{name}={given!r} is not a date: give a date, or text like '2026-03-02'.")
    return given.isoformat() if isinstance(given, date) else given.strip()


def _date(name: str, given: When) -> date | None:
    if given is None:
        return None
    with suppress(ValueError):
        moment = datetime.fromisoformat(_text(name, given))
        if moment.time() == time.min:  # as pandas holds a date
            return moment.date()
    raise ValueError(
        f"{name}={given!r} is not a trade date: give one like '2026-03-02', with no time of day."
    )


def _time(name: str, given: When) -> date | None:
    try:
        return None if given is None else parse_time(_text(name, given))
    except ValueError as error:
        raise ValueError(f"{name}={error}") from None
