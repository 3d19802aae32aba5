"""Decides which day a source's messages belong to, and whether the source can be trusted.

A trade names its day. Open and Close do not, and they may be repeated by a data centre that is
behind, or overtaken by a snapshot of the next day. So neither ever resets the numbering, and
one that could be read two ways waits until a snapshot has shown where the source stands.
"""

from collections.abc import Callable
from datetime import date, datetime, time, timedelta

from feedhandler.recovery.events import CloseMissed, Event, Gap, Position, Received
from feedhandler.recovery.ledger import Ledger
from feedhandler.recovery.session import Fetch, Purpose, Session
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, Trade

_CLOCK_SKEW = timedelta(minutes=5)  # allowed between data centres


class SourceJudge:
    """Passes one session's trades, Opens and Closes to the ledger once their day is clear."""

    def __init__(self, ledger: Ledger, emit: Callable[[Event], None], *, seeking: bool) -> None:
        self._ledger = ledger
        self._emit = emit
        self._seeking = seeking
        # The last Open or Close delivered for a later day that no trade has dated yet.
        self._undated: Open | Close | None = None

    @property
    def day_closed(self) -> bool:
        return self._ledger.ended if self._undated is None else isinstance(self._undated, Close)

    def check(self, session: Session) -> None:
        """Hold live messages back until a snapshot has shown where the source stands."""
        if self._seeking:
            session.check = Purpose.SEEK
        elif self._ledger.day is not None:
            session.check = Purpose.ANCHOR if self._ledger.anchor else Purpose.DATE
        session.settled = False

    def doubt(self, session: Session) -> None:
        """A live line was unreadable. It may have been a trade, of any number or day."""
        session.tail_known = False
        if not session.confirmed and not session.check:
            self.check(session)

    def live(self, session: Session, item: Received) -> None:
        message = item.message
        if session.check or self._recheck(session, message):
            session.parked.append(item)
        elif isinstance(message, Trade):
            self._trade(session, message, item.line, requested=False)
        elif isinstance(message, Open):
            self._open(session, item)
        else:
            self._close(session, message, item.line)

    def fetched(self, session: Session, trade: Trade, line: bytes) -> None:
        """Take a snapshot's trade. From a source yet to be checked, it is asked for again."""
        if self._recheck(session, trade) or (session.check and self._needs_check(session, trade)):
            return
        self._trade(session, trade, line, requested=True)

    def heartbeat(self, session: Session, timestamp: time) -> None:
        """An idle source after hours has published all that it will."""
        ledger = self._ledger
        if not session.settled or ledger.hole_end is not None or session.held_open:
            return
        if self.day_closed or self._undated or not self._after_hours(timestamp):
            return
        session.tail_proven = session.confirmed
        came_late = session.login_time is not None and self._after_hours(session.login_time)
        # An empty source in the early morning is waiting to open, not closed.
        on_our_day = session.confirmed if ledger.day else timestamp >= CLOSE_TIME
        if came_late and on_our_day and not session.close_missed:
            session.close_missed = True
            self._emit(CloseMissed(ledger.day, ledger.next - 1))

    def found_tail(self, session: Session) -> None:
        """The source has nothing past the ledger, unless it has just begun a new day."""
        session.tail_known = True
        came_late = session.login_time is not None and self._after_hours(session.login_time)
        if came_late and session.confirmed and not self._ledger.ended:
            self.check(session)

    def verdict(self, session: Session, fetch: Fetch) -> None:
        """Act on the answer to a check."""
        if fetch.purpose is Purpose.SEEK:
            if not self._seek(session, fetch):
                return
        elif fetch.sample:
            self._sampled(session, fetch, *fetch.sample)
        elif fetch.purpose is Purpose.ANCHOR and fetch.start > 1:
            session.check = Purpose.DATE
            return
        elif not fetch.damaged:
            session.tail_known = True  # it has no trades, so all of them will come live
            if session.held_open and session.confirmed:  # it had ours, and now has none
                self._ledger.end_day(tail_proven=session.tail_proven)
                self._announce_open(session)
            session.confirmed = False
        session.check = None
        waiting = list(session.parked)
        session.parked.clear()
        for item in waiting:
            self.live(session, item)

    def _trade(self, session: Session, trade: Trade, line: bytes, *, requested: bool) -> None:
        ledger = self._ledger
        day = session.source_day = trade.publish_date
        if ledger.day is None or day > ledger.day:
            self._turn_to(session, day)
        if not requested:
            session.live_day, session.login_time, session.tail_proven = day, None, False
        if day != ledger.day:
            return
        if not requested:
            session.tail_known, session.held_open = True, None
        if trade.sequence >= ledger.next:
            self._undated, session.tail_proven = None, False
        if not session.confirmed:
            # A contradiction counts too: the ledger then reads the day again from this source.
            session.confirmed = trade.sequence >= (ledger.anchor or 0) or ledger.contradicts(trade)
        before = ledger.next
        ledger.offer(trade, line, requested=requested)
        if ledger.next < before and requested:
            session.tail_known = False

    def _recheck(self, session: Session, message: Trade | Open | Close) -> bool:
        """Check again, once, when a source that was behind at login has passed us unseen."""
        if session.rechecked or not self._needs_check(session, message):
            return False
        session.rechecked = True
        self.check(session)
        return True

    def _needs_check(self, session: Session, message: Trade | Open | Close) -> bool:
        if session.confirmed or self._ledger.day is None or isinstance(message, Open):
            return False
        if isinstance(message, Close):
            return True
        anchor = self._ledger.anchor if message.publish_date == self._ledger.day else None
        return anchor is not None and message.sequence > anchor

    def _sampled(self, session: Session, fetch: Fetch, trade: Trade, line: bytes) -> None:
        ledger = self._ledger
        if ledger.day is not None and trade.publish_date > ledger.day:
            self._skip_to_parked_open(session)
        elif trade.publish_date != ledger.day:
            session.tail_known = True  # it is still on an earlier day
        elif session.held_open:
            if not session.traded_before_open:
                ledger.forget_close()  # our day began with this Open, so that Close was older
        elif fetch.purpose is Purpose.ANCHOR and session.tail_known and session.login_time:
            session.tail_proven = self._after_hours(session.login_time)
        self._trade(session, trade, line, requested=True)

    def _seek(self, session: Session, fetch: Fetch) -> bool:
        """Fix where "now" is, so that a later session can resume. Return whether that is done."""
        session.search.learn(fetch)
        self._skip_to_parked_open(session)
        first = session.parked[0].message if session.parked else None
        if session.held_open:
            self._announce_open(session)
        elif isinstance(first, Trade):
            self._ledger.begin(Position(first.publish_date, max(first.sequence, 1)))
        elif session.search.guess() is not None:
            return False
        elif latest := session.search.latest:
            self._ledger.begin_after(latest)
            session.source_day, session.confirmed = latest.publish_date, True
        self._seeking = False
        return True

    def _skip_to_parked_open(self, session: Session) -> None:
        """Drop parked messages of a day that the source has left."""
        while any(isinstance(item.message, Open) for item in session.parked):
            item = session.parked.popleft()
            if isinstance(item.message, Open):
                session.held_open = item

    def _turn_to(self, session: Session, day: date) -> None:
        self._ledger.turn_to(day, tail_proven=session.tail_proven)
        self._announce_open(session)
        self._undated = None
        session.confirmed = True
        session.tail_known = session.tail_proven = session.close_missed = False
        session.suspects.clear()

    def _open(self, session: Session, item: Received) -> None:
        ledger = self._ledger
        session.held_open = item
        session.traded_before_open = ledger.day is not None and session.live_day == ledger.day
        session.source_day = session.live_day = session.login_time = None
        session.rechecked = False
        if ledger.day is None or ledger.ended:
            ledger.end_day(tail_proven=False)
            self._announce_open(session)
            session.confirmed, session.tail_known = False, True
        else:
            self.check(session)

    def _announce_open(self, session: Session) -> None:
        item, session.held_open = session.held_open, None
        if item and isinstance(item.message, Open) and not isinstance(self._undated, Open):
            self._undated = item.message
            self._emit(item)

    def _close(self, session: Session, close: Close, line: bytes) -> None:
        ledger = self._ledger
        seen_day = session.live_day or session.source_day
        if ledger.day is not None and seen_day is None:
            self._close_undated(session, close, line)
        elif seen_day == ledger.day:
            if session.confirmed and close.sequence <= (ledger.anchor or 0):
                return  # this source has sent later trades, so it is the previous day's Close
            if ledger.day is None:
                self._undated = None
            session.tail_known, session.held_open = True, None
            ledger.close(close, line)

    def _close_undated(self, session: Session, close: Close, line: bytes) -> None:
        """Take the Close of a source that has shown no trade, even when asked."""
        ledger = self._ledger
        reopened = session.held_open is not None or self._undated is not None
        if not reopened and close.sequence >= ledger.next:
            ledger.close(close, line)
        elif session.held_open or not isinstance(self._undated, Close):
            ledger.end_day(tail_proven=session.tail_proven)
            self._announce_open(session)
            if close.sequence > 1:
                self._emit(Gap(None, 1, close.sequence - 1))
            ledger.count_empty_day()
            self._undated = close
            self._emit(Received(close, line))

    def _after_hours(self, timestamp: time) -> bool:
        """Whether the server's clock is outside the day, or has wrapped round to a later one."""
        now = datetime.combine(date.min, timestamp)
        last_trade = datetime.combine(date.min, self._ledger.last_publish_time)
        return not OPEN_TIME <= timestamp < CLOSE_TIME or last_trade - now > _CLOCK_SKEW
