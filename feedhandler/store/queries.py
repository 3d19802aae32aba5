"""`Store`, by which programs query a feed store, and its results."""

import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from operator import attrgetter, index
from os import PathLike
from pathlib import Path
from typing import Any, Self, SupportsIndex

from msgspec.structs import astuple

from feedhandler.store.arguments import Cusips, When, one_cusip, selection_of
from feedhandler.store.arrow import arrow_schema, record_batch
from feedhandler.store.bars import BAR_COLUMNS, Bar, bars_of, interval_seconds
from feedhandler.store.database import StoreError
from feedhandler.store.frames import (
    MESSAGE_COLUMNS,
    TRADE_COLUMNS,
    Frames,
    in_batches,
    message_batch,
    table_of,
    trades_table,
)
from feedhandler.store.reader import Change, StoreReader, require_in_place
from feedhandler.store.selection import BY_TIME, Selection
from protocol.cusip import is_valid_cusip
from protocol.feed import Trade

_POLL_SECONDS = 0.05
_CHANGE_COLUMNS = {"cursor": "integer", "cause": "text", "stale": "flag", "stamp": "text"}


class _Readers:
    """A connection for each read under way. One that is half read stays at its own moment."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.closed = False
        self._idle = [StoreReader(path)]
        self._file = self._idle[0].file

    @contextmanager
    def lend(self) -> Iterator[StoreReader]:
        if self.closed:
            raise StoreError(
                f"The store {self.path} is closed: read results inside its with block."
            )
        require_in_place(self.path, self._file)
        try:
            reader = self._idle.pop()
        except IndexError:
            reader = StoreReader(self.path)
        try:
            yield reader
        except BaseException:
            reader.close()  # a traceback may hold a query open
            raise
        self._idle.append(reader)
        if self.closed:
            self.close()

    def close(self) -> None:
        self.closed = True
        with suppress(IndexError):
            while True:
                self._idle.pop().close()


class Trades(Frames):
    """Trades in order of time. Each loop or frame reads the store anew, as of one moment."""

    def __init__(self, readers: _Readers, selection: Selection) -> None:
        self._readers, self._selection = readers, selection

    def __iter__(self) -> Iterator[Trade]:
        with self._readers.lend() as reader:
            yield from reader.selected(self._selection, BY_TIME)

    def _table(self, exact: bool) -> Any:
        with self._readers.lend() as reader:
            return trades_table(reader, self._selection, exact)


class Bars(Frames):
    """Bars by start and then CUSIP. Each loop or frame reads the store anew."""

    def __init__(self, trades: Trades, seconds: int) -> None:
        self._trades, self._seconds = trades, seconds

    def __iter__(self) -> Iterator[Bar]:
        return bars_of(self._trades, self._seconds)

    def _table(self, exact: bool) -> Any:
        def batch(bars: list[Bar]) -> Any:
            return record_batch(
                arrow_schema(BAR_COLUMNS, exact=exact),
                map(astuple, bars),
                lambda row: f"the bar of {bars[row].cusip} at {bars[row].start}",
            )

        return table_of(BAR_COLUMNS, map(batch, in_batches(self)), exact)


class History(list[Trade], Frames):
    """The versions of one trade, in order of publication."""

    def _table(self, exact: bool) -> Any:
        batch = message_batch(self, {}, [()] * len(self), exact)
        return table_of(MESSAGE_COLUMNS | TRADE_COLUMNS, [batch], exact)


class Changes(Frames):
    """An iterator of changes. A frame has all that were asked for, whatever has been read."""

    def __init__(self, readers: _Readers, after: int, follow: bool) -> None:
        self._readers, self._follow = readers, follow
        self._after = self._fetched = after
        self._waiting: deque[Change] = deque()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        while not self._waiting:
            try:
                # Each batch is a read of its own, so a slow consumer holds up no writer.
                with self._readers.lend() as reader:
                    self._waiting.extend(reader.changes(self._fetched))
            except StoreError:
                if self._follow and self._readers.closed:
                    raise StopIteration from None
                raise
            if self._waiting:
                self._fetched = self._waiting[-1].cursor
            elif self._follow:
                time.sleep(_POLL_SECONDS)
            else:
                raise StopIteration
        return self._waiting.popleft()

    def _table(self, exact: bool) -> Any:
        if self._follow:
            raise ValueError("Changes that are followed have no end: drop follow=True for a frame.")
        batches = (
            message_batch(
                [change.trade for change in changes],
                _CHANGE_COLUMNS,
                map(attrgetter(*_CHANGE_COLUMNS), changes),
                exact,
            )
            for changes in in_batches(Changes(self._readers, self._after, follow=False))
        )
        return table_of(_CHANGE_COLUMNS | MESSAGE_COLUMNS | TRADE_COLUMNS, batches, exact)


class Store:
    """A feed store, read-only. Each query sees what `rtrs-feed sync` has committed by then.

    Threads may share it. A failure of the file or its disk is a `StoreError`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self._readers = _Readers(Path(path).expanduser().absolute())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file, and end any `changes(follow=True)`."""
        self._readers.close()

    @property
    def store_id(self) -> str:
        """Names the store whose cursors `changes` gives. Save it with a cursor."""
        with self._readers.lend() as reader:
            return reader.store_id()

    def trades(
        self,
        cusip: Cusips = None,
        start: When = None,
        end: When = None,
        as_of: When = None,
        received_by: When = None,
    ) -> Trades:
        """The trades that stand, of one CUSIP or several, from trade date `start` to `end`.

        With `as_of` they are as they had been published by that time, and with `received_by` as
        this store then held them. A time without a zone is US Eastern.
        """
        return Trades(
            self._readers, self._checked(selection_of(cusip, start, end, as_of, received_by))
        )

    def last(self, cusip: str, *, as_of: When = None, received_by: When = None) -> Trade | None:
        """The security's last trade that stands, by time of trade and then control number."""
        cusip = one_cusip(cusip)
        selection = self._checked(selection_of(cusip, None, None, as_of, received_by))
        with self._readers.lend() as reader:
            return reader.last(cusip, selection.as_of, selection.received_by)

    def history(self, control_number: str) -> History:
        """Every version of a trade, cancels too. It is empty if the trade is unknown."""
        if not isinstance(control_number, str):
            raise TypeError(
                f"{control_number!r} is not a control number: give it as a string, with any "
                "leading zeros."
            )
        with self._readers.lend() as reader:
            return History(reader.history(control_number.strip()))

    def bars(
        self,
        cusip: Cusips = None,
        start: When = None,
        end: When = None,
        every: str | timedelta = "1d",
        *,
        as_of: When = None,
        received_by: When = None,
    ) -> Bars:
        """A bar for each security and interval in which `trades` has a trade."""
        selection = self._checked(selection_of(cusip, start, end, as_of, received_by))
        return Bars(Trades(self._readers, selection), interval_seconds(every))

    def changes(
        self,
        after: int = 0,
        follow: bool = False,
        *,
        store_id: str | None = None,
        stamp: str | None = None,
    ) -> Changes:
        """The changes past the cursor `after`. With `follow`, wait for more until closed.

        Give the `store_id` and the change's `stamp` that were saved with the cursor, so that
        another store, or a copy whose changes differ, is refused.
        """
        if isinstance(after, bool) or not isinstance(after, SupportsIndex):
            raise TypeError(f"after={after!r} is not a cursor: give a whole number.")
        if (after := index(after)) < 0:
            raise ValueError(f"after={after} is not a cursor: give 0 to read from the start.")
        with self._readers.lend() as reader:
            if why := reader.why_foreign(after, store_id, stamp):
                raise StoreError(f"{why}: empty your copy, and start again from 0.")
        return Changes(self._readers, after, follow)

    def _checked(self, selection: Selection) -> Selection:
        """Refuse now what the store cannot answer, and warn of a CUSIP that seems mistyped."""
        with self._readers.lend() as reader:
            reader.require_answerable(selection)
            for cusip in selection.cusips:
                if cusip and not is_valid_cusip(cusip) and not reader.last(cusip):
                    warnings.warn(
                        f"{cusip} has no trades, and a wrong check digit: check how it is typed.",
                        stacklevel=3,
                    )
        return selection
