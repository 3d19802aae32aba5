"""Names the state of a reader and of the whole stream, and reports each change once."""

from feedhandler.recovery.events import State, StateChanged
from feedhandler.recovery.reorder_buffer import Emit, ReorderBuffer


class Reader:
    """What the socket's reader and the poller have in common."""

    def __init__(self, buffer: ReorderBuffer, emit: Emit) -> None:
        self._buffer = buffer
        self._emit = emit
        self.state = State.DISCONNECTED

    def connecting(self) -> None:
        self._enter(State.CONNECTING)

    def _enter(self, state: State, detail: str = "") -> None:
        if state is not self.state:
            self.state = state
            self._emit(StateChanged(state, detail))


class Status:
    """The reader's own state shows through unless a file or a closed day says more.

    While `resting`, the slow logins that look for the next Open are not reported. Their failures
    are, as the detail of "day closed": the service may simply be shut for the night.
    """

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self.shown = self.of_reader = StateChanged(State.DISCONNECTED)
        self.resting = False
        self.unreachable = False  # the last attempt to reach the source came to nothing

    def show(self, state: State, detail: str = "") -> None:
        if state is not self.shown.state or detail != self.shown.detail:
            self.shown = StateChanged(state, detail)
            self._emit(self.shown)

    def reader_changed(self, change: StateChanged) -> None:
        lost = change.state is State.DISCONNECTED
        if change.state is not State.CONNECTING:
            self.unreachable = lost and self.of_reader.state is State.CONNECTING
        self.of_reader = change
        if self.resting and lost:
            self.show(State.DAY_CLOSED, change.detail)
        elif not self.resting and change.state is not State.LIVE:
            # Whether it is live is known only once the stream has caught up.
            self.show(change.state, change.detail)

    def reader_delivers(self) -> None:
        self.resting = False
        self.show(self.of_reader.state, self.of_reader.detail)
