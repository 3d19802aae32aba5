"""What a side does not say of itself: its reversal, its resubmission and its pended changes."""

import json
from contextlib import suppress
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Side, Stage
from gateway.core.reference import Dealer
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.keys import purged_key
from gateway.store.search_index import Flag
from gateway.store.state import JOURNAL_COLUMNS, journal_entry, read_side
from protocol.iso15022 import MT515, MessageError, decode_mt515


class Links(NamedTuple):
    """The numbers of other trades and sides, and the word for how this one stands."""

    status: str
    reverses: int | None = None  # control numbers
    reversed_by: int | None = None
    resubmitted_as: int | None = None  # a side's id


def links_of(store: Connection, side: Side) -> Links:
    status = "cancelled" if side.cancelled else side.status.name.lower()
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


def _resubmission(store: Connection, side: Side) -> int | None:
    """Find a later side with the same terms. A reversal has no trade date, so needs its X-REF."""
    terms = side.terms
    rows = store.execute(
        "SELECT id FROM sides WHERE id IN (SELECT side_id FROM sides_by_cusip"
        " WHERE cusip = :cusip AND trade_date = :day AND side_id > :id"
        " UNION SELECT id FROM sides WHERE xref_scope = :scope AND xref = :xref AND id > :id)"
        " AND dealer IS :dealer AND (trade_id OR NOT cancelled) ORDER BY id",
        {
            "id": side.id,
            "cusip": terms.cusip,
            "day": terms.traded and terms.traded.date().isoformat(),
            "scope": side.xref_scope,
            "xref": terms.xref,
            "dealer": terms.dealer,
        },
    ).fetchall()
    for (number,) in rows:
        later = read_side(store, number)
        if later and purged_key(side.kind, later.terms) == purged_key(side.kind, terms):
            return later.id
    return None


def pended_changes(
    store: Connection, side: Side, dealer: Dealer | None
) -> list[tuple[JournalEntry, MT515]]:
    """Return the Modifies and Cancels of a side that wait for Open, from those who report it."""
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
            report = decode_mt515(entry.payload)
            basis = entry.form and entry.form.basis
            is_named = basis.side_id == side.id if basis else _names(report, side)
            if is_named and report.record_type in ("MDFC", "CANC"):
                found.append((entry, report))
    return found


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
