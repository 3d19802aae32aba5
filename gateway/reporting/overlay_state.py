"""A state that the core can change freely, laid over one that must not change.

Copying a site's store would take minutes, and a write transaction that is rolled back would stall
its gateway. So effects go to an empty store in memory, and a question that it cannot answer is put
to a read-only snapshot of the site, which reads only the rows that are asked for.
"""

import sqlite3
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, cast

from feedhandler.support.sqlite_library import require_sqlite
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.core.decide import decide
from gateway.core.effects import CountersSet, DayStored, Effect, Journaled, ReplyKept, ReplyQueued
from gateway.core.inputs import Input, Report, SimulateContra
from gateway.core.policy import Policy
from gateway.core.records import Day, Side
from gateway.core.reference import Dealer, Security
from gateway.core.state import Counter, State
from gateway.reporting.trace.trace_overlay import AssumedFirms, Overlay
from gateway.store.schema import MIGRATIONS
from gateway.store.state import StoredState
from gateway.store.writer import Store
from protocol.business_days import CLOSE_TIME
from protocol.iso15022 import MT515, MessageError, parse_date

RESEND = "A resend: it is not decided again, and its first answer stands"

_ABOVE_REAL_NUMBERS = 9 * 10**9  # so that no TRACE control number in a file names a scratch trade
_OWN_ANSWERS = ("counter", "day", "clock_is_simulated")


class Assumed:
    """Stands in for a site, and knows whatever the report at hand says of its parties and bond."""

    def __init__(self) -> None:
        self.report: MT515 | None = None
        self.sent_by = ""

    def security(self, cusip: str) -> Security:
        report = self.report
        if report is None or report.yield_ is None:
            return Security(cusip)
        try:  # only a new issue trades on yield
            return Security(cusip, first_settlement_date=parse_date(report.settlement_date or ""))
        except MessageError:
            return Security(cusip)

    def dealer(self, symbol: str) -> Dealer | None:
        if self.report is None:
            return None
        sender = self.report.sender
        numbers = [one.participant or "" for one in self.report.parties if one.dealer == symbol]
        participant = next(filter(str.isdigit, numbers), sender)
        submitters = (self.sent_by, sender, self.report.originator or sender)
        return Dealer(symbol, participant, submitters=submitters)

    def is_participant(self, number: str) -> bool:
        return len(number) == 4 and number.isdigit()

    def participants_of(self, submitter: str) -> frozenset[str]:
        return frozenset([self.report.sender] if self.report else [])


class OverlayState:
    """Decides inputs as if received at `moment`, whether or not a day is open then."""

    def __init__(
        self,
        below: StoredState | Assumed | AssumedFirms,
        policy: Policy,
        moment: datetime,
        site: sqlite3.Connection | None = None,
    ) -> None:
        self._below = below
        self._site = site
        self._replies: dict[int, list[bytes]] = {}  # by journal id
        self._policy = policy
        self._at = instant_of(moment.date(), moment.time())
        require_sqlite(GatewayError)
        connection = sqlite3.connect(":memory:", isolation_level=None)
        connection.executescript("\n;".join(MIGRATIONS))
        self._store = Store(connection)
        self._store.begin()
        self.resend_of: int | None = None  # the journal id of what the last input repeated

        counters: dict[str, int] = {Counter.TRACE_NUMBER: _ABOVE_REAL_NUMBERS}
        if isinstance(below, StoredState):
            counters = {name: below.counter(name) for name in Counter}
        counters |= {Counter.TIME: self._at, Counter.PENDED: 0}
        today = moment.date() + timedelta(days=moment.time() >= CLOSE_TIME)
        day = Day(policy.calendar.on_or_after(today), counters.get(Counter.FEED_POSITION, 0))
        self._store.apply([CountersSet(counters), DayStored(day)])

    def close(self) -> None:
        self._store.close()

    def decide(self, given: Input) -> list[Effect]:
        self.resend_of = None
        effects = decide(cast(State, self), self._policy, self._at, given)
        self._store.apply(effects)
        return effects

    def replies(self, account: str, payload: bytes, *, is_ctci: bool = False) -> list[bytes]:
        """Decide a report, and return its sender's replies: for a resend, the first ones."""
        policy = self._policy
        most = policy.max_ctci_characters if is_ctci else policy.max_payload_bytes
        oversize = len(payload) > most
        effects = self.decide(Report(account, payload, True, oversize))
        first = self.resend_of
        if first is None:
            queued = (one.reply for one in effects if isinstance(one, ReplyQueued | ReplyKept))
            replies = [reply.payload for reply in queued if reply.account == account]
            self._replies |= {e.entry.id: replies for e in effects if isinstance(e, Journaled)}
            while (side_id := self._store.first_to_simulate()) is not None:
                self.decide(SimulateContra(side_id))
            return replies
        if first in self._replies or self._site is None:
            return self._replies[first]
        query = "SELECT payload FROM replies WHERE journal_id = ? AND account = ? ORDER BY id"
        return [reply for (reply,) in self._site.execute(query, (first, account))]

    @property
    def trace(self) -> Overlay:
        below = AssumedFirms() if isinstance(self._below, Assumed) else self._below
        return Overlay(self._store.trace, below.trace)

    def first_sending(self, account: str, fingerprint: bytes, at: int) -> int | None:
        first: int | None = self._ask("first_sending", account, fingerprint, at)
        self.resend_of = first
        return first

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Answer any question of `State`."""
        if name in _OWN_ANSWERS:
            return cast(Callable[..., Any], getattr(self._store, name))
        return lambda *arguments, **options: self._ask(name, *arguments, **options)

    def _ask(self, name: str, *arguments: object, **options: object) -> Any:
        own = getattr(self._store, name)(*arguments, **options)
        ask_below = getattr(self._below, name, None)
        # A cancelled side gives way to a standing one, wherever that is.
        settled = own and not isinstance(own, list | dict) and not getattr(own, "cancelled", False)
        if ask_below is None or settled:
            return own
        theirs = ask_below(*arguments, **options)
        if isinstance(theirs, dict):
            return theirs | own
        if isinstance(theirs, list):
            return [one for one in theirs if not self._is_replaced(one)] + list(own)
        if self._is_replaced(theirs) or (own and (not theirs or theirs.cancelled)):
            return own
        return theirs

    def _is_replaced(self, record: object) -> bool:
        return isinstance(record, Side) and self._store.side(record.id) is not None
