"""The subscriber's side of the conversation: lines and time in, events and requests out.

The obvious client asks for a snapshot when a number is skipped. That loses trades, because the
worst losses skip nothing: heartbeats carry no number, so a tail lost with the link never shows,
and a new day or another data centre may happen to go on from the number that we expect.

So each session first checks its source. It asks for the last trade delivered, or for trade 1 if
that is refused, and live messages wait for the answer. It then asks for what follows until
there is no more. One request is outstanding at a time, and each is worked out afresh from the
buffer, so an answer that is short, cut off or refused needs no repair of its own.
"""

from collections import deque
from datetime import date

from feedhandler.recovery.day_tracker import DayTracker
from feedhandler.recovery.events import Received, State, Undecodable
from feedhandler.recovery.options import Options
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer
from feedhandler.recovery.requests import GetNext, HangUp
from feedhandler.recovery.session import (
    MAX_SNAPSHOT_MESSAGES,
    Phase,
    Probe,
    Session,
    Snapshot,
    Stall,
)
from feedhandler.recovery.status import Reader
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
from protocol.feed.web import Page

FILL_ATTEMPTS = 3  # `retry_seconds` apart, before a gap is given up
MAX_SUSPECTS = 1000  # damaged lines awaiting their second fetch; others are asked for later

Output = SnapshotRequest | HangUp


class SocketReader(Reader):
    """Call `connecting`, `connected`, then `receive` and `tick`, then `disconnected`, and repeat.

    Each call returns what to send, in order. `now` is in seconds on any clock that only moves
    forward; a transport should stop it while it is not reading, so that its own slowness is
    never taken for the server's silence.
    """

    def __init__(
        self, buffer: ReorderBuffer, emit: Emit, options: Options, *, seeking: bool
    ) -> None:
        super().__init__(buffer, emit)
        self._options = options
        self._outputs: list[Output] = []
        self._tracker = DayTracker(buffer, emit, seeking=seeking)
        self._session: Session | None = None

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
        return self._session is not None and self._session.phase is not Phase.LOGGING_IN

    @property
    def deadline(self) -> float:
        """When `tick` is next due."""
        if (session := self._session) is None:
            return float("inf")
        other = session.stall.retry_at if session.stall else None
        if session.snapshot:
            other = session.snapshot.deadline
        return session.silent_at if other is None else min(session.silent_at, other)

    def query(self) -> GetNext | None:
        """What only the web API can tell: whether Close went out unseen."""
        return self._tracker.close_query(self._session) if self._session and self.settled else None

    def answer(self, page: Page, now: float) -> list[Output]:
        if session := self._session:
            self._tracker.close_answer(session, page)
            self._advance(session, now)
        return self._take()

    def connected(self, now: float) -> None:
        """The login request is on its way. Silence counts from here, not from a first message."""
        parked: deque[Received] = deque(maxlen=self._options.reorder_messages)
        self._session = Session(now + self._options.silence_seconds, parked)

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
        if self.logged_in:
            session.silent_at = now + self._options.silence_seconds
            self._advance(session, now)
        return self._take()

    def tick(self, now: float) -> list[Output]:
        if (session := self._session) is None:
            return []
        limit = f"{self._options.silence_seconds:g} s"
        if now >= session.silent_at:
            what = "nothing came" if self.logged_in else "the login had no answer"
            self._hang_up(f"{what} for {limit}")
        elif session.snapshot and now >= session.snapshot.deadline:
            self._hang_up(f"a snapshot request had no answer for {limit}")
        elif self.logged_in:
            self._advance(session, now)
        return self._take()

    def _message(self, session: Session, message: ServerMessage, line: bytes, now: float) -> None:
        snapshot = session.snapshot
        match message:
            case ErrorMessage(kind=ErrorKind.INVALID_SEQUENCE) if snapshot:
                self._answered(session, snapshot, now, refused=True)
            case ErrorMessage():
                self._hang_up(f"the server said {message.text!r}", message.kind)
            case LoginAccepted() if session.phase is Phase.LOGGING_IN:
                self._tracker.check(session)
            case _ if session.phase is Phase.LOGGING_IN:
                pass  # whatever we miss here, the catch-up fetches
            case Trade() if snapshot and snapshot.includes(message):
                self._count_line(snapshot, message.sequence, now)
                if isinstance(snapshot, Probe):
                    snapshot.sample = message, line
                else:
                    self._tracker.fetched(session, message, line)
            case Trade() | Open() | Close():
                self._tracker.live(session, Received(message, line))
            case Heartbeat():
                self._tracker.heartbeat(session, message.timestamp)
            case SnapshotBegin() if snapshot:
                snapshot.begun = True
            case SnapshotEnd() if snapshot and snapshot.begun:
                # Its tags 601 and 602 are open to more than one reading, so we use neither.
                self._answered(session, snapshot, now, refused=False)
            case SnapshotEnd() if snapshot:
                self._hang_up("a snapshot ended that had not begun")

    def _count_line(self, snapshot: Snapshot, sequence: int, now: float) -> None:
        if sequence >= snapshot.expected:
            snapshot.expected = sequence + 1
            snapshot.deadline = now + self._options.silence_seconds

    def _damaged(self, session: Session, bad: Undecodable, claimed: int | None, now: float) -> None:
        snapshot = session.snapshot
        if session.phase is Phase.LOGGING_IN:
            self._hang_up("the answer to the login is not an RTRS message")
        elif snapshot and snapshot.begun and snapshot.expected <= snapshot.end:
            in_range = claimed is not None and snapshot.expected <= claimed <= snapshot.end
            sequence = claimed if claimed is not None and in_range else snapshot.expected
            self._count_line(snapshot, sequence, now)
            if len(snapshot.damaged) < MAX_SUSPECTS:
                snapshot.damaged[sequence] = bad
        else:
            # The number that it claims may be the damaged part, so we ask for whatever is new.
            self._tracker.doubt(session)
            if claimed is None or len(session.suspects) >= MAX_SUSPECTS:
                self._emit(bad)
            elif claimed >= self._buffer.next:
                session.suspects[claimed] = bad

    def _answered(self, session: Session, snapshot: Snapshot, now: float, *, refused: bool) -> None:
        buffer = self._buffer
        session.snapshot = None
        if isinstance(snapshot, Probe):
            self._tracker.probe_answered(session, snapshot)
            return
        session.ask_for_one = refused and snapshot.end > snapshot.start
        self._weigh_damage(session, snapshot)
        if session.ask_for_one:
            # The specification does not say that a range past the last trade is clamped.
            session.span = (snapshot.end - snapshot.start + 1) // 2
        elif buffer.next != snapshot.start or buffer.next in snapshot.damaged or session.checking:
            pass
        elif buffer.hole_end is not None:
            self._fill_failed(session, now)
        else:
            session.tail_known = True

    def _weigh_damage(self, session: Session, snapshot: Snapshot) -> None:
        """A line that is damaged a second time uses up its number."""
        buffer = self._buffer
        for sequence, bad in snapshot.damaged.items():
            if session.suspects.pop(sequence, None):
                buffer.use_up(sequence, bad)
            elif len(session.suspects) < MAX_SUSPECTS or sequence == buffer.next:
                session.suspects[sequence] = bad
        session.suspects = {n: bad for n, bad in session.suspects.items() if n >= buffer.next}

    def _fill_failed(self, session: Session, now: float) -> None:
        buffer = self._buffer
        stall = session.stall
        if stall is None or stall.sequence != buffer.next:
            stall = session.stall = Stall(buffer.next)
        # A source that is merely behind the one that showed us the gap is waited for.
        stall.failures += buffer.source_has_next
        if stall.failures >= FILL_ATTEMPTS:
            buffer.give_up_hole()
        else:
            stall.retry_at = now + self._options.retry_seconds

    def _advance(self, session: Session, now: float) -> None:
        """Name the state, and make the next request if one is needed."""
        if session.snapshot:
            return
        buffer = self._buffer
        hole_end, checking, stall = buffer.hole_end, session.checking, session.stall
        if (
            stall
            and stall.retry_at is not None
            and (now >= stall.retry_at or buffer.next != stall.sequence or checking)
        ):
            stall.retry_at = None
        if not checking and hole_end is None and session.tail_known:
            self._settle(session)
            return
        if session.phase is not Phase.FOLLOWING:
            self._enter(State.CATCHING_UP)
        elif self.state is not State.FILLING_GAP:
            reach = f"to {hole_end}" if hole_end else "onwards"
            self._enter(State.FILLING_GAP, f"{buffer.next} {reach}")
        if checking:
            sequence = self._sample_for(session)
            self._request(session, Probe, sequence, sequence, now)
        elif stall is None or stall.retry_at is None:
            # Close has no date, so even after one we look for a trade beyond it.
            end = buffer.next + (0 if session.ask_for_one or buffer.ended else session.span - 1)
            if hole_end is not None and (session.tail_known or buffer.held_messages):
                end = min(end, hole_end)
            self._request(session, Snapshot, buffer.next, end, now)

    def _sample_for(self, session: Session) -> int:
        if session.phase is Phase.SEEKING:
            return session.search.guess() or 1
        return (self._buffer.anchor if session.phase is Phase.ANCHORING else None) or 1

    def _settle(self, session: Session) -> None:
        session.phase = Phase.FOLLOWING
        session.ask_for_one, session.span = False, MAX_SNAPSHOT_MESSAGES
        if session.suspects:
            # These claimed numbers that the source does not have, so they were not trades.
            for sequence, bad in session.suspects.items():
                if sequence >= self._buffer.next:
                    self._emit(bad)
            session.suspects.clear()
        self._enter(State.LIVE)

    def _request(
        self, session: Session, kind: type[Snapshot], start: int, end: int, now: float
    ) -> None:
        start, end = min(start, MAX_SEQUENCE), min(end, MAX_SEQUENCE)
        session.snapshot = kind(start, end, now + self._options.silence_seconds, expected=start)
        self._outputs.append(SnapshotRequest(start, end))

    def _hang_up(self, reason: str, refusal: ErrorKind | None = None) -> None:
        self._session = None
        self._outputs.append(HangUp(reason, refusal))

    def _take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs
