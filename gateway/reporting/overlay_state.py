"""A state that the core can change freely, laid over one that must not change.

Copying a site's store would take minutes, and a write transaction that is rolled back would stall
its gateway. So effects go to an empty scratch store, and a question that it cannot answer is put
to a read-only snapshot of the site, which reads only the rows that are asked for.
"""

import sqlite3
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import TypeVar

from feedhandler.support.sqlite_library import require_sqlite
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.core.decide import decide
from gateway.core.effects import (
    CountersSet,
    DayStored,
    Effect,
    Journaled,
    LinePublished,
    MemberStored,
    NoticeQueued,
    ReplyKept,
    ReplyQueued,
)
from gateway.core.inputs import Input, Report, SimulateContra
from gateway.core.policy import Policy
from gateway.core.records import Day, Form, Published, Side, Trade
from gateway.core.reference import Account
from gateway.core.state import Counter, State
from gateway.core.trace_records import TraceState, TraceTrade
from gateway.reporting.assumed import Assumed, AssumedFirms
from gateway.store.schema import MIGRATIONS
from gateway.store.state import StoredState
from gateway.store.writer import Store
from protocol.business_days import CLOSE_TIME

T = TypeVar("T")

RESEND = "A resend: it is not decided again, and its first answer stands"

_ABOVE_REAL_NUMBERS = 9 * 10**9  # so that no TRACE control number in a file names an added trade
_INPUTS_A_FLUSH = 500  # a store holds its records in memory until it is flushed
# No later report's answer depends on these.
_NOT_STORED = frozenset((Journaled, LinePublished, NoticeQueued, ReplyKept, ReplyQueued))


def scratch_database() -> sqlite3.Connection:
    """What outgrows its cache goes to a private temporary file, which SQLite deletes."""
    require_sqlite(GatewayError)
    connection = sqlite3.connect("")
    # A larger cache is slower, since each commit goes through the pages that are still unwritten.
    connection.executescript("PRAGMA cache_size = -2000; PRAGMA journal_mode = MEMORY")
    return connection


class OverlayState:
    """Implements `State`. Decides inputs as received at `moment`, even if no day is open then."""

    def __init__(
        self,
        below: StoredState | Assumed,
        policy: Policy,
        moment: datetime,
        site: sqlite3.Connection | None = None,
    ) -> None:
        self._site = site
        self._policy = policy
        self._at = instant_of(moment.date(), moment.time())
        self._scratch = scratch_database()
        self._scratch.executescript("\n;".join(MIGRATIONS))
        self._store = Store(self._scratch)
        self._store.begin()
        self._decided = 0
        # For each search for a match, the last of the site's sides that it found to be stale.
        self._stale_until: dict[tuple[str, Decimal, Decimal, int], int] = {}
        self.resend_of: int | None = None  # the journal id of what the last input repeated

        counters: dict[str, int] = {Counter.TRACE_NUMBER: _ABOVE_REAL_NUMBERS}
        if isinstance(below, StoredState):
            counters = {name: below.counter(name) for name in Counter}
        counters |= {Counter.TIME: self._at, Counter.PENDED: 0}
        today = moment.date() + timedelta(days=moment.time() >= CLOSE_TIME)
        day = Day(policy.calendar.on_or_after(today), counters.get(Counter.FEED_POSITION, 0))
        self._store.apply([CountersSet(counters), DayStored(day)])

        own = self._store
        self._layers: list[State] = [own] if isinstance(below, Assumed) else [own, below]
        firms = below.trace if isinstance(below, StoredState) else None
        assumed = below if isinstance(below, AssumedFirms) else AssumedFirms()
        self.trace = _TraceOverlay(firms or assumed, [one.trace for one in self._layers])
        # No report changes reference data.
        self.account, self.security, self.dealer = below.account, below.security, below.dealer
        self.is_participant, self.participants_of = below.is_participant, below.participants_of
        # The clock and the day are the overlay's own.
        self.counter, self.day = own.counter, own.day
        self.clock_is_simulated = own.clock_is_simulated
        # The site's queues, mail and scheduled work have no bearing on a report's answer.
        self.consumed_replies, self.client_ids = own.consumed_replies, own.client_ids
        self.unreleased_digest, self.prepared_email = own.unreleased_digest, own.prepared_email
        self.notices_waiting, self.notices_missed = own.notices_waiting, own.notices_missed
        self.first_pended, self.first_side_due = own.first_pended, own.first_side_due
        self.first_to_simulate, self.first_to_unmask = own.first_to_simulate, own.first_to_unmask
        self.masked_pars, self.to_republish = own.masked_pars, own.to_republish
        self.staged_security = own.staged_security

    def close(self) -> None:
        self._store.close()

    def decide(self, given: Input) -> list[Effect]:
        self.resend_of = None
        effects = decide(self, self._policy, self._at, given)
        self._store.apply(one for one in effects if type(one) not in _NOT_STORED)
        self._decided += 1
        if self._decided % _INPUTS_A_FLUSH == 0:
            self._store.flush()
        return effects

    def replies(
        self, account: str, payload: bytes, *, is_ctci: bool = False, form: Form | None = None
    ) -> list[bytes]:
        """Decide a report, and return its sender's replies: for a resend, the first ones."""
        policy = self._policy
        most = policy.max_ctci_characters if is_ctci else policy.max_payload_bytes
        oversize = len(payload) > most
        effects = self.decide(Report(account, payload, True, oversize, form))
        first = self.resend_of
        if first is None:
            queued = (one.reply for one in effects if isinstance(one, ReplyQueued | ReplyKept))
            replies = [reply for reply in queued if reply.account == account]
            self._store.apply(map(ReplyKept, replies))
            while (side_id := self._store.first_to_simulate()) is not None:
                self.decide(SimulateContra(side_id))
            return [reply.payload for reply in replies]
        self._store.flush()
        query = "SELECT payload FROM replies WHERE journal_id = ? AND account = ? ORDER BY id"
        stores = filter(None, (self._scratch, self._site))
        return [reply for store in stores for (reply,) in store.execute(query, (first, account))]

    def first_sending(self, account: str, fingerprint: bytes, at: int) -> int | None:
        self.resend_of = self._first(lambda one: one.first_sending(account, fingerprint, at))
        return self.resend_of

    def day_after(self, day: date) -> Day | None:
        return self._first(lambda one: one.day_after(day))

    def accounts(self) -> dict[str, Account]:
        return dict(self._layers[-1].accounts())

    def members(self) -> dict[str, MemberStored]:
        return {**self._layers[-1].members(), **self._store.members()}

    def side(self, side_id: int) -> Side | None:
        return self._first(lambda one: one.side(side_id))

    def side_by_xref(self, scope: str, xref: str) -> Side | None:
        return self._find_side(lambda one: one.side_by_xref(scope, xref))

    def side_by_tid(self, tid: int) -> Side | None:
        return self._find_side(lambda one: one.side_by_tid(tid))

    def oldest_with_key(
        self, key: str, money: Decimal, tolerance: Decimal, other_than: int, after: int
    ) -> Side | None:
        own = self._store.oldest_with_key(key, money, tolerance, other_than, after)
        search = (key, money, tolerance, after)
        for site in self._layers[1:]:
            start = self._stale_until.get(search, after)
            while theirs := site.oldest_with_key(key, money, tolerance, other_than, start):
                if self._store.side(theirs.id) is None:
                    return own if own and own.id < theirs.id else theirs
                start = self._stale_until[search] = theirs.id
        return own

    def newest_with_key(self, key: str, money: Decimal) -> Side | None:
        return self._find_side(lambda one: one.newest_with_key(key, money))

    def traded_before(self, cusip: str, day: date, other_than: int | None) -> bool:
        return any(one.traded_before(cusip, day, other_than) for one in self._layers)

    def trade(self, control_number: int) -> Trade | None:
        return self._first(lambda one: one.trade(control_number))

    def published(self, control_number: int) -> Published | None:
        return self._first(lambda one: one.published(control_number))

    def _first(self, ask: Callable[[State], T | None]) -> T | None:
        return next(filter(None, map(ask, self._layers)), None)

    def _find_side(self, ask: Callable[[State], Side | None]) -> Side | None:
        """A live side comes before a cancelled one. The site's copy of a changed side is stale."""
        own = ask(self._store)
        if own and not own.cancelled:
            return own
        theirs = ask(self._layers[-1])
        if theirs is None or self._store.side(theirs.id) or (own and theirs.cancelled):
            return own
        return theirs


class _TraceOverlay:
    """Implements `TraceState`. The first of the layers that has a trade answers for it."""

    def __init__(self, reference: TraceState | AssumedFirms, layers: list[TraceState]) -> None:
        self.firm, self.copied_to, self.bonds = reference.firm, reference.copied_to, reference.bonds
        self._layers = layers

    def trade(self, control_number: int) -> TraceTrade | None:
        return next(filter(None, (one.trade(control_number) for one in self._layers)), None)

    def market_price(self, cusip: str, day: date, other_than: int | None) -> Decimal | None:
        prices = (one.market_price(cusip, day, other_than) for one in self._layers)
        return next(filter(None, prices), None)

    def last_position(self, station: str, day: date) -> int:
        return max(one.last_position(station, day) for one in self._layers)

    def has_used(self, station: str, day: date, position: int) -> bool:
        return any(one.has_used(station, day, position) for one in self._layers)
