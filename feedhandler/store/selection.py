"""The SQL that chooses trades: as they stand, or as they stood at an earlier time.

The present is in `latest`. The past is worked out from `lines` by the rule of `latest.py`, from
only those versions and files that were known by then. The filters apply to the version that was
in force, since a later correction may change a trade's date or CUSIP.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from msgspec import Struct

from feedhandler.store.schema import field
from feedhandler.support.sqlite_library import as_json
from protocol.business_days import EASTERN

Query = tuple[str, tuple[object, ...]]  # SQL, and its parameters

# An order. `select` names the table whose index gives the dates, so one date is sorted at a time.
BY_TIME = f"<dated>.trade_date, {field('trade_time')}, lines.control_number"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_IN_FORCE = """{known} AND NOT lines.cancelled
    AND NOT EXISTS (
        SELECT 1 FROM lines AS other INDEXED BY lines_by_trade
        WHERE other.control_number = lines.control_number AND other.id != lines.id AND {other}
        AND CASE
            WHEN other.kind = 'trade' THEN (other.day, other.sequence) > (lines.day, lines.sequence)
            WHEN lines.kind = 'trade' THEN other.as_of > lines.as_of
            ELSE (other.as_of, other.checksum, lines.id) > (lines.as_of, lines.checksum, other.id)
        END)
    AND (lines.kind = 'trade' OR lines.as_of > coalesce((
        SELECT other.as_of FROM lines AS other INDEXED BY lines_by_trade
        WHERE other.control_number = lines.control_number AND other.kind = 'trade' AND {other}
        ORDER BY other.day DESC, other.sequence DESC LIMIT 1), ''))
    AND NOT EXISTS (
        SELECT 1 FROM coverage
        WHERE coverage.trade_date = lines.trade_date AND coverage.as_of > lines.as_of AND {file})"""


class Selection(Struct, frozen=True, kw_only=True):
    """Which trades are wanted. Each field that is given narrows the choice, and includes its end.

    A time without a zone is US Eastern, and a date given as a time means the end of that day.
    """

    cusips: Collection[str] = ()
    dates: Collection[date] = ()
    start: date | None = None
    end: date | None = None
    as_of: date | None = None  # when a version was published
    received_by: date | None = None  # when this store was given it

    @property
    def in_the_past(self) -> bool:
        return self.as_of is not None or self.received_by is not None


def parse_time(text: str) -> date:
    """Read a time, or a date alone, in ISO 8601."""
    with suppress(ValueError):
        return date.fromisoformat(text)
    with suppress(ValueError, OverflowError):
        return _zoned(datetime.fromisoformat(text)).astimezone(EASTERN)
    raise ValueError(
        f"{text!r} is not a time: write it like 2026-03-02T14:00:00, which is US Eastern "
        "unless Z or an offset follows."
    )


def microseconds(moment: date) -> int:
    """A time as `received_at` holds it."""
    return (_zoned(moment) - _EPOCH) // timedelta(microseconds=1)


def eastern(received_at: int) -> datetime:
    return (_EPOCH + timedelta(microseconds=received_at)).astimezone(EASTERN)


def select(selection: Selection, columns: str, order: str | None = None) -> Query:
    """One row for each chosen trade. `columns` and `order` may name `lines` and its `field`s.

    The default order is by trade date and control number. An empty one is whatever is quickest.
    """
    values: list[object] = []

    def bind(value: object) -> str:
        values.append(value)
        return f"?{len(values)}"

    dated = "lines"
    if selection.in_the_past:
        tables, terms = "lines", [_in_force(selection, bind)]
    elif selection.cusips:
        tables = "lines CROSS JOIN latest ON latest.control_number = lines.control_number"
        terms = ["latest.line_id = lines.id AND live"]
    else:
        # LEFT, so that a line which is lost is found to be damage.
        dated, tables, terms = "latest", "latest LEFT JOIN lines ON lines.id = line_id", ["live"]
    if len(selection.cusips) == 1:  # only so does the index give the order of dates
        terms.append(f"{field('cusip')} = {bind(*selection.cusips)}")
    elif selection.cusips:
        cusips = bind(as_json(selection.cusips))
        terms.append(f"{field('cusip')} IN (SELECT value FROM json_each({cusips}))")
    if selection.dates:
        dates = bind(as_json(map(date.isoformat, selection.dates)))
        terms.append(f"{dated}.trade_date IN (SELECT value FROM json_each({dates}))")
    for comparison, day in ((">=", selection.start), ("<=", selection.end)):
        if day is not None:
            terms.append(f"{dated}.trade_date {comparison} {bind(date.isoformat(day))}")
    if order is None:
        order = f"<dated>.trade_date, {dated}.control_number"
    query = f"SELECT {columns} FROM {tables} WHERE {' AND '.join(terms)}"
    # The plus keeps SQLite from reading every date in order just to spare itself a sort.
    order = order.replace("<dated>", "+" * (len(selection.cusips) > 1) + dated)
    return f"{query} ORDER BY {order}" if order else query, tuple(values)


def _in_force(selection: Selection, bind: Callable[[object], str]) -> str:
    known, held = [], "{0}.superseded = 0"
    if selection.as_of is not None:
        published = _zoned(selection.as_of).astimezone(EASTERN).replace(tzinfo=None)
        known.append(f"{{0}}.as_of <= {bind(published.isoformat(' ', 'seconds'))}")
    if selection.received_by is not None:
        received = bind(microseconds(selection.received_by))
        known.append(f"coalesce({{0}}.received_at, 0) <= {received}")
        held = f"({held} OR {{0}}.superseded_at > {received})"
    file, line = " AND ".join(known), " AND ".join([*known, held])
    return _IN_FORCE.format(
        known=line.format("lines"), other=line.format("other"), file=file.format("coverage")
    )


def _zoned(moment: date) -> datetime:
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time.max)
    return moment if moment.tzinfo else moment.replace(tzinfo=EASTERN)
