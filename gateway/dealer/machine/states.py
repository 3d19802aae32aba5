"""How far a spooled report has got, and what moves it on."""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    """Spools hold these values."""

    QUEUED = "queued"  # it has certainly not left
    SENT = "sent"  # it may have left
    ACKNOWLEDGED = "acknowledged"  # the gateway, or an AMQP broker, has it on disk
    ANSWERED = "answered"  # but an error may still follow
    FINAL = "final"
    WITHHELD = "withheld"  # its turn came, and it must not leave
    IN_DOUBT = "in doubt"  # it has no answer, and sending it again could double it

    @property
    def has_left(self) -> bool:
        return self not in (State.QUEUED, State.WITHHELD)

    @property
    def is_finished(self) -> bool:
        return self in (State.FINAL, State.WITHHELD, State.IN_DOUBT)


class Event(Enum):
    SEND = auto()
    ACKNOWLEDGE = auto()
    ANSWER = auto()
    SETTLE = auto()  # no further answer is to be expected
    WITHHOLD = auto()
    TAKE_BACK = auto()  # the broker has refused its only put
    RESEND = auto()  # its refusal may have passed, or a person says it is lost: it goes as it is
    REQUEUE = auto()  # likewise, but it is to take its bytes anew


_RETRIES = {Event.RESEND: State.SENT, Event.REQUEUE: State.QUEUED}

TRANSITIONS: dict[State, dict[Event, State]] = {
    State.QUEUED: {Event.SEND: State.SENT, Event.WITHHOLD: State.WITHHELD},
    State.SENT: {
        Event.SEND: State.SENT,
        Event.ACKNOWLEDGE: State.ACKNOWLEDGED,
        Event.ANSWER: State.ANSWERED,
        Event.WITHHOLD: State.IN_DOUBT,
        Event.TAKE_BACK: State.QUEUED,
    },
    State.ACKNOWLEDGED: {
        Event.SEND: State.ACKNOWLEDGED,
        Event.ACKNOWLEDGE: State.ACKNOWLEDGED,
        Event.ANSWER: State.ANSWERED,
        Event.WITHHOLD: State.IN_DOUBT,
        Event.SETTLE: State.FINAL,
        **_RETRIES,
    },
    State.ANSWERED: {
        Event.SEND: State.ANSWERED,
        Event.ACKNOWLEDGE: State.ANSWERED,
        Event.ANSWER: State.ANSWERED,
        Event.SETTLE: State.FINAL,
        **_RETRIES,
    },
    State.FINAL: {Event.ACKNOWLEDGE: State.FINAL, Event.ANSWER: State.FINAL, **_RETRIES},
    State.WITHHELD: {Event.REQUEUE: State.QUEUED},
    State.IN_DOUBT: {
        Event.ACKNOWLEDGE: State.IN_DOUBT,
        Event.ANSWER: State.FINAL,
        Event.SETTLE: State.FINAL,
        **_RETRIES,
    },
}


def after(state: State, event: Event) -> State:
    """A pair that the table lacks is a fault of ours, and raises."""
    return TRANSITIONS[state][event]
