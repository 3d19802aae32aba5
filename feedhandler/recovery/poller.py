"""Follows the source's current day through the web API alone: answers in, requests out.

The obvious poller asks for the next number. But any answer may come from another data centre or
another day, and "nothing new" is also what a new day says until it has passed the old count. So
each request overlaps the last trade seen, which dates the answer and checks it, and an answer
without that trade sends the poller back to the Open.
"""

from datetime import date

from feedhandler.recovery.day_tracker import decoded
from feedhandler.recovery.events import Received, State, Undecodable
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer
from feedhandler.recovery.requests import GetNext
from feedhandler.recovery.searches import TailSearch
from feedhandler.recovery.socket_reader import FILL_ATTEMPTS
from feedhandler.recovery.status import Reader
from protocol.feed import Close, FeedError, Open, Trade, decode
from protocol.feed.web import Page


class Poller(Reader):
    """Call `query`, then `answer` or `disconnected`, and repeat."""

    def __init__(self, buffer: ReorderBuffer, emit: Emit, *, seeking: bool) -> None:
        super().__init__(buffer, emit)
        self._search = TailSearch() if seeking else None
        self._begin = buffer.anchor or buffer.next - 1
        self._vouched = False  # the last answer was cut just before `_begin`, and was in order
        self._suspects: set[int] = set()  # seen damaged once
        self._failed_fills = 0
        self.source_day: date | None = None

    @property
    def settled(self) -> bool:
        """Whether everything that the source is known to have has been passed on."""
        return self.state is State.LIVE

    def query(self) -> GetNext:
        return GetNext((self._search.guess() or 1) if self._search else self._begin)

    def disconnected(self, detail: str) -> None:
        self.source_day = None
        if self._vouched:
            self._begin, self._vouched = min(self._begin - 1, self._buffer.anchor or 0), False
        self._enter(State.DISCONNECTED, detail)

    def answer(self, page: Page) -> None:
        items = decoded(page)
        trades = [item.message for item in items if isinstance(item.message, Trade)]
        vouched, self._vouched = self._vouched, False
        if self._search:
            self._seek(self._search, page, trades)
        elif trades and trades[0].publish_date < (self._buffer.day or date.min):
            # A site that is still on an earlier day is waited for.
            self.source_day, self._begin = trades[0].publish_date, 1
            self._enter(State.LIVE)
        elif trades or (self.source_day and page.records and (vouched or page.more)):
            self._take(page, items, trades)
        else:
            self._take_undated(page, items, vouched)

    def _seek(self, search: TailSearch, page: Page, trades: list[Trade]) -> None:
        self._enter(State.CATCHING_UP)
        if trades:
            search.latest, search.present = trades[-1], trades[-1].sequence
        if not trades:
            search.absent = self.query().begin
        elif not page.more:
            search.absent = search.present + 1
        if search.guess() is None:
            self._search, self._begin = None, search.present
            if search.latest:
                self._buffer.join_at(search.latest, deliver=False)

    def _take_undated(self, page: Page, items: list[Received], vouched: bool) -> None:
        """No trade is in the answer, so the source has none, or has not the one we asked for."""
        self.source_day = None
        from_the_open = self._begin == 0 or vouched
        self._begin = 0
        if from_the_open:
            for item in items:
                self._emit(item)
            if page.more and page.records:
                self._begin, self._vouched = page.records[-1][0] + 1, True
        self._enter(State.LIVE if from_the_open and not page.more else State.CATCHING_UP)

    def _take(self, page: Page, items: list[Received], trades: list[Trade]) -> None:
        buffer = self._buffer
        if trades:
            day = self.source_day = trades[0].publish_date
            if day != buffer.day:
                buffer.roll_to(day)
                self._suspects.clear()
        if page.more and self.state is not State.FILLING_GAP:
            self._enter(State.CATCHING_UP)
        asked, before = self._begin, buffer.next
        for item in items:
            if isinstance(item.message, Open):
                self._emit(item)
            elif isinstance(item.message, Trade) and item.day == buffer.day:
                buffer.offer(item.message, item.line, requested=True)
        if len(items) < len(page.records):
            self._weigh_damage(page)
        if items and isinstance(items[-1].message, Close):
            buffer.close(items[-1].message, items[-1].line)
        stuck = buffer.hole_end is not None and asked <= before == buffer.next
        self._failed_fills = self._failed_fills + 1 if stuck else 0
        if self._failed_fills >= FILL_ATTEMPTS:
            buffer.give_up_hole()
        self._aim(page, trades, asked)
        if stuck and (hole_end := buffer.hole_end) is not None:
            self._enter(State.FILLING_GAP, f"{buffer.next} to {hole_end}")
        else:
            more = page.more or buffer.hole_end is not None
            self._enter(State.CATCHING_UP if more else State.LIVE)
        buffer.forget_close()
        buffer.forget_source()

    def _aim(self, page: Page, trades: list[Trade], asked: int) -> None:
        """Overlap the last trade that both sides have, unless that would fill the whole batch."""
        buffer = self._buffer
        last = page.records[-1][0]
        shown = trades[-1].sequence if trades else asked
        self._begin = min(shown, buffer.anchor or buffer.next - 1)
        if page.more and self._begin <= asked <= last < buffer.next:
            self._begin, self._vouched = last + 1, True
        elif page.more and self._begin <= asked < buffer.next and not self._failed_fills:
            self._begin, self._vouched = buffer.next, True

    def _weigh_damage(self, page: Page) -> None:
        """A line that is damaged a second time uses up its number."""
        suspects, self._suspects = self._suspects, set()
        for sequence, line in page.records:
            try:
                decode(line)
            except FeedError as error:
                if sequence in suspects:
                    self._buffer.use_up(sequence, Undecodable(None, line, str(error)))
                self._suspects.add(sequence)
