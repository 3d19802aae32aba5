"""Answers the core's questions from SQLite, behind bounded caches."""

import sqlite3
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any, TypeVar

from msgspec import convert
from msgspec.json import Decoder

from gateway.core.context import before_first_number
from gateway.core.effects import MemberStored
from gateway.core.mail import Email
from gateway.core.records import Day, Form, JournalEntry, Outcome, Published, Reply, Side, Trade
from gateway.core.reference import Account, Dealer, Security
from gateway.core.state import Counter
from gateway.store.caches import NEVER_SENT, HighWaterMarks, Recent, cents
from gateway.store.packed_sides import decode_side
from gateway.store.rows import UnwrittenRows, search_together
from gateway.store.trace import IN_FORCE, VERSION_OF, TraceTables

T = TypeVar("T")

# Counters that the store keeps for itself, beside the core's.
BATCH = "batch"
STAMP = "stamp"
SIMULATED = "simulated"
INDEXED = "filed"  # every side up to this id is in sides_by_cusip and filed_sides
INSTRUCTED = "instructed"  # the newest side that the journal names
ERRORS_READ = "errors read"  # the last reply that report_errors takes account of
REMOVED = "removed"  # how many journal entries are only in the archive
REMOVED_OF_SIDES = "removed of sides"  # and how many of those are in archived_entries
WAITING = "waiting "  # and an account's name: the depth of its reply queue
OUTBOX = "outbox "  # and a dealer's symbol: how many notices wait for it
MISSED = "missed "  # likewise: how many were dropped since its last email

LAST_ID = 2**63 - 1
JOURNAL_COLUMNS = "id, received_at, account, payload, outcome, side_id, form"

_COUNTERS: dict[str, str] = {name: name for name in Counter}  # the same object is found sooner
_CACHED_SECURITIES = 32_768
_REPUBLISHED_AT_ONCE = 100  # trades looked at in one tick, so that no report waits long

_REMEMBERED = (
    "SELECT account, fingerprint, journal_id, expires_at FROM (VALUES {})"
    " CROSS JOIN remembered ON account = column1 AND fingerprint = column2"
)
_XREFS_HELD = (
    "SELECT xref_scope, xref FROM (VALUES {})"
    " CROSS JOIN sides INDEXED BY sides_by_xref ON xref_scope = column1 AND xref = column2"
)

_ACCOUNT = Decoder(Account)
_DEALER = Decoder(Dealer)
_EMAIL = Decoder(Email)
_SECURITY = Decoder(Security)
_FORM = Decoder(Form)
_TRADE = Decoder(Trade)


def journal_entry(row: Any) -> JournalEntry:
    """`row` has the `JOURNAL_COLUMNS`."""
    number, at, account, payload, outcome, side_id, form = row
    form = _FORM.decode(form) if form else None
    return JournalEntry(number, at, account, payload, Outcome(outcome), side_id, form)


def counter(store: sqlite3.Connection, name: str) -> int:
    row = store.execute("SELECT value FROM counters WHERE name = ?", (name,)).fetchone()
    return row[0] if row else 0


def read_side(store: sqlite3.Connection, side_id: int | None) -> Side | None:
    if side_id is None or not 0 <= side_id <= LAST_ID:
        return None
    row = store.execute("SELECT body FROM sides WHERE id = ?", (side_id,)).fetchone()
    return decode_side(row[0]) if row else None


class StoredState:
    """Implements `core.state.State`. Accounts and dealers number thousands, and are held whole."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._execute = connection.execute
        self._unwritten = UnwrittenRows(connection)
        self._cached_security = lru_cache(_CACHED_SECURITIES)(self._read_security)
        self._cached_day_after = lru_cache(16)(self._read_day_after)
        self._reload()

    def close(self) -> None:
        self._connection.close()

    def _reload(self) -> None:
        """Forget all that is cached."""
        self._xrefs = HighWaterMarks(self._highest_xref)
        self._recent = Recent()
        (highest,) = self._execute("SELECT max(control_number) FROM published").fetchone()
        self._highest_published: int = highest or 0
        # Every batch asks what is due. "Nothing" holds until a record says otherwise.
        self._none_to_unmask_by = self._no_side_due_by = date.min
        self._none_to_simulate = False
        self._cached_day_after.cache_clear()
        self._untraded_until: dict[str, date] = {}
        counters = self._execute("SELECT name, value FROM counters")
        self._counters = {_COUNTERS.get(name, name): int(value) for name, value in counters}
        accounts = (_ACCOUNT.decode(body) for (body,) in self._execute("SELECT body FROM accounts"))
        self._accounts = {account.name: account for account in accounts}
        self._members = {
            name: MemberStored(name, notice, bool(has_reported))
            for name, notice, has_reported in self._execute("SELECT * FROM members")
        }
        self._day = self._first_day("ORDER BY business_date DESC")
        self._reload_reference(self.counter(Counter.IMPORT_COMPLETE))

    def _reload_reference(self, import_id: int) -> None:
        self._import_id = import_id
        self._cached_security.cache_clear()
        self.trace = TraceTables(self._connection, self._unwritten, import_id, self.security)
        rows = self._execute(IN_FORCE, ("dealer", import_id))
        self._dealers = {symbol: _DEALER.decode(body) for symbol, body in rows}
        self._participants = {dealer.participant for dealer in self._dealers.values()}
        served: dict[str, set[str]] = {}
        for dealer in self._dealers.values():
            for submitter in dealer.submitters:
                served.setdefault(submitter, set()).add(dealer.participant)
        self._served = {submitter: frozenset(numbers) for submitter, numbers in served.items()}

    def _one(self, decoder: Decoder[T], query: str, *parameters: object) -> T | None:
        row = self._execute(query, parameters).fetchone()
        return decoder.decode(row[0]) if row else None

    def counter(self, name: str) -> int:
        return self._counters.get(name, 0)

    def queue_depths(self) -> dict[str, int]:
        return depths_in(self._counters)

    def oldest_replies(self) -> dict[str, int]:
        """Return, for each queue, the time of the first report whose reply still waits in it."""
        query = (
            "SELECT received_at FROM waiting AS w CROSS JOIN replies AS r ON r.id = reply_id"
            " CROSS JOIN journal AS j ON j.id = journal_id WHERE w.account = ?"
            " ORDER BY w.position LIMIT 1"
        )
        return {
            account: instant
            for account in self.queue_depths()
            for (instant,) in self._execute(query, (account,))
        }

    def clock_is_simulated(self) -> bool | None:
        return bool(self._counters[SIMULATED]) if SIMULATED in self._counters else None

    def day(self) -> Day | None:
        return self._day

    def day_after(self, day: date) -> Day | None:
        return self._cached_day_after(day)

    def _read_day_after(self, day: date) -> Day | None:
        return self._first_day("WHERE business_date > ? ORDER BY business_date", day.isoformat())

    def _first_day(self, clauses: str, *parameters: object) -> Day | None:
        query = f"SELECT business_date, open_position, close_position FROM days {clauses} LIMIT 1"
        row = self._execute(query, parameters).fetchone()
        return Day(date.fromisoformat(row[0]), row[1], row[2]) if row else None

    def account(self, name: str) -> Account | None:
        return self._accounts.get(name)

    def accounts(self) -> dict[str, Account]:
        return dict(self._accounts)

    def members(self) -> dict[str, MemberStored]:
        return self._members

    def security(self, cusip: str) -> Security | None:
        return self._cached_security(cusip, self._import_id)

    def staged_security(self, cusip: str) -> Security | None:
        return self._read_security(cusip, self.counter(Counter.IMPORT_BEGUN))

    def _read_security(self, cusip: str, import_id: int) -> Security | None:
        return self._one(_SECURITY, VERSION_OF, "security", cusip, import_id)

    def dealer(self, symbol: str) -> Dealer | None:
        return self._dealers.get(symbol)

    def is_participant(self, number: str) -> bool:
        return number in self._participants

    def participants_of(self, submitter: str) -> frozenset[str]:
        return self._served.get(submitter) or frozenset()

    def look_up(
        self, fingerprints: list[tuple[str, bytes]], xrefs: list[tuple[str, str]], cusips: list[str]
    ) -> None:
        """Search for many reports' keys at once, and keep the answers until the batch ends."""
        remembered, known = self._recent.remembered, self._recent.xrefs
        unknown = [key for key in fingerprints if key not in remembered]
        rows = search_together(self._connection, _REMEMBERED, unknown)
        remembered.update(dict.fromkeys(unknown, NEVER_SENT))
        remembered.update((row[:2], row[2:]) for row in rows)
        sought = [key for key in xrefs if key not in known and self._xrefs.may_hold(*key)]
        held = search_together(self._connection, _XREFS_HELD, sought)
        known.update(dict.fromkeys(set(sought).difference(held), False))
        for cusip in cusips:
            self.security(cusip)

    def first_sending(self, account: str, fingerprint: bytes, at: int) -> int | None:
        key = (account, fingerprint)
        query = (
            "SELECT journal_id, expires_at FROM remembered WHERE account = ? AND fingerprint = ?"
        )
        journal_id, expires_at = (
            self._recent.remembered.get(key) or self._execute(query, key).fetchone() or NEVER_SENT
        )
        return journal_id if expires_at > at else None

    def consumed_replies(self, account: str, journal_id: int) -> list[Reply]:
        self._unwritten.write("replies", "waiting")
        rows = self._execute(
            "SELECT id, payload FROM replies AS r WHERE journal_id = ? AND account = ? AND NOT"
            " EXISTS (SELECT 1 FROM waiting WHERE account = r.account AND position = r.position)"
            " ORDER BY id",
            (journal_id, account),
        )
        return [Reply(reply_id, account, payload, journal_id) for reply_id, payload in rows]

    def client_ids(self, account: str) -> list[str]:
        query = "SELECT client_id FROM queue_sessions WHERE account = ? ORDER BY id DESC"
        return [client_id for (client_id,) in self._execute(query, (account,))]

    def unreleased_digest(self, account: str, client_id: str, packet_id: int) -> bytes | None:
        row = self._execute(
            "SELECT digest FROM unreleased_packets"
            " WHERE account = ? AND client_id = ? AND packet_id = ?",
            (account, client_id, packet_id),
        ).fetchone()
        return row[0] if row else None

    def outbox_depths(self) -> dict[str, int]:
        return depths_in(self._counters, OUTBOX)

    def notices_waiting(self, dealer: str) -> int:
        return self.counter(OUTBOX + dealer)

    def notices_missed(self, dealer: str) -> int:
        return self.counter(MISSED + dealer)

    def prepared_email(self, dealer: str) -> Email | None:
        return self._one(_EMAIL, "SELECT body FROM letters WHERE dealer = ?", dealer)

    def first_pended(self) -> JournalEntry | None:
        self._unwritten.write("journal")
        row = self._execute(
            f"SELECT {JOURNAL_COLUMNS} FROM journal INDEXED BY journal_pended"
            " WHERE outcome = 'pended' ORDER BY id LIMIT 1"
        ).fetchone()
        return journal_entry(row) if row else None

    def side(self, side_id: int) -> Side | None:
        return self._recent.sides.get(side_id) or read_side(self._connection, side_id)

    def side_by_xref(self, scope: str, xref: str) -> Side | None:
        is_recent = self._recent.xrefs.get((scope, xref))
        if is_recent is False or not self._xrefs.may_hold(scope, xref):
            return None
        if not is_recent:
            side = self._written_by_xref(scope, xref)
            if side is None or side.id not in self._recent.sides:  # or its row may be out of date
                return side
        self._unwritten.write("sides")
        return self._written_by_xref(scope, xref)

    def _written_by_xref(self, scope: str, xref: str) -> Side | None:
        row = self._execute(
            "SELECT body FROM sides WHERE xref_scope = ? AND xref = ?"
            " ORDER BY cancelled, id DESC LIMIT 1",
            (scope, xref),
        ).fetchone()
        return decode_side(row[0]) if row else None

    def _highest_xref(self, scope: str) -> str:
        self._unwritten.write("sides")
        query = "SELECT max(xref) FROM sides WHERE xref_scope = ?"
        return self._execute(query, (scope,)).fetchone()[0] or ""

    def _compared(self, rest: str, *parameters: object) -> int | None:
        """Return the id of the first side that an index of `comparisons` finds."""
        self._unwritten.write("comparisons")
        query = f"SELECT side_id FROM comparisons INDEXED BY comparisons_{rest} LIMIT 1"
        row = self._execute(query, parameters).fetchone()
        return row[0] if row else None

    def side_by_tid(self, tid: int) -> Side | None:
        side_id = self._compared("by_tid WHERE tid = ?", tid)
        return None if side_id is None else self.side(side_id)

    def oldest_with_key(
        self, key: str, money: Decimal, tolerance: Decimal, other_than: int, after: int
    ) -> Side | None:
        amount, margin = cents(money), cents(tolerance)
        least, most = amount - margin, amount + margin
        found = self._written_with_key(key, least, most, other_than, after)
        if not self._recent.sides.keys().isdisjoint(found):  # its row may be out of date
            self._unwritten.write("comparisons")
            found = self._written_with_key(key, least, most, other_than, after)
        if key in self._recent.keyed:
            recent = self._recent.with_key(key, least, most)
            found += [one for one in recent if one != other_than and one > after]
        return self.side(min(found)) if found else None

    def _written_with_key(
        self, key: str, least: int, most: int, other_than: int, after: int
    ) -> list[int]:
        """Return the oldest side of each amount: one seek each, however many sides share it."""
        found = []
        while rows := self._execute(
            "SELECT side_id, cents FROM comparisons INDEXED BY comparisons_by_key WHERE key = ?"
            " AND cents BETWEEN ? AND ? AND side_id != ? AND side_id > ?"
            " ORDER BY cents, side_id LIMIT 2",
            (key, least, most, other_than, after),
        ).fetchall():
            found.append(rows[0][0])
            if len(rows) == 1:  # the usual case, which needs no further seek
                break
            least = rows[0][1] + 1
        return found

    def newest_with_key(self, key: str, money: Decimal) -> Side | None:
        rest = "by_key WHERE key = ? AND cents = ? ORDER BY side_id DESC"
        side_id = self._compared(rest, key, cents(money))
        return None if side_id is None else self.side(side_id)

    def sides_with_a_key(self) -> Iterator[Side]:
        """Yield every side that a later one could find."""
        self._unwritten.write("comparisons")
        query = "SELECT side_id FROM comparisons INDEXED BY comparisons_by_key WHERE key NOT NULL"
        return filter(None, (self.side(row[0]) for row in self._execute(query).fetchall()))

    def first_side_due(self, day: date) -> int | None:
        if day <= self._no_side_due_by:
            return None
        side_id = self._compared("due WHERE due_on <= ? ORDER BY due_on, side_id", day.isoformat())
        if side_id is None:
            self._no_side_due_by = day
        return side_id

    def first_to_simulate(self) -> int | None:
        if self._none_to_simulate:
            return None
        side_id = self._compared("to_simulate WHERE awaits_simulation ORDER BY side_id")
        self._none_to_simulate = side_id is None
        return side_id

    def traded_before(self, cusip: str, day: date, other_than: int | None) -> bool:
        # A new issue is asked about hundreds of times on its first day.
        if self._untraded_until.get(cusip) == day:
            return False
        self._unwritten.write("sides", "sides_by_cusip")
        row = self._execute(
            "SELECT 1 FROM sides_by_cusip JOIN sides ON id = side_id"
            " WHERE sides_by_cusip.cusip = ?1 AND sides_by_cusip.trade_date < ?2"
            " AND sides.trade_date < ?2 AND id IS NOT ?3"
            " AND NOT cancelled AND status != 'UNSA' LIMIT 1",
            (cusip, day.isoformat(), other_than),
        ).fetchone()
        if row is None and other_than is None:
            if len(self._untraded_until) == _CACHED_SECURITIES:
                self._untraded_until.clear()
            self._untraded_until[cusip] = day
        return row is not None

    def trade(self, control_number: int) -> Trade | None:
        query = "SELECT body FROM trades WHERE control_number = ?"
        return self._recent.trades.get(control_number) or self._one(_TRADE, query, control_number)

    def published(self, control_number: int) -> Published | None:
        if control_number > self._highest_published:
            return None
        if recent := self._recent.published.get(control_number):
            return recent
        names = Published.__struct_fields__
        query = f"SELECT {', '.join(names)} FROM published WHERE control_number = ?"
        row = self._execute(query, (control_number,)).fetchone()
        return convert(dict(zip(names, row, strict=True)), Published, strict=False) if row else None

    def first_to_unmask(self, day: date) -> int | None:
        if day <= self._none_to_unmask_by:
            return None
        self._unwritten.write("published")
        row = self._execute(
            "SELECT control_number FROM published WHERE unmask_on <= ?"
            " ORDER BY unmask_on, control_number LIMIT 1",
            (day.isoformat(),),
        ).fetchone()
        if row is None:
            self._none_to_unmask_by = day
        return row[0] if row else None

    def masked_pars(self, first: date, last: date) -> dict[str, Decimal]:
        self._unwritten.write("published", "trades")
        rows = self._execute(
            "SELECT body FROM published INDEXED BY published_masked JOIN trades"
            " USING (control_number) WHERE unmask_on > '' AND trade_date BETWEEN ? AND ?",
            (first.isoformat(), last.isoformat()),
        )
        trades = (_TRADE.decode(body) for (body,) in rows)
        return {str(trade.control_number): trade.par for trade in trades}

    def to_republish(
        self, after_trade: int, after_import: int, after_day: date
    ) -> tuple[list[int], int | None]:
        self._unwritten.write("published", "trades")
        # A control number starts with the day of receipt, which a later trade cannot precede.
        recent = before_first_number(after_day)
        rows = (
            self._execute(
                "SELECT control_number, awaits_cusip FROM published INDEXED BY published_lacking"
                " WHERE awaits_cusip IS NOT NULL AND control_number > ? AND control_number <= ?"
                " ORDER BY control_number LIMIT ?",
                (after_trade, recent, _REPUBLISHED_AT_ONCE),
            ).fetchall()
            or self._execute(
                "SELECT control_number, CASE WHEN visible AND trade_date > ?"
                " THEN json_extract(body, '$.cusip') ELSE awaits_cusip END"
                " FROM published JOIN trades USING (control_number) WHERE control_number > ?"
                " ORDER BY control_number LIMIT ?",
                (after_day.isoformat(), max(after_trade, recent), _REPUBLISHED_AT_ONCE),
            ).fetchall()
        )
        query = (
            "SELECT 1 FROM reference WHERE kind = 'security' AND key = ?"
            " AND import_id > ? AND import_id <= ?"
        )
        changed = [
            control_number
            for control_number, cusip in rows
            if self._execute(query, (cusip, after_import, self._import_id)).fetchall()
        ]
        return changed, rows[-1][0] if rows else None


def depths_in(counters: dict[str, int], prefix: str = WAITING) -> dict[str, int]:
    """Pick the reply queues' depths, or the outbox's, out of some counters."""
    return {
        name.removeprefix(prefix): value
        for name, value in counters.items()
        if name.startswith(prefix)
    }
