"""TRACE's tables: answers the rules' questions, and applies their effects."""

import sqlite3
from collections.abc import Callable, Iterable
from datetime import date
from decimal import Decimal
from functools import lru_cache

from msgspec import json

from gateway.core.effects import SequenceUsed
from gateway.core.reference import Firm, Security
from gateway.core.trace_records import Status, TraceTrade
from gateway.store.rows import UnwrittenRows
from protocol.ctci import MAX_SEQUENCE

TRADE = json.Decoder(TraceTrade)
_FIRM = json.Decoder(Firm)
_ENCODER = json.Encoder()
_CACHED_BONDS = 32_768

# A key's last row is the version that is in force.
IN_FORCE = "SELECT key, body FROM reference WHERE kind = ? AND import_id <= ? ORDER BY 1, import_id"
VERSION_OF = (
    "SELECT body FROM reference WHERE kind = ? AND key = ? AND import_id <= ?"
    " ORDER BY import_id DESC LIMIT 1"
)

Sale = tuple[str, int, int]  # when it was executed, its control number, and its price


def dollars(millionths: int) -> Decimal:
    return Decimal(millionths).scaleb(-6)


def read_trade(connection: sqlite3.Connection, number: int | None) -> TraceTrade | None:
    query = "SELECT CAST(body AS BLOB) FROM trace_trades WHERE control_number = ?"
    row = connection.execute(query, (number,)).fetchone()
    return TRADE.decode(row[0]) if row else None


class TraceTables:
    """Implements `core.trace_records.TraceState`. It lasts until an import or a rollback."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        unwritten: UnwrittenRows,
        import_id: int,
        security: Callable[[str], Security | None],
    ) -> None:
        self._connection = connection
        self._execute = connection.execute
        self._unwritten = unwritten
        self._security = security
        self._cusips = lru_cache(_CACHED_BONDS)(self._read_cusips)
        self._markets: dict[str, tuple[date, Sale | None]] = {}
        self._sold: tuple[date, set[str]] | None = None  # spares a search for a bond's first sale
        self._positions: dict[str, tuple[date, int]] = {}
        rows = self._execute(IN_FORCE, ("firm", import_id))
        self._firms = {mpid: _FIRM.decode(body) for mpid, body in rows}
        self._copies: dict[str, tuple[str, ...]] = {}
        for firm in self._firms.values():
            for mpid in firm.copies_of:
                self._copies[mpid] = (*self.copied_to(mpid), firm.mpid)

    def firm(self, mpid: str) -> Firm | None:
        return self._firms.get(mpid)

    def copied_to(self, mpid: str) -> tuple[str, ...]:
        return self._copies.get(mpid, ())

    def bonds(self, symbol: str) -> tuple[Security, ...]:
        found = map(self._security, self._cusips(symbol))
        return tuple(bond for bond in found if bond and bond.symbol == symbol)

    def _read_cusips(self, symbol: str) -> list[str]:
        rows = self._execute("SELECT cusip FROM trace_symbols WHERE symbol = ?", (symbol,))
        return [cusip for (cusip,) in rows]

    def trade(self, control_number: int) -> TraceTrade | None:
        self._unwritten.write("trace_trades")
        return read_trade(self._connection, control_number)

    def market_price(self, cusip: str, day: date, other_than: int | None) -> Decimal | None:
        known = self._markets.get(cusip)
        if known is None or known[0] != day:
            if len(self._markets) == _CACHED_BONDS:
                self._markets.clear()
            known = self._markets[cusip] = (day, self._read_market(cusip, day, None))
        sale = known[1]
        if sale and sale[1] == other_than:
            sale = self._read_market(cusip, day, other_than)
        return dollars(sale[2]) if sale else None

    def _read_market(self, cusip: str, day: date, other_than: int | None) -> Sale | None:
        # The check of a portal's form asks about one bond, and so is spared reading the whole day.
        if len(self._markets) > 1 and cusip not in self._sold_on(day):
            return None
        self._unwritten.write("trace_trades")
        sale: Sale | None = self._execute(
            "SELECT executed, control_number, sale_price FROM trace_trades INDEXED BY trace_sales"
            " WHERE day = ? AND cusip = ? AND sale_price IS NOT NULL AND at_market"
            " AND control_number IS NOT ? ORDER BY executed DESC, control_number DESC LIMIT 1",
            (day.isoformat(), cusip, other_than),
        ).fetchone()
        return sale

    def _sold_on(self, day: date) -> set[str]:
        if self._sold is None or self._sold[0] != day:
            self._unwritten.write("trace_trades")
            query = "SELECT DISTINCT cusip FROM trace_trades WHERE day = ? AND sale_price NOT NULL"
            self._sold = (day, {row[0] for row in self._execute(query, (day.isoformat(),))})
        return self._sold[1]

    def last_position(self, station: str, day: date) -> int:
        known = self._positions.get(station)
        if known is None or known[0] != day:
            self._unwritten.write("trace_sequences")
            query = "SELECT max(position) FROM trace_sequences WHERE station = ? AND day = ?"
            last = self._execute(query, (station, day.isoformat())).fetchone()[0]
            known = self._positions[station] = (day, last or 0)
        return known[1]

    def has_used(self, station: str, day: date, position: int) -> bool:
        self._unwritten.write("trace_sequences")
        row = self._execute(
            "SELECT day, position FROM trace_sequences WHERE station = ? AND sequence = ?",
            (station, (position - 1) % MAX_SEQUENCE + 1),
        ).fetchone()
        return bool(row == (day.isoformat(), position))

    def add_symbols(self, securities: Iterable[Security]) -> None:
        rows = [(one.symbol, one.cusip) for one in securities if one.symbol]
        self._connection.executemany("INSERT OR IGNORE INTO trace_symbols VALUES (?, ?)", rows)

    def use_sequence(self, used: SequenceUsed) -> None:
        row = (used.station, used.sequence, used.day.isoformat(), used.position)
        self._unwritten["trace_sequences"].append(row)
        known = self._positions.get(used.station)
        if known and known[0] == used.day:
            self._positions[used.station] = (used.day, max(known[1], used.position))
        else:
            self._positions.pop(used.station, None)

    def store(self, trade: TraceTrade) -> None:
        row = trade_row(trade)
        self._unwritten["trace_trades"].append((*row, _ENCODER.encode(trade).decode()))
        number, _, cusip, _, _, executed, price, at_market = row
        if price and self._sold:
            self._sold[1].add(cusip)
        day, last = self._markets.get(cusip, (None, None))
        if day != trade.reported.date() or (last and last[1] == number):
            self._markets.pop(cusip, None)
        elif price and at_market and (last is None or (executed, number, price) > last):
            self._markets[cusip] = (trade.reported.date(), (executed, number, price))


def trade_row(trade: TraceTrade) -> tuple[int, str, str, str, str, str, int | None, int]:
    """Return the columns of `trace_trades` that come before the body."""
    text = trade.text
    return (
        trade.control_number,
        trade.reported.date().isoformat(),
        text.cusip,
        text.rpid,
        text.cpid,
        trade.executed.isoformat(),
        int(text.price) if trade.is_sale and trade.status is Status.OPEN else None,
        int(not text.override and not text.special_price),
    )
