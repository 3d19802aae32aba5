"""The subscriber's side of the conversation: lines and time in, events and requests out.

The obvious client asks for a snapshot when a number is skipped. That loses trades, because the
worst losses skip nothing: heartbeats carry no number, so a tail lost with the link never shows,
and a new day or another data centre may happen to go on from the number that we expect.

So each session first checks its source. It asks for the last trade delivered, or for trade 1 if
that is refused, and live messages wait for the verdict. It then asks for what follows until
there is no more. One request is outstanding at a time, and each is worked out afresh from the
ledger, so an answer that is short, cut off or refused needs no repair of its own.
"""

from collections import deque
from datetime import date

from feedhandler.recovery.day_tracker import DayTracker
from feedhandler.recovery.events import Received, State, StateChanged, Undecodable
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer
from feedhandler.recovery.requests import Batch, GetNext, HangUp
from feedhandler.recovery.session import MAX_SNAPSHOT_MESSAGES, Fetch, Purpose, Session
from protocol.feed import (
    MAX_SEQUENCE,
    Close,
    ErrorKind,
    ErrorMessage,
    FeedError,
    Heartbeat,
    LineTooLong,
    LoginAccepted,
    Open,
    ServerMessage,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    decode,
)

FILL_ATTEMPTS = 3  # `retry_seconds` apart, before a gap is given up
MAX_SUSPECTS = 1000  # damaged lines awaiting their second fetch; others are asked for later

Output = SnapshotRequest | HangUp


class SocketReader:
    """Call `connecting`, `connected`, then `receive` and `tick`, then `disconnected`, and repeat.

    Each call returns what to send, in order. `now` is in seconds on any clock that only moves
    forward; a transport should stop it while it is not reading, so that its own slowness is
    never taken for the server's silence.
    """

    def __init__(
        self,
        buffer: ReorderBuffer,
        emit: Emit,
        *,
        seeking: bool,
        retry_seconds: float,
        silence_seconds: float,
        reorder_messages: int,
    ) -> None:
        self._buffer = buffer
        self._emit = emit
        self._retry_seconds = retry_seconds
        self._silence_seconds = silence_seconds
        self._reorder_messages = reorder_messages
        self._outputs: list[Output] = []
        self._judge = DayTracker(buffer, emit, seeking=seeking)
        self._session: Session | None = None
        self.state = State.DISCONNECTED

    @property
    def settled(self) -> bool:
        """Whether everything that the source is known to have has been passed on."""
        return self._session is not None and self.state is State.LIVE

    @property
    def source_day(self) -> date | None:
        """The date of the source's current day, if a trade has shown it."""
        return self._session.source_day if self._session else None

    @property
    def missed_close(self) -> bool:
        """Whether the source is idle after hours, and has sent nothing live since the login."""
        session = self._session
        return session is not None and session.after_hours and session.live_day is None

    @property
    def logged_in(self) -> bool:
        return self._session is not None and self._session.logged_in

    @property
    def held_messages(self) -> int:
        """How many messages wait for earlier ones, or for the source to be checked."""
        return self._buffer.held_messages + (len(self._session.parked) if self._session else 0)

    @property
    def deadline(self) -> float:
        """When `tick` is next due."""
        if (session := self._session) is None:
            return float("inf")
        other = session.fetch.deadline if session.fetch else session.refill_at
        return session.silent_at if other is None else min(session.silent_at, other)

    def query(self) -> GetNext | None:
        """What only the web API can tell: whether Close went out unseen."""
        return self._judge.close_query(self._session) if self._session and self.settled else None

    def answer(self, batch: Batch, now: float) -> list[Output]:
        if session := self._session:
            self._judge.close_answer(session, batch)
            self._advance(session, now)
        return self._take()

    def connecting(self) -> None:
        self._enter(State.CONNECTING)

    def connected(self, now: float) -> None:
        """The login request is on its way. Silence counts from here, not from a first message."""
        self._session = Session(now + self._silence_seconds, deque(maxlen=self._reorder_messages))

    def disconnected(self, detail: str) -> None:
        """The attempt failed or the connection is gone, whether or not `HangUp` asked for it."""
        self._session = None
        self._buffer.forget_source()
        self._enter(State.DISCONNECTED, detail)

    def receive(self, line: bytes | LineTooLong, now: float) -> list[Output]:
        if (session := self._session) is None or not line:
            return []
        if isinstance(line, LineTooLong):
            reason = f"It is longer than {line.max_bytes} bytes."
            self._damaged(session, Undecodable(None, b"", reason), None, now)
        else:
            try:
                message = decode(line)
            except FeedError as error:
                self._damaged(session, Undecodable(None, line, str(error)), error.sequence, now)
            else:
                self._message(session, message, line, now)
        if self._session and session.logged_in:
            session.silent_at = now + self._silence_seconds
            self._advance(session, now)
        return self._take()

    def tick(self, now: float) -> list[Output]:
        if (session := self._session) is None:
            return []
        limit = f"{self._silence_seconds:g} s"
        if now >= session.silent_at:
            what = "nothing came" if session.logged_in else "the login had no answer"
            self._hang_up(f"{what} for {limit}")
        elif session.fetch and now >= session.fetch.deadline:
            self._hang_up(f"a snapshot request had no answer for {limit}")
        elif session.logged_in:
            self._advance(session, now)
        return self._take()

    def _message(self, session: Session, message: ServerMessage, line: bytes, now: float) -> None:
        fetch = session.fetch
        match message:
            case ErrorMessage(kind=ErrorKind.INVALID_SEQUENCE) if fetch:
                self._answered(session, fetch, now, refused=True)
            case ErrorMessage():
                self._hang_up(f"the server said {message.text!r}", message.kind)
            case LoginAccepted() if not session.logged_in:
                session.logged_in = True
                self._judge.check(session)
            case _ if not session.logged_in:
                pass  # whatever we miss here, the catch-up fetches
            case Trade() if fetch and fetch.begun and fetch.start <= message.sequence <= fetch.end:
                self._count_line(fetch, message.sequence, now)
                if fetch.purpose is Purpose.FILL:
                    self._judge.fetched(session, message, line)
                else:
                    fetch.sample = message, line
            case Trade() | Open() | Close():
                self._judge.live(session, Received(message, line))
            case Heartbeat():
                self._judge.heartbeat(session, message.timestamp)
            case SnapshotBegin() if fetch:
                fetch.begun = True
            case SnapshotEnd() if fetch and fetch.begun:
                # Its tags 601 and 602 are open to more than one reading, so we use neither.
                self._answered(session, fetch, now, refused=False)
            case SnapshotEnd() if fetch:
                self._hang_up("a snapshot ended that had not begun")

    def _count_line(self, fetch: Fetch, sequence: int, now: float) -> None:
        if sequence >= fetch.expected:
            fetch.expected = sequence + 1
            fetch.deadline = now + self._silence_seconds

    def _damaged(self, session: Session, bad: Undecodable, claimed: int | None, now: float) -> None:
        fetch = session.fetch
        if not session.logged_in:
            self._hang_up("the answer to the login is not an RTRS message")
        elif fetch and fetch.begun and fetch.expected <= fetch.end:
            in_range = claimed is not None and fetch.expected <= claimed <= fetch.end
            sequence = claimed if claimed is not None and in_range else fetch.expected
            self._count_line(fetch, sequence, now)
            if len(fetch.damaged) < MAX_SUSPECTS:
                fetch.damaged[sequence] = bad
        else:
            # The number that it claims may be the damaged part, so we ask for whatever is new.
            self._judge.doubt(session)
            if claimed is None or len(session.suspects) >= MAX_SUSPECTS:
                self._emit(bad)
            elif claimed >= self._buffer.next:
                session.suspects[claimed] = bad

    def _answered(self, session: Session, fetch: Fetch, now: float, *, refused: bool) -> None:
        buffer = self._buffer
        session.fetch = None
        if fetch.purpose is not Purpose.FILL:
            self._judge.verdict(session, fetch)
            return
        session.ask_for_one = refused and fetch.end > fetch.start
        self._weigh_damage(session, fetch)
        if session.ask_for_one:
            # The specification does not say that a range past the last trade is clamped.
            session.span = (fetch.end - fetch.start + 1) // 2
        elif buffer.next != fetch.start or buffer.next in fetch.damaged or session.check:
            pass
        elif buffer.hole_end is not None:
            self._fill_failed(session, now)
        else:
            session.tail_known = True

    def _weigh_damage(self, session: Session, fetch: Fetch) -> None:
        """A line that is damaged a second time uses up its number."""
        buffer = self._buffer
        for sequence, bad in fetch.damaged.items():
            if session.suspects.pop(sequence, None):
                buffer.use_up(sequence, bad)
            elif len(session.suspects) < MAX_SUSPECTS or sequence == buffer.next:
                session.suspects[sequence] = bad
        session.suspects = {n: bad for n, bad in session.suspects.items() if n >= buffer.next}

    def _fill_failed(self, session: Session, now: float) -> None:
        buffer = self._buffer
        if session.failed_at != buffer.next:
            session.failed_at, session.failed_fills = buffer.next, 0
        # A source that is merely behind the one that showed us the gap is waited for.
        session.failed_fills += buffer.source_has_next
        if session.failed_fills >= FILL_ATTEMPTS:
            buffer.give_up_hole()
        else:
            session.refill_at = now + self._retry_seconds

    def _advance(self, session: Session, now: float) -> None:
        """Name the state, and make the next request if one is needed."""
        if session.fetch:
            return
        buffer = self._buffer
        hole_end = buffer.hole_end
        if session.refill_at is not None and (
            now >= session.refill_at or buffer.next != session.failed_at or session.check
        ):
            session.refill_at = None
        if not session.check and hole_end is None and session.tail_known:
            self._settle(session)
            return
        if not session.settled:
            self._enter(State.CATCHING_UP)
        elif self.state is not State.FILLING_GAP:
            reach = f"to {hole_end}" if hole_end else "onwards"
            self._enter(State.FILLING_GAP, f"{buffer.next} {reach}")
        if session.check:
            sequence = self._sample_for(session)
            self._request(session, session.check, sequence, sequence, now)
        elif session.refill_at is None:
            # Close has no date, so even after one we look for a trade beyond it.
            end = buffer.next + (0 if session.ask_for_one or buffer.ended else session.span - 1)
            if hole_end is not None and (session.tail_known or buffer.held_messages):
                end = min(end, hole_end)
            self._request(session, Purpose.FILL, buffer.next, end, now)

    def _sample_for(self, session: Session) -> int:
        if session.check is Purpose.SEEK:
            return session.search.guess() or 1
        return (self._buffer.anchor if session.check is Purpose.ANCHOR else None) or 1

    def _settle(self, session: Session) -> None:
        session.settled, session.ask_for_one, session.span = True, False, MAX_SNAPSHOT_MESSAGES
        if session.suspects:
            # These claimed numbers that the source does not have, so they were not trades.
            for sequence, bad in session.suspects.items():
                if sequence >= self._buffer.next:
                    self._emit(bad)
            session.suspects.clear()
        self._enter(State.LIVE)

    def _request(self, session: Session, why: Purpose, start: int, end: int, now: float) -> None:
        start, end = min(start, MAX_SEQUENCE), min(end, MAX_SEQUENCE)
        session.fetch = Fetch(why, start, end, now + self._silence_seconds, expected=start)
        self._outputs.append(SnapshotRequest(start, end))

    def _hang_up(self, reason: str, refusal: ErrorKind | None = None) -> None:
        self._session = None
        self._outputs.append(HangUp(reason, refusal))

    def _enter(self, state: State, detail: str = "") -> None:
        if state is not self.state:
            self.state = state
            self._emit(StateChanged(state, detail))

    def _take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs
