"""Which reports may leave now, and when their answers are final. Events and time go in.

Only one report of a trade is outstanding at once. Otherwise, after a crash, a resent Instruct could
land behind its own Cancel and revive the trade.

A gateway knows a resend, so whatever it leaves unanswered is sent again. NSCC does not. On such a
link, only a report whose put the broker never answered goes again, and then only if a second copy
would be refused. Any other waits for its answer, or for a person.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Hashable, Iterable
from heapq import heappop, heappush
from itertools import chain
from math import inf
from typing import Generic, NamedTuple, Protocol, TypeVar

from gateway.dealer.machine.states import Event, State, after

RESEND_SECONDS = 20
LISTEN_SECONDS = 2  # for an answer that shows whether a put cut short had arrived


class Names(NamedTuple):
    holds: Collection[Hashable]  # until it is answered
    needs: Collection[Hashable]  # no earlier report may hold one of these when it leaves


class Item(Protocol):
    """What the outbox knows of a report. It changes only the state."""

    id: int  # in the order of spooling
    state: State
    is_forwarded: bool

    def names(self) -> Names: ...

    def error_may_follow(self) -> bool: ...

    def could_be_doubled(self) -> bool: ...

    def is_numbered_as_it_leaves(self) -> bool: ...


T = TypeVar("T", bound=Item)


class Outbox(Generic[T]):
    """The actions are `take_due`, what to send, and `take_changed`, what to save before that."""

    def __init__(
        self,
        items: Iterable[T],
        quiet_seconds: float,
        window: int,
        *,
        in_order: bool = False,
        knows_resends: bool = True,
    ) -> None:
        """With `in_order`, nothing overtakes a report that waits for its trade's previous one.

        But one lost answer must not make every other trade late. So after a while the next report
        leaves without it or, if that needs the answer and has no number yet, is overtaken.
        """
        self._quiet_seconds, self._window, self._in_order = quiet_seconds, window, in_order
        self._knows_resends = knows_resends
        self._listens_until, self._is_listening = 0.0, False
        self._is_refused = False  # by the broker, on this connection
        self._only_puts: set[int] = set()  # in flight, and never sent before
        self.resend_seconds: float = RESEND_SECONDS
        self._items: dict[int, T] = {}
        self.highest = -1  # of any id that it has had
        self.unanswered: dict[int, T] = {}
        self._answered_at: dict[int, float] = {}
        self._unseen: deque[int] = deque()  # whose names have not been looked at
        self._names: dict[int, Names] = {}
        self._holders: dict[Hashable, OrderedDict[int, None]] = {}
        self._behind: dict[int, list[int]] = {}  # those that wait for each report
        self._free: list[int] = []  # a heap
        self._stalled: int | None = None  # while any wait for this one, others may overtake them
        self._sent_at: OrderedDict[int, float] = OrderedDict()
        self._in_flight: set[int] = set()
        self._left: set[int] = set()  # sent in this run, so the gateway still knows a resend
        self._to_ask_again: set[int] = set()
        self._changed: dict[int, T] = {}
        self.add(items, 0.0)

    @property
    def unseen(self) -> int:
        return len(self._unseen)

    @property
    def finished(self) -> bool:
        return not self.unanswered and not self._answered_at

    @property
    def awaits_quiet(self) -> bool:
        return not (self._to_ask_again | self._in_flight).issuperset(self._answered_at)

    @property
    def awaits_broker(self) -> bool:
        """Tell whether to hang up now would leave a report in doubt. The link bounds this wait."""
        is_busy = bool(self._in_flight) or self._is_refused or self._is_listening
        return is_busy and not self._knows_resends

    # Events

    def add(self, items: Iterable[T], now: float) -> None:
        added = {one.id: one for one in items}
        if added and min(added) <= self.highest:  # it was reopened, and takes its old place
            waiting = {*self._free, *chain.from_iterable(self._behind.values())}
            self._free, self._behind = [], {}
            for number in waiting:
                self._let_pass(number)
            self._unseen += waiting
        self._items |= added
        self.highest = max(self.highest, max(added, default=-1))
        for item in added.values():
            if item.state is State.ANSWERED:
                self._answered_at[item.id] = now
            elif not item.state.is_finished:
                self.unanswered[item.id] = item
        unseen = [*(one for one in self._unseen if one not in added), *added]
        self._unseen = deque(sorted(one for one in unseen if one in self.unanswered))

    def forget(self, number: int) -> None:
        """Let go of a report that is finished, or that another command has changed."""
        self._release(number)
        del self._items[number]
        self._answered_at.pop(number, None)
        for numbers in (self._in_flight, self._left, self._to_ask_again, self._only_puts):
            numbers.discard(number)

    def connected(self, now: float) -> None:
        """Start afresh: silence counts only while we are listening.

        Another subscriber may have taken the error behind an accept. A resend brings it back.
        """
        if self._knows_resends:
            self._to_ask_again = self._left.intersection(self._answered_at)
        self._listens_until, self._is_refused = now + LISTEN_SECONDS, False
        self._only_puts.clear()
        while self._sent_at:
            heappush(self._free, self._sent_at.popitem()[0])
        self._in_flight.clear()
        self._answered_at = dict.fromkeys(self._answered_at, now)

    def recheck_earlier_accepts(self, is_remembered: Callable[[T], bool]) -> None:
        """Ask again about what an earlier run sent: a broker may have lost the error behind it."""
        for number in self._answered_at.keys() - self._left - self._to_ask_again:
            if self._items[number].error_may_follow() and is_remembered(self._items[number]):
                self._to_ask_again.add(number)

    def acknowledged(self, number: int, now: float) -> None:
        self._in_flight.discard(number)
        self._only_puts.discard(number)
        if number in self._to_ask_again:
            self._to_ask_again.remove(number)
            self._answered_at[number] = now
        self._move(self._items[number], Event.ACKNOWLEDGE)

    def not_taken(self, number: int) -> None:
        """Nothing more leaves until the next connection, or it would overtake this one."""
        self._is_refused = True
        self._in_flight.discard(number)
        if number in self._only_puts and number in self.unanswered:
            self._move(self._items[number], Event.TAKE_BACK)

    def answered(self, number: int, now: float) -> None:
        self._move(item := self._items[number], Event.ANSWER)
        self._release(number)
        if item.state is State.ANSWERED:
            self._answered_at[number] = now

    def tick(self, now: float) -> None:
        """RTRS is silent about a clean report that RTTM accepts, so only time makes that final."""
        for number, answered_at in list(self._answered_at.items()):
            if number in self._to_ask_again:
                continue
            # Through a broker, silence may be a dead gateway. Its receipt comes behind any error.
            is_quiet = number not in self._in_flight and now - answered_at >= self._quiet_seconds
            if is_quiet or not self._items[number].error_may_follow():
                self._move(self._items[number], Event.SETTLE)
                self._left.discard(number)
                del self._answered_at[number]

    # Actions

    def take_due(self, now: float, may_leave: Callable[[T], bool] = lambda _: True) -> list[T]:
        """Return what is to be sent now, for the first time or again. The rest is withheld."""
        if self._in_order and self._stalled not in self._behind:
            self._stalled = next((one for one in self._behind if self._is_stalled(one, now)), None)
        patience = self.resend_seconds if self._knows_resends else RESEND_SECONDS
        while self._sent_at and now - next(iter(self._sent_at.values())) >= patience:
            heappush(self._free, self._sent_at.popitem(last=False)[0])
        again = sorted(self._to_ask_again - self._in_flight, reverse=True)
        due, unacknowledged, self._is_listening = [], [], False
        while len(self._in_flight) < self._window and not self._is_refused:
            if (number := again.pop() if again else self._next_free()) is None:
                break
            item = self._items[number]
            is_in_doubt = not self._knows_resends and item.state is State.SENT
            if number in self._in_flight:
                unacknowledged.append(number)
            elif not self._knows_resends and item.state is State.ACKNOWLEDGED:
                # Or else the next may need what its answer says.
                if item.is_forwarded or not item.could_be_doubled():
                    self._let_pass(number)
            elif is_in_doubt and now < self._listens_until:
                heappush(self._free, number)
                self._is_listening = True
                break
            elif not (is_in_doubt and item.could_be_doubled()) and may_leave(item):
                if item.state is State.QUEUED:
                    self._only_puts.add(number)
                self._move(item, Event.SEND)
                if number in self.unanswered:
                    self._sent_at[number] = now
                self._in_flight.add(number)
                self._left.add(number)
                due.append(item)
            else:
                self._move(item, Event.WITHHOLD)
                self._release(number)
        for number in unacknowledged:
            heappush(self._free, number)
        return due

    def take_changed(self) -> list[T]:
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def _move(self, item: T, event: Event) -> None:
        if (state := after(item.state, event)) is not item.state:
            item.state, self._changed[item.id] = state, item

    def _is_stalled(self, number: int, now: float) -> bool:
        item, waited = self._items[number], now - self._sent_at.get(number, -inf)
        is_unanswered = item.state is State.ACKNOWLEDGED and waited >= RESEND_SECONDS
        return is_unanswered and item.is_numbered_as_it_leaves()

    def _next_free(self) -> int | None:
        keeps_order = self._in_order and self._stalled not in self._behind
        while self._free or (self._unseen and not (keeps_order and self._behind)):
            if self._free:
                if (number := heappop(self._free)) in self.unanswered:
                    return number
            elif (number := self._unseen.popleft()) in self.unanswered:
                names = self._names[number] = self._items[number].names()
                # Behind the latest, so that a long history wakes one report at a time.
                ahead = [next(reversed(held)) for held in self._held(names)]
                for name in names.holds:
                    self._holders.setdefault(name, OrderedDict())[number] = None
                self._queue(number, ahead)
        return None

    def _held(self, names: Names) -> list[OrderedDict[int, None]]:
        return [self._holders[name] for name in names.needs if name in self._holders]

    def _queue(self, number: int, ahead: list[int]) -> None:
        if ahead:
            self._behind.setdefault(max(ahead), []).append(number)
        else:
            heappush(self._free, number)

    def _release(self, number: int) -> None:
        self.unanswered.pop(number, None)
        self._sent_at.pop(number, None)
        self._let_pass(number)

    def _let_pass(self, number: int) -> None:
        """Free the reports that wait for this one, which will not be sent again."""
        for name in self._names.pop(number, Names((), ())).holds:
            del self._holders[name][number]
            if not self._holders[name]:
                del self._holders[name]
        for waiting in self._behind.pop(number, ()):
            if waiting in self.unanswered:
                oldest = (next(iter(held)) for held in self._held(self._names[waiting]))
                self._queue(waiting, [one for one in oldest if one < waiting])
