"""Finds the reports that have been applied under an X-REF, whoever sent them and however long ago.

The core knows a resend only by its bytes, from one account, for seven days. And it frees the X-REF
of a trade that is cancelled or renamed. So to the core, a row of an old blotter can be a new trade.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import product
from sqlite3 import Connection
from typing import NamedTuple

from msgspec import structs

from gateway.core.parties import own_and_contra
from gateway.core.records import Outcome, Side, Terms
from gateway.core.reference import Account
from gateway.core.rtrs.terms import read_idro_terms, read_terms, reference
from gateway.core.rtrs.validation import unauthorized_scope
from gateway.core.rttm.terms import kind_of, read_inter_dealer_terms
from gateway.reporting import xrefs
from gateway.reporting.reports import Report
from gateway.store.journal import entries_of
from gateway.store.queries.sides import scope_of
from gateway.store.state import read_side
from protocol.iso15022 import MT515


class Applied(NamedTuple):
    journal_id: int
    received_at: int
    account: str
    side: Side  # as it stands now


@dataclass
class Past:
    """All that has been reported in one CUSIP under one X-REF."""

    sides: dict[int, Side] = field(default_factory=dict)
    latest: int = 0  # journal id
    _by_key: dict[Hashable, list[Applied]] = field(default_factory=dict)

    def add(self, message: MT515, applied: Applied, former_xref: str | None) -> None:
        self.sides[applied.side.id] = applied.side
        self.latest = max(self.latest, applied.journal_id)
        for side_id, old_xref in product({None, applied.side.id}, {None, former_xref}):
            reports = self._by_key.setdefault(_key(message, side_id, old_xref), [])
            reports.insert(_position(reports, applied.journal_id), applied)

    def find(self, message: MT515, after: int, side_id: int | None) -> Applied | None:
        """Return the first report after a journal id that said the same, of one side or of any."""
        reports = self._by_key.get(_key(message, side_id, renamed_from(message)), [])
        index = _position(reports, after)
        return reports[index] if index < len(reports) else None


def renamed_from(message: MT515) -> str | None:
    previous = reference(message.previous_xref)
    return previous if message.record_type == "MDFC" and previous != message.xref else None


def _position(reports: list[Applied], journal_id: int) -> int:
    return bisect_right(reports, journal_id, key=lambda one: one.journal_id)


def terms_in(message: MT515, account: str) -> Terms:
    own, contra = own_and_contra(message)
    assert own and contra  # as any that was applied has, and any that a blotter makes
    if contra.participant == "CUST":
        return read_terms(message, own, account)
    if contra.participant == "IDRO":
        return read_idro_terms(message, own, contra, account)
    return read_inter_dealer_terms(message, own, contra, account)


def _key(message: MT515, side_id: int | None, former_xref: str | None) -> Hashable:
    """Return what a report says of its trade, less what depends on its sender or its route."""
    terms = terms_in(message, "")
    if message.record_type == "CANC":
        return side_id or (terms.traded, terms.par, terms.price)
    street = structs.replace(terms.street, contra_trader=None, reported=True)
    terms = structs.replace(
        terms, xref=None, participant=None, submitter=None, narrative_yield=None, street=street
    )
    values = (one for one in structs.astuple(terms) if one is not terms.malformed)
    return side_id, former_xref, message.record_type, kind_of(message), *values


class Reported:
    """Reads each side's reports once, and only those of sides that the account may see."""

    def __init__(self, store: Connection, account: Account) -> None:
        self._store, self._account = store, account
        self._visible = scope_of(store, account)
        self._pasts: dict[tuple[str, str | None, str | None], Past] = defaultdict(Past)
        self._asked: set[tuple[str, ...]] = set()
        self._read: set[int] = set()

    def past(self, message: MT515, xref: str) -> Past:
        scope, cusip = xrefs.scope_of(message) or "", message.cusip or ""
        unvouched = unauthorized_scope(self._account.name, terms_in(message, "").dealer)
        # No index has a side's former X-REFs. But it takes a Modify to rename one, and a side
        # keeps its CUSIP for life.
        modified = (
            "SELECT side_id FROM amendments INDEXED BY amendments_by_cusip JOIN sides"
            " ON sides.id = side_id WHERE amendments.cusip = ?3 AND NOT cancels AND"
        )
        for query, value in (("SELECT id FROM sides WHERE xref = ?3 AND", xref), (modified, cusip)):
            for one in {scope, unvouched}:
                if (asked := (query, scope, one, value)) not in self._asked:
                    self._asked.add(asked)
                    found = self._store.execute(f"{query} xref_scope = ?2", asked[1:]).fetchall()
                    for (side_id,) in found:
                        self._take(scope, side_id)
        return self._pasts[scope, xref, cusip]

    def _take(self, scope: str, side_id: int) -> None:
        if side_id in self._read:
            return
        self._read.add(side_id)
        side = read_side(self._store, side_id)
        if side is None or not self._visible.covers(side):
            return
        xref = None
        for applied, message in self._reports(side):
            own_scope, cusip, former = xrefs.scope_of(message) or scope, side.terms.cusip, xref
            if message.record_type != "CANC":
                xref = reference(message.xref) or xref
            self._pasts[own_scope, xref, cusip].add(message, applied, former)
            past = self._pasts[own_scope, former, cusip]  # a renaming changes both X-REFs
            past.latest = max(past.latest, applied.journal_id)

    def _reports(self, side: Side) -> Iterator[tuple[Applied, MT515]]:
        for entry in entries_of(self._store, side.id):
            message = Report(entry.payload).message if entry.outcome is Outcome.APPLIED else None
            if message and message.record_type != "TDDK":
                yield Applied(entry.id, entry.received_at, entry.account, side), message
