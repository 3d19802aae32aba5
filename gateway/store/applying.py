"""Turns each kind of effect into rows, and keeps the caches true to them."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from typing import Any, get_args

from msgspec.structs import astuple

from gateway.core import effects
from gateway.core.effects import Effect
from gateway.core.records import Comparison, JournalEntry, Outcome, Reply, Side
from gateway.core.rttm.keys import PURGED
from gateway.core.trace_records import AFTER_LAST_NUMBER
from gateway.store import archiving, corrections, search_index
from gateway.store.caches import KeyFilter, Recent
from gateway.store.record_rows import as_text, trading_day
from gateway.store.search_index import Amending
from gateway.store.state import (
    ERRORS_READ,
    INDEXED,
    INSTRUCTED,
    MISSED,
    OUTBOX,
    REMOVED,
    REMOVED_OF_SIDES,
    SIMULATED,
    WAITING,
    StoredState,
)
from protocol.iso15022 import MessageError, decode_mt515

_AMENDING = {"MDFC": Amending.MODIFY, "CANC": Amending.CANCEL, "TDDK": Amending.DK}
_CONSUME = "DELETE FROM waiting WHERE account = ? AND position = ?"
_CONSUME_ALL = (
    "DELETE FROM waiting WHERE account = ? AND position IN (SELECT value FROM json_each(?))"
)
_DELETED_SINGLY = 2  # a list costs SQLite a temporary table


class AppliedState(StoredState):
    """Reads see what has been applied, whether or not SQLite has it yet."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__(connection)
        self._changed: dict[str, int] = {}  # counters are written once, at the commit
        self._consumed: dict[str, list[int]] = {}  # and so are these deleted

    def _reload(self) -> None:
        super()._reload()
        self._open_keys: KeyFilter | None = None

    def oldest_with_key(
        self, key: str, money: Decimal, tolerance: Decimal, other_than: int, after: int
    ) -> Side | None:
        """The first side of each trade finds none, and most often needs no search to know it."""
        if self._open_keys is None:
            self._unwritten.write("comparisons")
            rows = self._execute("SELECT key FROM comparisons WHERE key < ?", (PURGED,))
            self._open_keys = KeyFilter(one for (one,) in rows)
        if key < PURGED and not self._open_keys.may_hold(key):
            return None
        return super().oldest_with_key(key, money, tolerance, other_than, after)

    def apply(self, applied: Iterable[Effect]) -> None:
        for effect in applied:
            _APPLY[type(effect)](self, effect)

    def flush(self) -> None:
        """Hand SQLite every row applied so far. Raises `RowsRefused` if one is wrong."""
        self._unwritten.write(*self._unwritten)
        self._recent = Recent()
        self._delete_consumed()

    def _set(self, name: str, value: int) -> None:
        self._counters[name] = self._changed[name] = value

    def _counters_set(self, effect: effects.CountersSet) -> None:
        self._counters.update(effect.values)
        self._changed.update(effect.values)

    def _clock_started(self, effect: effects.ClockStarted) -> None:
        self._set(SIMULATED, int(effect.simulated))

    def _account_stored(self, effect: effects.AccountStored) -> None:
        account = effect.account
        self._execute("REPLACE INTO accounts VALUES (?, ?)", (account.name, as_text(account)))
        self._accounts[account.name] = account

    def _reference_staged(self, effect: effects.ReferenceStaged) -> None:
        rows = [
            *(("security", one.cusip, effect.import_id, as_text(one)) for one in effect.securities),
            *(("dealer", one.symbol, effect.import_id, as_text(one)) for one in effect.dealers),
            *(("firm", one.mpid, effect.import_id, as_text(one)) for one in effect.firms),
        ]
        # Keep the version in force and the staged one. Those before are of no more use.
        self._connection.executemany(
            "DELETE FROM reference WHERE kind = ?1 AND key = ?2 AND import_id < (SELECT"
            " max(import_id) FROM reference WHERE kind = ?1 AND key = ?2 AND import_id < ?3)",
            [row[:3] for row in rows],
        )
        self._connection.executemany("REPLACE INTO reference VALUES (?, ?, ?, ?)", rows)
        self.trace.add_symbols(effect.securities)

    def _import_abandoned(self, effect: effects.ImportAbandoned) -> None:
        self._execute("DELETE FROM reference WHERE import_id = ?", (effect.import_id,))

    def _import_completed(self, effect: effects.ImportCompleted) -> None:
        self._reload_reference(effect.import_id)

    def _journaled(self, effect: effects.Journaled) -> None:
        entry = effect.entry
        self._unwritten["journal"].append(entry)
        if entry.outcome is Outcome.APPLIED and entry.side_id is not None:
            if entry.side_id > self.counter(INSTRUCTED):  # spares decoding an Instruct
                self._set(INSTRUCTED, entry.side_id)
                if (side := self.side(entry.side_id)) and side.terms.street.reversal:
                    self._list_amendment(entry, side, Amending.REVERSAL)
            elif entry.side_id >= AFTER_LAST_NUMBER:  # a lower one is TRACE's
                self._amended(entry, entry.side_id)

    def _amended(self, entry: JournalEntry, side_id: int) -> None:
        try:
            record_type = decode_mt515(entry.payload).record_type
        except MessageError:
            return
        if record_type in _AMENDING and (side := self.side(side_id)):
            self._list_amendment(entry, side, _AMENDING[record_type])

    def _list_amendment(self, entry: JournalEntry, side: Side, kind: Amending) -> None:
        dealer = side.terms.street.contra_dealer if kind is Amending.DK else side.terms.dealer
        with self._reindexing(side.id):
            row = (entry.id, side.id, kind.value, dealer, side.terms.cusip)
            self._execute("REPLACE INTO amendments VALUES (?, ?, ?, ?, ?)", row)

    @contextmanager
    def _reindexing(self, side_id: int) -> Iterator[None]:
        is_indexed = side_id <= self.counter(INDEXED)
        if is_indexed:
            self._unwritten.write("sides")
            search_index.remove(self._connection, side_id)
        yield
        if is_indexed:
            self._unwritten.write("sides")
            search_index.add(self._connection, side_id, side_id)

    def _report_remembered(self, effect: effects.ReportRemembered) -> None:
        row = astuple(effect)
        self._recent.remembered[row[:2]] = row[2:]
        self._unwritten["remembered"].append(row)

    def _reports_forgotten(self, effect: effects.ReportsForgotten) -> None:
        self._unwritten.write("remembered")
        self._recent.remembered.clear()
        self._execute("DELETE FROM remembered WHERE expires_at <= ?", (effect.expired_by,))

    def _reply_kept(self, effect: effects.ReplyKept) -> None:
        self._store_reply(effect.reply, effect.reply.id)

    def _store_reply(self, reply: Reply, position: int) -> None:
        row = (reply.id, reply.account, reply.journal_id, position, reply.payload)
        self._unwritten["replies"].append(row)

    def _reply_queued(self, effect: effects.ReplyQueued) -> None:
        reply = effect.reply
        self._store_reply(reply, effect.position)
        self._unwritten["waiting"].append((reply.account, effect.position, reply.id))
        self._add(WAITING + reply.account, 1)

    def _replies_consumed(self, effect: effects.RepliesConsumed) -> None:
        self._consumed.setdefault(effect.account, []).extend(effect.positions)

    def _delete_consumed(self) -> None:
        while self._consumed:
            self._unwritten.write("waiting")
            account, positions = self._consumed.popitem()
            if len(positions) > _DELETED_SINGLY:
                deleted = self._execute(_CONSUME_ALL, (account, as_text(positions))).rowcount
            else:
                deleted = sum(self._execute(_CONSUME, (account, at)).rowcount for at in positions)
            self._add(WAITING + account, -deleted)

    def consumed_replies(self, account: str, journal_id: int) -> list[Reply]:
        self._delete_consumed()
        return super().consumed_replies(account, journal_id)

    def _session_stored(self, effect: effects.SessionStored) -> None:
        row = (effect.account, effect.client_id, as_text(effect.subscriptions))
        self._execute("REPLACE INTO queue_sessions VALUES (NULL, ?, ?, ?)", row)

    def _session_ended(self, effect: effects.SessionEnded) -> None:
        for table in ("queue_sessions", "unreleased_packets"):
            query = f"DELETE FROM {table} WHERE account = ? AND client_id = ?"
            self._execute(query, (effect.account, effect.client_id))

    def _packet_received(self, effect: effects.PacketReceived) -> None:
        self._execute("REPLACE INTO unreleased_packets VALUES (?, ?, ?, ?)", astuple(effect))

    def _packet_released(self, effect: effects.PacketReleased) -> None:
        self._execute(
            "DELETE FROM unreleased_packets WHERE account = ? AND client_id = ? AND packet_id = ?",
            astuple(effect),
        )

    def _add(self, name: str, amount: int) -> None:
        self._counters[name] = self._changed[name] = self._counters.get(name, 0) + amount

    def _notice_queued(self, effect: effects.NoticeQueued) -> None:
        notice = effect.notice
        self._unwritten["notices"].append((notice.id, notice.dealer, as_text(notice)))
        self._add(OUTBOX + notice.dealer, 1)

    def _notice_dropped(self, effect: effects.NoticeDropped) -> None:
        self._add(MISSED + effect.dealer, 1)

    def _email_prepared(self, effect: effects.EmailPrepared) -> None:
        email = effect.letter
        self._execute("INSERT INTO letters VALUES (?, ?)", (email.dealer, as_text(email)))
        self._add(MISSED + email.dealer, -email.missed)

    def _email_finished(self, effect: effects.EmailFinished) -> None:
        dealer, last_id = effect.letter.dealer, effect.letter.last_id
        self._unwritten.write("notices")
        self._execute("DELETE FROM letters WHERE dealer = ?", (dealer,))
        gone = self._execute("DELETE FROM notices WHERE dealer = ? AND id <= ?", (dealer, last_id))
        self._add(OUTBOX + dealer, -gone.rowcount)

    def _side_stored(self, effect: effects.SideStored) -> None:
        side, terms = effect.side, effect.side.terms
        self._recent.sides[side.id] = side
        if terms.xref is not None:
            self._xrefs.add(side.xref_scope, terms.xref)
            self._recent.xrefs[side.xref_scope, terms.xref] = True
        if (rttm := side.comparison) is not None:
            self._comparison_stored(side, rttm)
        trade_date = trading_day(side)
        is_todays = self._day and self._day.business_date == trade_date
        is_indexed = side.id <= self._counters.get(INDEXED, 0)
        if terms.cusip and trade_date and (not is_todays or is_indexed):
            self._unwritten["sides_by_cusip"].append((terms.cusip, str(trade_date), side.id))
            self._untraded_until.pop(terms.cusip, None)
        if is_indexed:
            self._unwritten.write("sides")
            index_entry = search_index.index_entry_of(side)
            if not search_index.is_indexed_as(self._connection, side.id, terms.cusip, index_entry):
                with self._reindexing(side.id):
                    self._unwritten["sides"].append(side)
                return
        self._unwritten["sides"].append(side)

    def _comparison_stored(self, side: Side, rttm: Comparison) -> None:
        if rttm.key is not None:
            self._recent.keyed.setdefault(rttm.key, set()).add(side.id)
            if self._open_keys:
                self._open_keys.add(rttm.key)
        if rttm.due_on and rttm.due_on <= self._no_side_due_by:
            self._no_side_due_by = date.min
        if rttm.awaits_simulation:
            self._none_to_simulate = False
        self._unwritten["comparisons"].append(side)

    def _member_stored(self, effect: effects.MemberStored) -> None:
        self._members[effect.account] = effect
        self._unwritten["members"].append((effect.account, effect.notice, int(effect.has_reported)))

    def _trade_stored(self, effect: effects.TradeStored) -> None:
        trade = self._recent.trades[effect.trade.control_number] = effect.trade
        self._unwritten["trades"].append(trade)

    def _publication_stored(self, effect: effects.PublicationStored) -> None:
        published = self._recent.published[effect.published.control_number] = effect.published
        self._highest_published = max(self._highest_published, published.control_number)
        if published.unmask_on and published.unmask_on <= self._none_to_unmask_by:
            self._none_to_unmask_by = date.min
        self._unwritten["published"].append(published)

    def _day_stored(self, effect: effects.DayStored) -> None:
        day = self._day = effect.day
        self._execute(
            "REPLACE INTO days VALUES (?, ?, ?)",
            (day.business_date.isoformat(), day.open_position, day.close_position),
        )
        self._cached_day_after.cache_clear()
        if day.close_position:
            self._index_sides()

    def _index_sides(self) -> None:
        self._unwritten.write("sides")
        self._execute(
            "INSERT OR IGNORE INTO sides_by_cusip SELECT cusip, trade_date, id FROM sides"
            " WHERE id > ? ORDER BY 1, 2, 3",  # IGNORE also skips a side that lacks either
            (self.counter(INDEXED),),
        )
        newest = self._execute("SELECT max(id) FROM sides").fetchone()[0] or 0
        search_index.add(self._connection, self.counter(INDEXED) + 1, newest)
        self._set(INDEXED, newest)
        self._unwritten.write("replies", "comparisons")
        self._set(ERRORS_READ, corrections.add(self._connection, self.counter(ERRORS_READ)))
        self._untraded_until.clear()
        self._open_keys = None  # most of the day's have been matched

    def _line_published(self, effect: effects.LinePublished) -> None:
        self._unwritten["feed_log"].append((effect.position, effect.line))

    def _file_produced(self, effect: effects.FileProduced) -> None:
        file = effect.file
        row = (file.day.isoformat(), file.kind.value, as_text(file))
        self._execute("INSERT INTO files VALUES (?, ?, ?)", row)

    def _day_pruned(self, effect: effects.DayPruned) -> None:
        self._unwritten.write("feed_log")
        self._execute("DELETE FROM feed_log WHERE position <= ?", (effect.close_position,))
        self._execute("DELETE FROM files WHERE day <= ?", (effect.business_date.isoformat(),))

    def _archive_recorded(self, effect: effects.ArchiveRecorded) -> None:
        archiving.record(self._connection, effect)

    def _archive_moved(self, effect: effects.ArchiveMoved) -> None:
        archiving.move(self._connection, effect)

    def _archived_removed(self, effect: effects.ArchivedRemoved) -> None:
        self.flush()
        entries, of_sides = archiving.remove(self._connection, effect)
        self._add(REMOVED, entries)
        self._add(REMOVED_OF_SIDES, of_sides)

    def _day_withdrawn(self, effect: effects.DayWithdrawn) -> None:
        day = effect.business_date.isoformat()
        self._execute("DELETE FROM days WHERE business_date = ?", (day,))
        self._execute("DELETE FROM files WHERE day = ?", (day,))
        self._cached_day_after.cache_clear()
        self._day = self._first_day("ORDER BY business_date DESC")
        self._index_sides()


# Each effect goes to the method whose `effect` parameter is of its type.
_APPLY: dict[type, Callable[[AppliedState, Any], None]] = {
    method.__annotations__["effect"]: method
    for method in vars(AppliedState).values()
    if "effect" in getattr(method, "__annotations__", ())
}
_APPLY[effects.TraceTradeStored] = lambda store, effect: store.trace.store(effect.trade)
_APPLY[effects.SequenceUsed] = lambda store, effect: store.trace.use_sequence(effect)
assert set(_APPLY) == set(get_args(Effect)), "every effect needs a method"
