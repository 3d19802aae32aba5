"""Checks a subscriber's stream for loss, repeats, order and differing bytes.

A hundred subscribers get the same lines, and to decode each copy would cost more than the gateway
spends on sending it. So the first copy is decoded and kept on a tape. For the rest, a comparison
of bytes shows a whole chunk to be just the lines that come next. Any other chunk is taken apart.
With --feed-only every line is known beforehand, so even the first copy is only compared.
"""

from itertools import repeat

from gateway.lab.load.messages import SubscriberSpec, WorkerStats
from gateway.lab.load.synthetic_feed import SyntheticFeed
from protocol import feed

# A position is a sequence number, above a count of the days that have opened during the run.
DAY = 2**54
MOST_LINES_KEPT = 200_000
_MOST_OPEN_GAPS = 100


def quote(line: bytes) -> str:
    return repr(line.rstrip(b"\r\n")[:400])[1:]


class Tape:
    """The lines that some subscriber of a process has had, and that another may yet get."""

    def __init__(self, synthetic: SyntheticFeed | None = None) -> None:
        self.synthetic = synthetic
        self.stats = WorkerStats()
        self.lines: dict[int, bytes] = {}
        self.newest: int | None = None
        self.newest_at = 0
        self.forgotten = -1

    def add(self, position: int, line: bytes, now: int) -> None:
        self.lines[position] = line
        self.stats.lines.append((position, line, now))
        self.reached(position, now)

    def reached(self, position: int, now: int) -> None:
        if self.newest is None or position > self.newest:
            self.newest, self.newest_at = position, now

    def forget_before(self, position: int) -> None:
        spare = len(self.lines) - MOST_LINES_KEPT
        old: list[int] = []
        for kept in self.lines:
            if kept >= position and len(old) >= spare:
                break
            old.append(kept)
        for kept in old:
            del self.lines[kept]
        self.forgotten = max([self.forgotten, *old])


class Stream:
    def __init__(self, spec: SubscriberSpec, tape: Tape) -> None:
        self.spec = spec
        self.next: int | None = None
        self.day_is_closed = False
        self.in_snapshot = False
        self.snapshot_reached: int | None = None
        self._tape = tape
        self._day = 0
        self._owed_from: int | None = None
        self._partial = b""
        self._gaps: list[range] = []
        self._is_unchecked = False

    def owe_from(self, position: int) -> None:
        self._owed_from = position
        if self.next is None:
            self._day = position - position % DAY

    @property
    def waits_for(self) -> int | None:
        return self._owed_from if self.next is None else self.next

    def take(self, data: bytes, now: int) -> list[feed.ServerMessage]:
        """Check the next bytes, and return the messages among them that have no number."""
        if self._take_synthetic(data, now):
            return []
        if self._partial or data[-1:] != b"\n":
            whole, ending, self._partial = (self._partial + data).rpartition(b"\n")
            data = whole + ending
            if len(self._partial) > feed.MAX_FEED_LINE_BYTES:
                self._fault("unreadable", f"was sent a line without an end: {quote(self._partial)}")
                self._partial = b""
        first, count = self.next, data.count(b"\n")
        if count and first is not None and not self.in_snapshot and data[:4] == b"1=T,":
            known = map(self._tape.lines.get, range(first, first + count), repeat(b""))
            # Open and Close change the state, so they go the long way.
            if data == b"".join(known) and data.count(b"\n1=T,") == count - 1:
                self.next = first + count
                self._arrived(first, count, now)
                return []
        messages = (self._take_line(line.rstrip(b"\r"), now) for line in data.split(b"\n"))
        return [message for message in messages if message is not None]

    def _take_synthetic(self, data: bytes, now: int) -> bool:
        synthetic, first = self._tape.synthetic, self.waits_for
        if not (synthetic and first) or self.in_snapshot:
            return False
        if not (found := synthetic.match(first, self._partial, data)):
            return False
        count, self._partial = found
        if count:
            self.next = first + count
            self._tape.reached(self.next - 1, now)
            self._arrived(first, count, now)
        return True

    def _arrived(self, first: int, count: int, now: int) -> None:
        self._tape.stats.arrivals.setdefault(self.spec.read_mode, []).extend((first, count, now))

    def _take_line(self, line: bytes, now: int) -> feed.ServerMessage | None:
        if not line:
            return None
        try:
            message = feed.decode(line)
        except feed.FeedError:
            after = "" if self.next is None else f" after line {(self.next - 1) % DAY}"
            self._fault("unreadable", f"was sent a line{after} that cannot be read: {quote(line)}")
            return None
        if not isinstance(message, feed.Trade | feed.Open | feed.Close):
            if isinstance(message, feed.SnapshotBegin | feed.SnapshotEnd):
                self.in_snapshot = isinstance(message, feed.SnapshotBegin)
            return message
        if self.in_snapshot:
            self.snapshot_reached = self._day + message.sequence
            return None
        if self._begins_a_day(message):
            if self.next is not None and not self.day_is_closed:
                self._fault("lost", f"got an Open, but no Close after line {(self.next - 1) % DAY}")
            self._day += DAY
            self.next, self.day_is_closed = self._day, False
        self.day_is_closed |= isinstance(message, feed.Close)
        self._check_position(self._day + message.sequence, line + b"\r\n", now)
        return None

    def _begins_a_day(self, message: feed.Trade | feed.Open | feed.Close) -> bool:
        if isinstance(message, feed.Open):
            return self.waits_for not in (self._day, self._day + 1)  # or else it is this day's
        # After Close, a lower number means that the Open was lost.
        return self.day_is_closed and self._day + message.sequence < (self.next or 0) - 1

    def _check_position(self, position: int, line: bytes, now: int) -> None:
        if self._tape.synthetic and position > self._tape.synthetic.total:
            self._fault("unexplained", f"got a line that was never published: {quote(line)}")
            return
        awaited = self.waits_for
        if awaited is not None and position > awaited:
            self._gaps.append(range(awaited, position))
            self._tape.stats.counts["gaps"] += 1
        if self.next is None or position >= self.next:
            self.next = position + 1
        elif gap := next((gap for gap in self._gaps if position in gap), None):
            self._gaps.remove(gap)
            self._gaps += filter(None, (range(gap.start, position), range(position + 1, gap.stop)))
            late = f"got line {position % DAY} after line {(self.next - 1) % DAY}"
            self._fault("out of order", late)
        else:
            self._fault("repeated", f"got line {position % DAY} again")
            return
        while len(self._gaps) > _MOST_OPEN_GAPS:
            self._lost(self._gaps.pop(0))
        self._compare(position, line, now)
        self._arrived(position, 1, now)

    def _compare(self, position: int, line: bytes, now: int) -> None:
        if (synthetic := self._tape.synthetic) and position:  # 0 is the site's own Open
            self._tape.reached(position, now)
            if line != (published := synthetic.lines(position, position + 1)[0]):
                copies = f"{quote(line)}, where {quote(published)} was published"
                self._fault("differing", f"got line {position} as {copies}")
            return
        known = self._tape.lines.get(position)
        if known is None:
            if len(self._tape.lines) < MOST_LINES_KEPT or position > self._tape.forgotten:
                self._tape.add(position, line, now)
            elif not self._is_unchecked:
                self._is_unchecked = True
                self._fault("unchecked", f"fell over {MOST_LINES_KEPT:,} lines behind the others")
        elif known != line:
            copies = f"{quote(line)}, where another got {quote(known)}"
            self._fault("differing", f"got line {position % DAY} as {copies}")

    def finish(self, last_position: int | None) -> None:
        """No more will come. The feed is known to have run to `last_position`."""
        while self._gaps:
            self._lost(self._gaps.pop(0))
        awaited = self.waits_for
        if awaited is not None and last_position is not None and awaited <= last_position:
            awaited = max(awaited, last_position - last_position % DAY)
            self._lost(range(awaited, last_position + 1), ", at the end of the run")

    def _lost(self, gap: range, where: str = "") -> None:
        first, last = gap[0] % DAY, gap[-1] % DAY
        lines = f"line {first}" if len(gap) == 1 else f"lines {first} to {last}"
        self._fault("lost", f"never got {lines}{where}", len(gap))

    def _fault(self, kind: str, what: str, count: int = 1) -> None:
        self._tape.stats.faults.add(kind, f"{self.spec} {what}", count)
