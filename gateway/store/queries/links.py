"""What a side does not say of itself: its reversal, its resubmission and its pended changes."""

import json
from collections.abc import Iterator
from contextlib import suppress
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.context import NUMBERS_A_DAY
from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Side, Stage
from gateway.core.reference import Dealer
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.keys import purged_key
from gateway.store.queries.sides import day_number
from gateway.store.search_index import Amending, Flag
from gateway.store.state import JOURNAL_COLUMNS, journal_entry, read_side
from protocol.iso15022 import MT515, MessageError, decode_mt515

_CHANGES = {"MDFC": "correction", "CANC": "cancellation"}


class Links(NamedTuple):
    """The numbers of other trades and sides, and the word for how this one stands."""

    status: str
    reverses: int | None = None  # control numbers
    reversed_by: int | None = None
    resubmitted_as: int | None = None  # a side's id


class Pended(NamedTuple):
    change: str
    account: str
    received_at: int


def links_of(store: Connection, side: Side) -> Links:
    status = side.status.name.lower() if side.terms.street.reported else "not reported"
    status = "cancelled" if side.cancelled else status
    if side.comparison is None:
        return Links(status)
    if reversals := reversals_of(store, side):
        return Links("reversed", reversed_by=reversals[0].trade_id)
    if side.rttm.stage is Stage.PURGED and not side.cancelled:
        again = _resubmission(store, side)
        return Links("resubmitted" if again else "purged", resubmitted_as=again)
    return Links(status, side.rttm.reverses)


def reversals_of(store: Connection, side: Side) -> list[Side]:
    """Return the sides of the reversal that undid this one's trade."""
    if not (side.cancelled and side.comparison and side.trade_id):
        return []
    rows = store.execute(  # worded as the index `sides_by_reversed` is
        f"SELECT id FROM sides WHERE facets & {Flag.UNCOUNTED.value}"
        " AND json_extract(body, '$.comparison.reverses') = ?",
        (side.trade_id,),
    ).fetchall()
    return [one for (number,) in rows if (one := read_side(store, number))]


def waiting_reversal(store: Connection, side: Side) -> Side | None:
    """Return an unmatched reversal that the side's own participant has sent for it."""
    if side.cancelled or side.comparison is None:
        return None
    rows = store.execute(
        "SELECT side_id FROM amendments INDEXED BY amendments_by_cusip"
        " WHERE cusip = ? AND cancels = ? AND side_id > ?",
        (side.terms.cusip, Amending.REVERSAL.value, side.id),
    ).fetchall()
    for one in filter(None, (read_side(store, number) for (number,) in rows)):
        is_waiting = one.rttm.stage is Stage.UNMATCHED and not one.cancelled
        named = one.terms.street.reversed_reference
        if is_waiting and one.xref_scope == side.xref_scope and named in _rctls(side):
            return one
    return None


def _resubmission(store: Connection, side: Side) -> int | None:
    """Two trades may have the same terms, so each later side answers for only one purged one."""
    purged: list[Side] = []
    for one in _alike(store, side):
        earlier = [first for first in purged if _may_resubmit(one, first)]
        earlier.sort(key=lambda first: first.terms.xref != one.terms.xref)
        if earlier and earlier[0].id == side.id:
            return one.id
        if earlier:
            purged.remove(earlier[0])
        if one.rttm.stage is Stage.PURGED:
            purged.append(one)
    return None


def _may_resubmit(later: Side, purged: Side) -> bool:
    """It must have come after the purge. A site that was down at Close purges in the morning."""
    if later.terms.xref == purged.terms.xref:
        return True
    assert purged.rttm.purged_on
    days = later.id // NUMBERS_A_DAY - day_number(purged.rttm.purged_on)
    return days > 0 or (days == 0 and read_condition(later.terms.special_condition).resubmitted)


def _alike(store: Connection, side: Side) -> Iterator[Side]:
    """Yield the sides with this one's terms, in order. One with no trade date needs its X-REF."""
    terms, key = side.terms, purged_key(side.kind, side.terms)
    rows = store.execute(
        "SELECT id FROM sides WHERE id IN (SELECT side_id FROM sides_by_cusip"
        " WHERE cusip = :cusip AND trade_date = :day"
        " UNION SELECT id FROM sides WHERE xref_scope = :scope AND xref = :xref)"
        " AND dealer IS :dealer AND (trade_id OR NOT cancelled) AND iif(typeof(body) = 'blob', 1,"
        " json_extract(body, '$.terms.traded') IS :traded) ORDER BY id",
        {
            "cusip": terms.cusip,
            "day": terms.traded and terms.traded.date().isoformat(),
            "traded": terms.traded and terms.traded.isoformat(),
            "scope": side.xref_scope,
            "xref": terms.xref,
            "dealer": terms.dealer,
        },
    ).fetchall()
    for (number,) in rows:
        one = read_side(store, number)
        if one and one.comparison and purged_key(one.kind, one.terms) == key:
            yield one


def pended_changes(store: Connection, side: Side, dealer: Dealer | None) -> list[Pended]:
    """Return the reports about a side that wait for Open, from those who may report it."""
    accounts = [side.account, side.sender]
    if dealer:
        accounts += [dealer.symbol, dealer.participant, *dealer.submitters]
    rows = store.execute(
        f"SELECT {JOURNAL_COLUMNS} FROM journal WHERE outcome = 'pended'"
        " AND (json_extract(form, '$.basis.side_id') = ?"
        " OR (account IN (SELECT value FROM json_each(?)) AND instr(payload, ?))) ORDER BY id",
        (side.id, json.dumps(accounts), (side.terms.cusip or "").encode()),
    )
    found = []
    for entry in map(journal_entry, rows):
        with suppress(MessageError):
            if change := _change(entry, decode_mt515(entry.payload), side):
                found.append(Pended(change, entry.account, entry.received_at))
    return found


def _change(entry: JournalEntry, report: MT515, side: Side) -> str | None:
    if report.record_type in _CHANGES:
        basis = entry.form and entry.form.basis
        is_named = basis.side_id == side.id if basis else _names(report, side)
        return _CHANGES[report.record_type] if is_named else None
    if report.record_type != "INST" or side.comparison is None:
        return None
    if side.rttm.stage is Stage.PURGED:
        return "resubmission" if _names(report, side) else None
    return "reversal" if report.reversal and report.reversed_reference in _rctls(side) else None


def _rctls(side: Side) -> set[str | None]:
    """What a reversal may call the side."""
    rttm = side.rttm
    return {side.terms.xref, format_tid(rttm.tid), format_tid(rttm.match_number)} - {None}


def _names(report: MT515, side: Side) -> bool:
    own, contra = own_and_contra(report)
    if own is None or contra is None:
        return False
    effecting = contra if contra.participant == "IDRO" else own
    is_inter_dealer = contra.participant not in ("CUST", "IDRO")
    if effecting.dealer != side.terms.dealer or is_inter_dealer != bool(side.comparison):
        return False
    numbers = [(report.control_number, str(side.id))]
    if rttm := side.comparison:
        numbers = [
            (report.tid, format_tid(rttm.tid) or ""),
            (report.match_number, format_tid(rttm.match_number) or ""),
        ]
    for given, own_number in numbers:
        if given and given.isdigit():
            return given.lstrip("0") == own_number.lstrip("0")
    return side.terms.xref in (report.xref, report.previous_xref)
