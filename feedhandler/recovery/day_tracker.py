"""Decides which day a source's messages belong to, and whether the source can be trusted.

A trade names its day. Open and Close do not, and they may be repeated by a data centre that is
behind, or overtaken by a snapshot of the next day. So neither ever resets the numbering, and
one that could be read two ways waits until a snapshot has shown where the source stands.
"""

from datetime import date, time

from feedhandler.recovery.events import Received
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer
from feedhandler.recovery.requests import GetNext
from feedhandler.recovery.session import CloseQuery, HeldOpen, Phase, Probe, Session, Trust
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, Trade
from protocol.feed.reader import decode_numbered
from protocol.feed.web import Page


def decoded(page: Page) -> list[Received]:
    """The page's trades, Open and Close, leaving out what cannot be read."""
    items = []
    for _, line in page.records:
        message = decode_numbered(line)
        if isinstance(message, Trade):
            items.append(Received(message, line, message.publish_date))
        elif message:
            items.append(Received(message, line))
    return items


class DayTracker:
    """Passes one session's trades, Opens and Closes to the buffer once their day is clear."""

    def __init__(self, buffer: ReorderBuffer, emit: Emit, *, seeking: bool) -> None:
        self._buffer = buffer
        self._emit = emit
        self._seeking = seeking

    def check(self, session: Session) -> None:
        """Hold live messages back until a snapshot has shown where the source stands."""
        if self._seeking:
            session.phase = Phase.SEEKING
        elif self._buffer.day is None:
            session.phase = Phase.CATCHING_UP
        else:
            session.phase = Phase.ANCHORING if self._buffer.anchor else Phase.DATING

    def doubt(self, session: Session) -> None:
        """A live line was unreadable. It may have been a trade, of any number or day."""
        session.tail_known = False
        session.suspect_close()
        if not session.confirmed and not session.checking:
            self.check(session)

    def live(self, session: Session, item: Received) -> None:
        message = item.message
        if session.checking or self._recheck(session, message):
            session.parked.append(item)
        elif isinstance(message, Trade):
            self._trade(session, message, item.line, requested=False)
        elif isinstance(message, Open):
            self._open(session, item)
        else:
            self._close(session, message, item.line)

    def fetched(self, session: Session, trade: Trade, line: bytes) -> None:
        """Take a snapshot's trade. From a source yet to be checked, it is asked for again."""
        self._recheck(session, trade)
        if not (session.checking and self._needs_check(session, trade)):
            self._trade(session, trade, line, requested=True)

    def heartbeat(self, session: Session, timestamp: time) -> None:
        """A source that is idle after hours has most likely closed."""
        if not OPEN_TIME <= timestamp < CLOSE_TIME:
            session.after_hours = True
            session.suspect_close()

    def close_query(self, session: Session) -> GetNext | None:
        """What to ask the web API, if the day may have closed unseen."""
        buffer, continued = self._buffer, session.close_query is CloseQuery.CONTINUED
        if session.close_query is CloseQuery.NOT_NEEDED:
            return None
        if session.source_day is None:
            return GetNext(1 if continued else 0, 1)
        if session.source_day != buffer.day or buffer.ended or not session.confirmed:
            return None
        if continued:
            return GetNext(buffer.next, buffer.next)
        # Close has no date, so it counts only beside a trade that we know.
        return GetNext(buffer.anchor or buffer.next - 1, buffer.next)

    def close_answer(self, session: Session, page: Page) -> None:
        buffer = self._buffer
        items = decoded(page)
        trades = [item.message for item in items if isinstance(item.message, Trade)]
        vouched = session.close_query is CloseQuery.CONTINUED
        session.close_query = CloseQuery.NOT_NEEDED
        if session.source_day is None:
            if len(items) == len(page.records) and not trades:
                for item in items:
                    self._emit(item)
                if page.more and not vouched:  # a batch of one held only the Open
                    session.close_query = CloseQuery.CONTINUED
            return
        if trades:
            vouched = all(
                trade.publish_date == buffer.day and not buffer.contradicts(trade)
                for trade in trades
            )
        if not vouched or not items:
            return
        last = items[-1].message
        if isinstance(last, Close):
            if last.sequence >= buffer.next:
                buffer.close(last, items[-1].line)
        elif page.more and last.sequence < buffer.next:
            session.close_query = CloseQuery.CONTINUED

    def probe_answered(self, session: Session, probe: Probe) -> None:
        """Act on the answer to a check."""
        if session.phase is Phase.SEEKING:
            if not self._seek(session, probe):
                return
        elif probe.sample:
            self._sampled(session, *probe.sample)
        elif session.phase is Phase.ANCHORING and probe.start > 1:
            session.phase = Phase.DATING
            return
        elif not probe.damaged:
            session.tail_known = True  # it has no trades, so all of them will come live
            if session.confirmed:  # it had ours, and now has none
                session.trust = Trust.UNCONFIRMED
                if session.held_open:
                    self._buffer.end_day()
                    self._announce_open(session)
        session.phase = Phase.CATCHING_UP
        waiting = list(session.parked)
        session.parked.clear()
        for item in waiting:
            self.live(session, item)

    def _trade(self, session: Session, trade: Trade, line: bytes, *, requested: bool) -> None:
        buffer = self._buffer
        day = session.source_day = trade.publish_date
        if buffer.day is None or day > buffer.day:
            self._roll_to(session, day)
        if not requested:
            session.live_day, session.after_hours = day, False
            session.close_query = CloseQuery.NOT_NEEDED
        if day != buffer.day:
            return
        if not requested:
            session.tail_known, session.held_open = True, None
        # A contradiction counts too: the buffer then reads the day again from this source.
        if not session.confirmed and (
            trade.sequence >= (buffer.anchor or 0) or buffer.contradicts(trade)
        ):
            session.trust = Trust.CONFIRMED
        before = buffer.next
        buffer.offer(trade, line, requested=requested)
        if buffer.next < before and requested:
            session.tail_known = False

    def _recheck(self, session: Session, message: Trade | Open | Close) -> bool:
        """Check again, once, when a source that was behind at login has passed us unseen."""
        if session.trust is not Trust.UNCONFIRMED or not self._needs_check(session, message):
            return False
        session.trust = Trust.RECHECKED
        self.check(session)
        return True

    def _needs_check(self, session: Session, message: Trade | Open | Close) -> bool:
        if session.confirmed or self._buffer.day is None or isinstance(message, Open):
            return False
        if isinstance(message, Close):
            return True
        anchor = self._buffer.anchor if message.publish_date == self._buffer.day else None
        return anchor is not None and message.sequence > anchor

    def _sampled(self, session: Session, trade: Trade, line: bytes) -> None:
        buffer = self._buffer
        if buffer.day is not None and trade.publish_date > buffer.day:
            self._skip_to_parked_open(session)
        elif trade.publish_date != buffer.day:
            session.tail_known = True  # it is still on an earlier day
        elif session.held_open and not session.held_open.after_trades:
            buffer.forget_close()  # our day began with this Open, so that Close was older
        self._trade(session, trade, line, requested=True)

    def _seek(self, session: Session, probe: Probe) -> bool:
        """Fix where "now" is, so that a later session can resume. Return whether that is done."""
        search = session.search
        if probe.sample:
            search.latest = probe.sample[0]
        if probe.sample or probe.damaged:
            search.present = probe.start
        else:
            search.absent = probe.start
        self._skip_to_parked_open(session)
        first = session.parked[0].message if session.parked else None
        if session.held_open:
            self._announce_open(session)
        elif isinstance(first, Trade):
            self._buffer.join_at(first, deliver=True)
        elif search.guess() is not None:
            return False
        elif latest := search.latest:
            self._buffer.join_at(latest, deliver=False)
            session.source_day, session.trust = latest.publish_date, Trust.CONFIRMED
        self._seeking = False
        return True

    def _skip_to_parked_open(self, session: Session) -> None:
        """Drop parked messages of a day that the source has left."""
        while any(isinstance(item.message, Open) for item in session.parked):
            item = session.parked.popleft()
            if isinstance(item.message, Open):
                session.held_open = HeldOpen(item)

    def _roll_to(self, session: Session, day: date) -> None:
        self._buffer.roll_to(day)
        self._announce_open(session)
        session.trust = Trust.CONFIRMED
        session.tail_known = False
        session.suspects.clear()

    def _open(self, session: Session, item: Received) -> None:
        buffer = self._buffer
        after_trades = buffer.day is not None and session.live_day == buffer.day
        session.held_open = HeldOpen(item, after_trades)
        session.source_day = session.live_day = None
        session.close_query, session.after_hours = CloseQuery.NOT_NEEDED, False
        if session.trust is Trust.RECHECKED:
            session.trust = Trust.UNCONFIRMED
        if buffer.day is None or buffer.ended:
            buffer.end_day()
            self._announce_open(session)
            session.trust, session.tail_known = Trust.UNCONFIRMED, True
        else:
            self.check(session)

    def _announce_open(self, session: Session) -> None:
        held, session.held_open = session.held_open, None
        if held:
            self._emit(held.item)

    def _close(self, session: Session, close: Close, line: bytes) -> None:
        buffer = self._buffer
        seen_day = session.live_day or session.source_day
        if seen_day is None and close.sequence <= 1:
            self._announce_open(session)
            self._emit(Received(close, line))
            session.close_query = CloseQuery.NOT_NEEDED
        elif seen_day == buffer.day:
            if session.confirmed and close.sequence <= (buffer.anchor or 0):
                return  # this source has sent later trades, so it is the previous day's Close
            session.tail_known, session.held_open = True, None
            buffer.close(close, line)
        elif seen_day is None:
            session.suspect_close()  # it speaks of trades that the source has not shown
