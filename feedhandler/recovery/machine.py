"""Joins replay files, today's catch-up and the live feed into one stream, and names the state.

The obvious client plans its recovery when it starts: files up to yesterday, then today. But it
does not know what today is. Only a trade carries a date, the source may be shut, empty or on a
simulated clock, and the day can turn at any step. So nothing is planned. A reader follows
whatever day the source is on, and each message that it yields is held until the stream has
reached it: the first day that is missing before it is the file to ask for.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from datetime import date

from feedhandler.recovery.backfill import NO_FILE, NOT_ENTITLED, NOT_YET, TOO_OLD, Backfill
from feedhandler.recovery.comparison import Comparison
from feedhandler.recovery.events import (
    Event,
    Gap,
    Lag,
    Note,
    Position,
    Received,
    Start,
    State,
    StateChanged,
    lag_behind,
)
from feedhandler.recovery.fingerprints import Fingerprints
from feedhandler.recovery.merge import Merge, Missing
from feedhandler.recovery.options import Options
from feedhandler.recovery.poller import Poller
from feedhandler.recovery.reorder_buffer import ReorderBuffer
from feedhandler.recovery.requests import GetFile, GetNext, Plan, ReadFile, Refusal
from feedhandler.recovery.searches import DateSearch
from feedhandler.recovery.socket_reader import Output, SocketReader
from feedhandler.recovery.status import Status
from feedhandler.recovery.stream import Stream
from protocol.feed import LineTooLong, Trade
from protocol.feed.web import Page

NO_WEB = "no web port was given to fetch its replay file from"
LEFT_FOR_LATER = "it is left to be filled in behind today's trades"
_NEVER = float("inf")


class Recovery:
    """Call `plan`, take what it added to `events`, do what it returned, report, and repeat.

    The socket's own traffic goes through `reader`. `now` is in seconds on any clock that only
    moves forward.

    Args:
        held: The last trades of `start`'s day that the caller has, to check the source against.
        waived: Whether a day's gap is accepted, so that its file is not waited for.
        date_hint: The client's date, where the search for an empty source's date begins.
    """

    def __init__(
        self,
        start: Start,
        options: Options,
        *,
        held: Iterable[Trade] = (),
        waived: Callable[[date], bool] = lambda day: False,
        date_hint: date | None = None,
    ) -> None:
        self.events: deque[Event | Note] = deque()
        self.finished = False
        self._options = options
        self._status = Status(self.events.append)
        self._stream = stream = Stream(self._deliver)
        self._merge = merge = Merge(
            stream,
            self.events.append,
            self._reader_changed,
            seeks_open=options.web and not options.polling,
        )
        self._files = Backfill(
            stream, self.events.append, options.calendar, waived, options.retry_seconds
        )
        self._comparison = Comparison(stream, self.events.append, options.retry_seconds)
        self._buffer = buffer = ReorderBuffer(merge.pending.append, options.reorder_messages)
        if isinstance(start, Position):
            known = Fingerprints.of(held, start.sequence)
            stream.begin(start, known)
            # With nothing of its first day in hand, the reader is free to follow an earlier one.
            if start.sequence > 1:
                buffer.begin(start, deepcopy(known))
        emit, seeking = merge.pending.append, start == "now"
        self.reader = (
            Poller(buffer, emit, seeking=seeking)
            if options.polling
            else SocketReader(buffer, emit, options, seeking=seeking)
        )
        self._search = DateSearch(date_hint) if date_hint and options.web else None
        self._missing: Missing | None = None
        self._target: date | None = None  # the day whose Close ends an `until_close` run
        self._openings = 0
        self._ask_next_at = self._search_at = -_NEVER
        self._next_refusal: Refusal | None = None
        self._try_fill = self._file_was_last = False

    @property
    def resting(self) -> bool:
        """Whether the source was last seen closed, so that it is looked at only slowly."""
        return self._status.resting and not self._options.may_open()

    @property
    def unreachable(self) -> bool:
        """Whether the last attempt to reach the source came to nothing."""
        return self._status.unreachable

    @property
    def is_current(self) -> bool:
        """Whether, as of `plan`, the stream has all that the source is known to have."""
        shown = self._status.shown.state in (State.LIVE, State.DAY_CLOSED)
        behind_us = (self.reader.source_day or date.max) < (self._buffer.day or date.min)
        return shown and self.reader.settled and not (self._merge.pending or behind_us)

    @property
    def awaited(self) -> Gap | None:
        """What is known to be missing, and waits for a replay file that has been refused."""
        missing, refusal, day = self._missing, self._files.refusal, self._stream.due
        if self._status.shown.state is not State.AWAITING_FILE or not refusal or not day:
            return None
        if missing:
            return Gap(missing.day, self._stream.next_of(missing.day), missing.last, refusal.reason)
        # No later trade shows that the day is over, and only this answer says so.
        is_past = refusal.status == NO_FILE
        return Gap(day, self._stream.next_of(day), None, refusal.reason) if is_past else None

    def lag_of(self, position: Position | None) -> Lag:
        """How far a caller at `position` is known to be behind the source."""
        buffer = self._buffer
        return lag_behind(position, buffer.day, max(buffer.known_last, buffer.next - 1))

    def plan(self, now: float) -> Plan:
        """Deliver whatever can be, and say what to do next."""
        while True:
            plan = self._plan(now)
            file = plan.request
            if not isinstance(file, GetFile) or file.peek or file.compare:
                return plan
            if file.day not in self._options.without_file:
                return plan
            self.file_refused(file, Refusal(NO_FILE, "the day has no file"), now)

    def _plan(self, now: float) -> Plan:
        if self._comparison.reading:
            return Plan(ReadFile())
        if self._files.replay is None:
            self._merge_pending()
        if self.finished:
            return Plan()
        if replay := self._files.replay:
            self._status.show(State.CATCHING_UP, f"the replay file of {replay.day}")
            return Plan(ReadFile())
        return self._plan_missing(self._missing, now) if self._missing else self._plan_today(now)

    def file_arrived(self, request: GetFile) -> None:
        self._file_was_last = True
        if request.compare:
            self._comparison.arrived()
        elif request.peek:
            self._learn_date(request.day, is_past=True)
        else:
            self._files.arrived(request.day)

    def file_refused(self, request: GetFile, refusal: Refusal, now: float) -> None:
        self._file_was_last = True
        if request.compare:
            self._comparison.refused(refusal, now)
        elif not request.peek:
            last = self._missing.last if self._missing else None
            self._files.refused(request.day, last, refusal, now)
            self._try_fill = last is not None and refusal.status == NOT_YET
        elif refusal.status in (NOT_YET, NO_FILE, TOO_OLD):
            self._learn_date(request.day, is_past=refusal.status != NOT_YET)
        elif refusal.status == NOT_ENTITLED:
            self._search = None
        else:
            self._search_at = now + self._options.retry_seconds
            if self._status.resting:
                detail = f"cannot learn the source's date: {refusal.reason}"
                self._status.show(State.DAY_CLOSED, detail)

    def file_lines(self, lines: Sequence[bytes | LineTooLong], now: float) -> None:
        """Take the file's next lines. None at all means that it has ended."""
        if (replay := self._files.replay) is None:
            self._comparison.take(lines, now)
            return
        for line in lines:
            replay.take(line)
            if replay.over:
                break
        if not lines:
            replay.end()
        if replay.over:
            missing = self._missing
            wanted = missing and missing.last and self._stream.next_of(replay.day) <= missing.last
            self._files.finish_reading(missing.last if missing and wanted else None, now)

    def page_arrived(self, page: Page, now: float, listened: float) -> list[Output]:
        """Take GetNext's answer. `listened` is the socket's clock. Return what to send there."""
        reader, missing = self.reader, self._missing
        self._next_refusal, self._file_was_last = None, False
        if missing and missing.last == 0:
            self._merge.take_open(missing.day, page)
        elif missing:
            self._try_fill = self._merge.take_fill(missing, page)
        elif isinstance(reader, SocketReader):
            self._ask_next_at = now + (0 if page.more else self._options.retry_seconds)
            return reader.answer(page, listened)
        else:
            reader.answer(page)
            closed = self._source_closed or self._is_empty_and_closed(page)
            slowly = self._options.retry_seconds if closed else 0
            self._ask_next_at = now + max(page.interval_seconds, slowly)
        return []

    def page_refused(self, refusal: Refusal, now: float) -> None:
        wait_seconds, self._file_was_last = self._options.wait_after(refusal), False
        if (missing := self._missing) and missing.last == 0:
            self._merge.take_open(missing.day, None)
        elif missing:
            self._try_fill = False
        elif isinstance(self.reader, Poller):
            self.reader.disconnected(f"{refusal.reason}; trying again in {wait_seconds:g} s")
            self._ask_next_at = now + wait_seconds
        else:
            self._next_refusal, self._ask_next_at = refusal, now + wait_seconds

    def _merge_pending(self) -> None:
        merge, stream = self._merge, self._stream
        self._missing = None
        day = self.reader.source_day
        if day and (self._target is None or self._target < (stream.day or date.min)):
            self._target = day
        while merge.pending and not self.finished:
            was_closed = stream.closed
            if (missing := merge.step()) and not self._pass_over(missing):
                self._missing = missing
                return
            if not self._options.web or stream.day is None:
                self._release_undated()
            if stream.closed and not was_closed and stream.day == self._target:
                self.finished = self._options.until_close

    def _pass_over(self, missing: Missing) -> bool:
        """Go on without a file that is not to be asked for. Return whether that was done."""
        options, stream = self._options, self._stream
        if missing.last == 0 or (options.web and not options.live_first):
            return False
        reason = LEFT_FOR_LATER if options.web else NO_WEB
        if missing.last is not None or stream.next_of(missing.day) > 1 or options.web:
            stream.give_up(missing.day, missing.last, reason)
        elif not self._files.expects_file(missing.day):
            self._files.pass_unchecked(missing.day, reason)
        elif stream.empty_days:
            stream.empty_days -= 1
            stream.skip(missing.day)
        else:
            stream.give_up(missing.day, None, reason)
        return True

    def _plan_missing(self, missing: Missing, now: float) -> Plan:
        files, day = self._files, missing.day
        self._status.resting = False
        if missing.last == 0:
            return Plan(GetNext(0, 1, brief=True))
        files.aim(day, needed=True)
        if self._try_fill and missing.last:
            return Plan(GetNext(self._stream.next_of(day) - 1, missing.last))
        if files.refusal:
            self._status.show(State.AWAITING_FILE, f"{day}: {files.refusal.reason}")
        elif files.expects_file(day):
            self._status.show(State.CATCHING_UP, f"the replay file of {day}")
        if now >= files.ask_at:
            return Plan(GetFile(day), essential=True)
        return Plan(rest=files.ask_at - now > self._options.retry_seconds, until=files.ask_at)

    def _plan_today(self, now: float) -> Plan:
        reader, options = self.reader, self._options
        is_socket = isinstance(reader, SocketReader)
        empty = reader.settled and reader.source_day is None
        request, due_at = self._file_to_try(empty) if options.web else (None, _NEVER)
        files_current = self._files_are_current(request)
        if empty and files_current:
            self._release_undated()
        closed = self._source_closed or (empty and files_current and bool(self._merge.closing))
        if reader.settled:
            self._status.resting = closed
        if not options.web and not closed:
            self._give_up_close()
        self._show_today(request if empty and not files_current else None)
        # A run that ended undated would leave the next to begin at its own day, past any between.
        seeking_date = bool(request and request.peek)
        if closed and options.until_close and not (seeking_date and options.needs_date):
            self.finished = True
            return Plan()
        comparing = self._comparison.request(now) if options.web and options.compares else None
        if closed and is_socket and not seeking_date:
            return Plan(listen=True) if options.may_open() else Plan(rest=True, until=now)
        query = reader.query() if options.web else None
        query_due = query is not None and now >= self._ask_next_at
        # Polls and files alternate. On the socket, only the search for a date gives way.
        gives_way = query_due and (seeking_date if is_socket else self._file_was_last)
        if request and now >= due_at and not gives_way:
            return Plan(request, listen=is_socket and reader.settled)
        idle = reader.settled or reader.state is State.DISCONNECTED
        if comparing and idle and not (query_due and (is_socket or self._file_was_last)):
            return Plan(comparing, listen=is_socket and reader.settled)
        if query_due:
            if reader.state is State.DISCONNECTED:
                reader.connecting()
                return self.plan(now)
            return Plan(query, listen=is_socket, essential=not is_socket)
        return Plan(listen=is_socket, until=min(due_at, self._ask_next_at if query else _NEVER))

    def _file_to_try(self, empty: bool) -> tuple[GetFile | None, float]:
        """While no trade dates the source, its files show how far it has come."""
        files, due = self._files, self._stream.due
        if due is None:
            guess = self._search.guess() if self._search and empty else None
            return (GetFile(guess, peek=True), self._search_at) if guess else (None, _NEVER)
        if not empty and not (self._status.unreachable and self.reader.state is State.DISCONNECTED):
            return None, _NEVER
        files.aim(due, needed=False)
        if self._openings != self._merge.openings:
            self._openings = self._merge.openings
            files.reset_wait()
        return GetFile(due), files.ask_at

    def _files_are_current(self, request: GetFile | None) -> bool:
        """Whether no whole day can lie between the stream and the source."""
        if request is None or request.peek:
            return self._stream.between_days
        refusal = self._files.refusal
        answered = refusal is not None and refusal.status in (NOT_YET, NOT_ENTITLED)
        return answered and self._stream.between_days

    def _release_undated(self) -> None:
        merge = self._merge
        if self._stream.between_days and (merge.opening or merge.closing):
            self._stream.deliver_undated(merge.opening, merge.closing)

    @property
    def _source_closed(self) -> bool:
        """Whether the source is on a dated day that has closed, and the stream has all of it."""
        day, stream = self.reader.source_day, self._stream
        if day is None or not self.reader.settled:
            return False
        return day == stream.replayed == stream.day or (
            day == self._buffer.day and self._buffer.ended
        )

    def _is_empty_and_closed(self, page: Page) -> bool:
        return self.reader.source_day is None and [n for n, _ in page.records] == [0, 1]

    def _give_up_close(self) -> None:
        """With only the socket, a Close that has gone by can never come."""
        reader, stream = self.reader, self._stream
        missed = isinstance(reader, SocketReader) and reader.settled and reader.missed_close
        if missed and self._options.until_close and stream.day and stream.day == reader.source_day:
            stream.give_up(stream.day, None, "no web port was given to fetch its Close from")
            self.finished = True

    def _learn_date(self, day: date, *, is_past: bool) -> None:
        if search := self._search:
            search.learn(day, is_past=is_past)
            if search.found and self._stream.day is None:
                self._merge.guess_date(search.found)

    def _deliver(self, event: Event | Note) -> None:
        if isinstance(event, Received) and self._files.replay is None:
            self._status.reader_delivers()
        self.events.append(event)

    def _reader_changed(self, change: StateChanged) -> None:
        if change.state is State.DISCONNECTED:
            self._target = self._next_refusal = None
            if not self._options.polling:
                self._ask_next_at = -_NEVER
        self._status.reader_changed(change)

    def _show_today(self, waiting_for: GetFile | None) -> None:
        status, refusal = self._status, self._files.refusal
        if status.resting:
            if status.shown.state is not State.DAY_CLOSED:
                status.show(State.DAY_CLOSED)
        elif waiting_for and refusal and refusal.status != NOT_YET:
            status.show(State.AWAITING_FILE, f"{waiting_for.day}: {refusal.reason}")
        elif status.of_reader.state is not State.LIVE:
            status.show(status.of_reader.state, status.of_reader.detail)
        elif self._next_refusal and self.reader.query():
            reason = self._next_refusal.reason
            if isinstance(self.reader, SocketReader) and self.reader.missed_close:
                reason += "; only the web API repeats a Close, so check its host and port"
            status.show(State.LIVE, f"cannot ask whether the day has closed: {reason}")
        elif waiting_for is None or refusal or status.shown.state is not State.CATCHING_UP:
            status.show(State.DAY_CLOSED if self._stream.day_closed else State.LIVE)
