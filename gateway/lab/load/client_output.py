"""Judges what the user's client writes: each trade once, in order, and as it was published.

Its lines are compared with the published ones here, by the drill's rules. Loss, repeats and order
are then left to a `Stream`, which is given each line in its published form.
"""

import codecs
import re
from collections import deque
from datetime import date

from feedhandler.support.encoding import encoding_of
from gateway.lab.client_lines import is_faithful, is_trade
from gateway.lab.load.messages import SubscriberSpec
from gateway.lab.load.plan import TICKS_A_SECOND, ReadMode
from gateway.lab.load.stream import MOST_LINES_KEPT, Stream, Tape, quote
from protocol import feed
from protocol.feed.messages import MAX_SEQUENCE
from protocol.feed.reader import decode_numbered

CLIENT = SubscriberSpec(0, ReadMode.CLIENT, "", name="the client")

# The client may be ahead of our own subscriber, which learns what was published, and of `Go`.
# Its lines then wait, within these bounds.
_PATIENCE, _MOST_WAITING_BYTES = 5 * TICKS_A_SECOND, 16 * 2**20
_find_sequence = re.compile(rb"(?:^\s*|,)2=([0-9]{1,16})(?:,|\s*$)").search
_SIGNATURE_BYTES = 4  # the longest byte-order mark


class ClientOutput:
    """`tape` has the lines as they were published."""

    def __init__(self, tape: Tape) -> None:
        self.stream = Stream(CLIENT, tape)
        self._tape = tape
        self._day, self._first = date.max, MAX_SEQUENCE + 1  # nothing is owed yet
        self._decoder: codecs.IncrementalDecoder | None = None
        self._is_plain = False
        self._partial = b""
        self._waiting: deque[tuple[bytes, int]] = deque()  # whole lines, and when they came
        self._waiting_bytes = 0
        self._is_unchecked = False

    def owe_from(self, day: date, first: int) -> None:
        self._day, self._first = day, first
        self.stream.owe_from(first)

    def take(self, data: bytes, now: int) -> None:
        data = self._as_utf8(data)
        whole, ending, self._partial = (self._partial + data).rpartition(b"\n")
        if len(self._partial) > feed.MAX_FEED_LINE_BYTES:
            self._fault("unreadable", f"wrote a line without an end: {quote(self._partial)}")
            self._partial = b""
        if ending:
            self._waiting.append((whole + ending, now))
            self._waiting_bytes += len(whole) + 1
        self.check(now)

    def _as_utf8(self, data: bytes) -> bytes:
        """A byte-order mark, or UTF-16's zeros, can be told from the first few bytes."""
        if self._is_plain:
            return data
        if self._decoder is None:
            data, self._partial = self._partial + data, b""
            if len(data) < _SIGNATURE_BYTES:
                self._partial = data
                return b""
            if 0 not in data[:_SIGNATURE_BYTES]:
                self._is_plain = True
                return data.removeprefix(codecs.BOM_UTF8)
            self._decoder = codecs.getincrementaldecoder(encoding_of(data))("ignore")
        return self._decoder.decode(data).encode()

    def check(self, now: int) -> None:
        """Judge the lines that can be judged by now."""
        while self._waiting:
            data, came_at = self._waiting.popleft()
            may_wait = now < came_at + _PATIENCE and self._waiting_bytes < _MOST_WAITING_BYTES
            rest = data
            if self.stream.waits_for or not may_wait:
                rest = self._check_lines(data, came_at, may_wait=may_wait)
            self._waiting_bytes -= len(data) - len(rest)
            if rest:
                self._waiting.appendleft((rest, came_at))
                return

    def _check_lines(self, data: bytes, came_at: int, *, may_wait: bool) -> bytes:
        """Return the lines from the first that must wait."""
        first, count = self.stream.waits_for or self._first, data.count(b"\n")
        following = b"".join(self._published(first, first + count))
        if following == (data if data.endswith(b"\r\n") else data.replace(b"\n", b"\r\n")):
            self._pass_on(following, came_at)
            return b""
        lines, trades, rest = data.split(b"\n")[:-1], [], b""
        for index, line in enumerate(lines):
            if not is_trade(line):
                self._tape.stats.counts["client_other_lines"] += bool(line.strip())
                continue
            found = _find_sequence(line)
            sequence = int(found[1]) if found else -1
            published = b"".join(self._published(sequence, sequence + 1))
            if published and is_faithful(line, published):
                trades.append(published)
            elif self._is_earlier(line):
                self._tape.stats.counts["client_earlier_lines"] += 1
            elif published:
                copies = f"{quote(line)}, which was published as {quote(published)}"
                self._fault("differing", f"wrote line {sequence} as {copies}")
                trades.append(published)
            elif self._first <= sequence <= self._tape.forgotten:
                trades.append(self._unverified(sequence, line))
            elif may_wait and sequence > (self._tape.newest or 0):
                rest = b"\n".join([*lines[index:], b""])
                break
            else:
                self._fault("unexplained", f"wrote a line that was never published: {quote(line)}")
        self._pass_on(b"".join(trades), came_at)
        return rest

    def _unverified(self, sequence: int, line: bytes) -> bytes:
        """The tape has it no more, so it is a fault in any case: repeated, late or this."""
        if sequence >= (self.stream.waits_for or 0) and not self._is_unchecked:
            self._is_unchecked = True
            self._fault("unchecked", f"fell over {MOST_LINES_KEPT:,} lines behind the feed")
        return line.strip() + b"\r\n"

    def _published(self, first: int, stop: int) -> list[bytes]:
        """Return as many of those lines as are known."""
        if first < self._first:
            return []
        if synthetic := self._tape.synthetic:
            return synthetic.lines(first, min(stop, synthetic.total + 1))
        return list(filter(None, map(self._tape.lines.get, range(first, stop))))

    def _is_earlier(self, line: bytes) -> bool:
        trade = decode_numbered(line.strip())
        if not isinstance(trade, feed.Trade):
            return False
        return (trade.publish_date, trade.sequence) < (self._day, self._first)

    def _pass_on(self, lines: bytes, came_at: int) -> None:
        if lines:
            self._tape.stats.counts["client_lines"] += lines.count(b"\n")
            self.stream.take(lines, came_at)

    def finish(self, now: int, last: int | None) -> None:
        """No more will come. The feed is known to have run to `last`."""
        self.check(now + _PATIENCE)
        self.stream.finish(last)

    def _fault(self, kind: str, what: str) -> None:
        self._tape.stats.faults.add(kind, f"{CLIENT} {what}")
