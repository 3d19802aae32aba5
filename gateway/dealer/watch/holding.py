"""Which rows go to the spool, which are set aside, and which are released by a mended row.

What is set aside stands in a queue. A row waits while an earlier one of its trade is there: sent
first, it could be refused, or undone when the earlier one is mended.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

from msgspec import Struct, structs

from gateway.dealer.entries import digest
from gateway.dealer.machine.history import Effect
from gateway.dealer.watch.ledger import Keys
from gateway.dealer.watch.rows import Subject, Verdict
from gateway.reporting.reports import Report
from gateway.reporting.trace_reports import AnyReport, TraceReport


class Item(Struct, frozen=True):
    """A row or a whole file that is set aside. The ledger holds it as JSON."""

    ticket: str  # ends its reason, so that it is known when it is put back
    source: str
    number: int  # 0 for a whole file
    content: bytes
    subject: Subject
    reason: str
    file: str = ""  # in which it waits, if that could be written
    held: Report | None = None  # its report, if it is only waiting for an earlier row
    held_for_trace: TraceReport | None = None
    apart: frozenset[str | None] = frozenset()  # other dealers that have used its reference

    @property
    def report(self) -> AnyReport | None:
        return self.held or self.held_for_trace


@dataclass
class Reading:
    """One reading of one file."""

    source: str
    verdicts: Sequence[Verdict]
    known: Keys
    contents: Container[bytes]  # of every row that the file now has
    spooled: Container[Verdict]  # those whose reports the spool had already
    was_set_aside: Callable[[bytes], bool]  # given a bad row's content


@dataclass
class Plan:
    """Nothing has changed until its reports are spooled and its `changes` are saved."""

    reports: list[tuple[AnyReport, Subject, Verdict | None]] = field(default_factory=list)
    keys: Keys = field(default_factory=dict)
    changes: dict[int, Item | None] = field(default_factory=dict)  # by position in the queue
    set_aside: dict[int, Verdict] = field(default_factory=dict)


def make_plan(queue: dict[int, Item], reading: Reading, refused: dict[Verdict, str]) -> Plan:
    """`refused` has the rows that the spool would not take, with its reasons."""
    return _Planner(queue, reading, refused).run()


class _Planner:
    def __init__(self, queue: dict[int, Item], reading: Reading, refused: dict[Verdict, str]):
        self._reading, self._refused = reading, refused
        self._plan, self._queue = Plan(), dict(queue)
        self._end = max(queue, default=0)
        self._by_name: defaultdict[str, set[int]] = defaultdict(set)
        for position, item in queue.items():
            self._index(position, item)
        tickets = {item.ticket: position for position, item in queue.items()}
        self._replaced: dict[Verdict, int] = {}
        self._claimed: set[int] = set()
        self._mended: set[str] = set()  # the names of those rows
        for verdict in reading.verdicts if queue else ():
            if verdict.key not in reading.known:
                found = tickets.get(verdict.ticket or "") or self._earlier_form(verdict)
                if found and found not in self._claimed:
                    self._replaced[verdict] = found
                    self._claimed.add(found)
                    self._mended |= verdict.subject.names
        # A file that has been put back has the last word on its rows, even on one deleted from it.
        self._put_back = {queue[at].file for one, at in self._replaced.items() if one.ticket}

    def _index(self, position: int, item: Item) -> None:
        for name in (*item.subject.names, *item.subject.holds, item.subject.when):
            self._by_name[name].add(position)

    def _related(self, subject: Subject) -> Iterator[tuple[int, Item]]:
        names = filter(None, (*subject.names, subject.when))
        for position in sorted({at for name in names for at in self._by_name.get(name, ())}):
            if item := self._queue.get(position):
                yield position, item

    def _earlier_form(self, verdict: Verdict) -> int | None:
        """Find what a row mends, though it does not have the ticket."""
        new, reading = verdict.subject, self._reading
        for position, item in self._related(new):
            old = item.subject
            if position in self._claimed or old.action not in ("", new.action):
                continue
            is_named = bool(new.names) and new.names == old.names
            is_same = (
                item.report and verdict.report and item.report.payload == verdict.report.payload
            )
            if is_same and new.names & self._mended:
                return position  # a held row, exported again below the mended one
            if item.source == reading.source and item.content not in reading.contents:
                if is_named or (item.number, old.when) == (verdict.number, new.when):
                    return position  # it has been edited where it was
            elif is_named and verdict.report and verdict not in reading.spooled:
                is_new = new.action == Effect.BEGINS and old.dealer in (None, new.dealer)
                is_same_message = verdict.message and old.when == new.when
                is_put_back = PurePath(item.file).name == PurePath(reading.source).name
                if is_put_back or is_same_message or (is_new and not item.report):
                    return position
        return None

    def _ahead_of(self, subject: Subject, position: int) -> Item | None:
        """Two dealers may use one X-REF, if each enters its own trade."""
        for at, item in self._related(subject):
            if at >= position or item.subject.holds.isdisjoint((*subject.names, subject.when)):
                continue
            is_other = subject.dealer and item.subject.dealer not in (None, subject.dealer)
            if is_other and subject.action == Effect.BEGINS and len(subject.names) == 1:
                self._put(at, structs.replace(item, apart=item.apart | {subject.dealer}))
            elif subject.dealer not in item.apart:
                return item
        return None

    def _put(self, position: int, item: Item | None) -> None:
        self._plan.changes[position] = item
        if item is None:
            del self._queue[position]
        else:
            self._queue[position] = item
            self._index(position, item)

    def run(self) -> Plan:
        for verdict in self._reading.verdicts:
            is_spooled = self._reading.known.get(verdict.key)
            if is_spooled is None:
                self._plan.keys[verdict.key] = self._take(verdict)
            elif is_spooled and verdict.report:  # by which the spool places the rows below it
                self._plan.reports.append((verdict.report, verdict.subject, None))
        return self._plan

    def _take(self, verdict: Verdict) -> bool:
        replaced = self._replaced.get(verdict)
        position = replaced or self._end + 1
        subject, report = verdict.subject, verdict.report
        is_spooled = verdict in self._reading.spooled
        if reason := self._refused.get(verdict) or verdict.reason:
            # A cumulative export goes on repeating a bad row after it has been mended.
            if replaced or report or not self._reading.was_set_aside(verdict.content):
                self._set_aside(position, verdict, reason, None, is_spooled)
            return False
        assert report
        if not is_spooled and (ahead := self._ahead_of(subject, position)):
            reason = f"{report.place}: waits for an earlier row of its trade [{ahead.ticket}]."
            self._set_aside(position, verdict, reason, report, False)
            return False
        self._plan.reports.append((report, subject, verdict))
        if replaced:
            self._release(replaced)
        return True

    def _set_aside(
        self, position: int, verdict: Verdict, reason: str, held: AnyReport | None, is_spooled: bool
    ) -> None:
        source, subject = self._reading.source, verdict.subject
        if is_spooled:  # so it may be no more than an old row
            subject = structs.replace(subject, holds=frozenset(), action=Effect.CHANGES, due=None)
        ticket = digest(b"%b%d%b" % (source.encode(), verdict.number, verdict.key)).hex()[:10]
        item = Item(ticket, source, verdict.number, verdict.content, subject, reason)
        if held:
            name = "held" if isinstance(held, Report) else "held_for_trace"
            item = structs.replace(item, **{name: held})
        self._put(position, item)
        self._plan.set_aside[position] = verdict
        self._end = max(self._end, position)

    def _release(self, mended: int) -> None:
        """Take a row out of the queue, and then those that it alone was holding."""
        gone = [self._queue[mended]]
        self._put(mended, None)
        while gone:
            behind = structs.replace(old := gone.pop().subject, names=old.names | old.holds)
            for position, item in self._related(behind):
                if position in self._claimed or item.file in self._put_back or not item.report:
                    continue
                if not self._ahead_of(item.subject, position):
                    self._plan.reports.append((item.report, item.subject, None))
                    self._plan.set_aside.pop(position, None)
                    self._put(position, None)
                    gone.append(item)
