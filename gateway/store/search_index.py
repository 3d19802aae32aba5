"""Keeps `filed_sides` and `dealer_days`, by which the portal finds and counts sides.

An index on a dealer or a CUSIP would cost each report a page at random. So a day's sides are filed
together at Close, and until then a search scans them. A later change to one is filed at once.
"""

from enum import IntEnum, IntFlag
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.context import NUMBERS_A_DAY
from gateway.core.records import Side, SideKind, Stage, Status
from gateway.core.rtrs.validation import clearing_broker, is_unauthorized
from gateway.core.rttm.replies import NOBODY


class Flag(IntFlag):
    """The low bits of a side's facets. These numbers and those below are stored."""

    CANCELLED = 1
    LATE = 2
    OTHER_DAY = 4  # its trade date is not the date in its id
    UNCOUNTED = 8  # it is no report of a trade to RTRS by its dealer


class Amending(IntEnum):
    """What a row of `amendments` did to its side. A DK is filed under the dealer that sent it."""

    MODIFY = 0
    CANCEL = 1
    REVERSAL = 2  # the Instruct of one, which is a side of its own
    DK = 3


STATUS_MASK, STAGE_MASK, KIND_MASK = 0x30, 0x1C0, 0xE00
STATUSES = {Status.SATISFACTORY: 0x00, Status.QUESTIONABLE: 0x10, Status.UNSATISFACTORY: 0x20}
# Every matched side passes through three stages. They are filed as one, which spares refiling it.
STAGES = {
    Stage.UNMATCHED: 0x40,
    Stage.MATCHED: 0x80,
    Stage.DISPOSED: 0x80,
    Stage.SETTLED: 0x80,
    Stage.PURGED: 0xC0,
    Stage.CANCELLED: 0x100,
}
KINDS = {
    SideKind.CUSTOMER: 0x000,
    SideKind.IDRO: 0x200,
    SideKind.BILATERAL: 0x400,
    SideKind.SYNDICATE: 0x600,
    SideKind.SYNDICATE_TARGET: 0x800,
    SideKind.QSR: 0xA00,
    SideKind.QSR_TARGET: 0xC00,
}
_CANCELLED, _LATE, _OTHER_DAY, _UNCOUNTED = map(int, Flag)  # plain numbers are far quicker


class IndexEntry(NamedTuple):
    """The columns of `sides` that only searches read."""

    facets: int
    traded_on: int | None  # as YYYYMMDD
    dealer: str | None
    account: str
    sender: str | None  # of an inter-dealer side, if it is not the account; an IDRO's `as_broker`
    condition: str | None
    against: str | None  # the contra participant, while the side is unmatched


def as_broker(symbol: str) -> str:
    """Return what a dealer's IDROs are filed under, which no account can be named."""
    return f"broker {symbol}"


def index_entry_of(side: Side) -> IndexEntry:
    terms, rttm, traded = side.terms, side.comparison, side.terms.traded
    traded_on = traded.year * 10000 + traded.month * 100 + traded.day if traded else None
    facets = KINDS[side.kind] | STATUSES[side.status]
    if side.cancelled:
        facets |= _CANCELLED
    if "N913" in side.codes:
        facets |= _LATE
    if traded_on != side.id // NUMBERS_A_DAY:
        facets |= _OTHER_DAY
    sender = against = None
    if rttm is not None:
        facets |= STAGES[rttm.stage]
        if side.account == NOBODY or not terms.street.reported or terms.street.reversal:
            facets |= _UNCOUNTED
        if side.sender != side.account:
            sender = side.sender
        if rttm.stage is Stage.UNMATCHED and not side.cancelled:
            against = terms.street.contra_participant
    else:
        if is_unauthorized(side):
            facets |= _UNCOUNTED
        if broker := clearing_broker(side):
            sender = as_broker(broker)
    condition = terms.special_condition
    return IndexEntry(facets, traded_on, terms.dealer, side.account, sender, condition, against)


# A term is a letter and a value. Every side is also filed under the empty term.
EVERY, DEALER, ACCOUNT, CUSIP, CONDITION, AGAINST = "", "d", "a", "c", "s", "x"
_TERMS = (
    "''",
    f"'{DEALER}' || dealer",
    f"'{ACCOUNT}' || account",
    f"'{ACCOUNT}' || sender",
    f"'{CUSIP}' || cusip",
    f"'{CONDITION}' || condition",
    f"'{AGAINST}' || against",
)
_ENTRIES = (
    "WITH some AS (SELECT id, cusip, " + ", ".join(IndexEntry._fields) + " FROM sides"
    " WHERE id BETWEEN :first AND :last) "
) + " UNION ALL ".join(
    f"SELECT {term} AS term, facets, id, traded_on, dealer, account, sender FROM some"
    f" WHERE {term} IS NOT NULL"
    for term in _TERMS
)
# A cancelled side keeps its last status, which no longer asks anything of its dealer.
COUNTS = f"""
SELECT id / {NUMBERS_A_DAY} AS day, dealer, count(*) AS reports,
    sum(facets & {_LATE} != 0) AS late,
    sum(status = 'QUES' AND NOT cancelled) AS questionable,
    sum(status = 'UNSA' AND NOT cancelled) AS unsatisfactory,
    sum(id IN (SELECT side_id FROM amendments
        WHERE side_id BETWEEN :first AND :last AND NOT cancels)) AS corrected,
    sum(cancelled) AS cancelled
FROM sides WHERE id BETWEEN :first AND :last AND dealer IS NOT NULL AND NOT facets & {_UNCOUNTED}
"""
FIGURES = ("reports", "late", "questionable", "unsatisfactory", "corrected", "cancelled")
_COUNT = (
    f"INSERT INTO dealer_days SELECT day, dealer, {', '.join(f':sign * {n}' for n in FIGURES)}"
    f" FROM ({COUNTS} GROUP BY 1, 2) WHERE true ON CONFLICT (day, dealer) DO UPDATE SET "
) + ", ".join(f"{name} = {name} + excluded.{name}" for name in FIGURES)
_SLICE_SIDES = 20_000  # are sorted in memory at a time


def add(store: Connection, first: int, last: int) -> None:
    """File the sides with these ids, as they now stand."""
    while first <= last:
        query = "SELECT id FROM sides WHERE id BETWEEN ? AND ? ORDER BY id LIMIT 1 OFFSET ?"
        (end,) = store.execute(query, (first, last, _SLICE_SIDES - 1)).fetchone() or (last,)
        ids = {"first": first, "last": end}
        store.execute(f"INSERT INTO filed_sides SELECT * FROM ({_ENTRIES}) ORDER BY 1, 2, 3", ids)
        store.execute(_COUNT, ids | {"sign": 1})
        first = end + 1


def remove(store: Connection, side_id: int) -> None:
    """Take a side out, before it changes."""
    ids = {"first": side_id, "last": side_id}
    keys = store.execute(f"SELECT term, facets, id FROM ({_ENTRIES})", ids).fetchall()
    store.executemany("DELETE FROM filed_sides WHERE term = ? AND facets = ? AND id = ?", keys)
    store.execute(_COUNT, ids | {"sign": -1})


def is_indexed_as(store: Connection, side_id: int, cusip: str | None, entry: IndexEntry) -> bool:
    query = f"SELECT cusip, {', '.join(IndexEntry._fields)} FROM sides WHERE id = ?"
    return bool(store.execute(query, (side_id,)).fetchone() == (cusip, *entry))
