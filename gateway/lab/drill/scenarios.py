"""The scenarios. Each breaks the feed in one way, and waits a bounded time for the client.

Each publishes the same trades however the client copes, so that a seed fixes every line. Trades
follow every loss, so that a client which only watches for skipped numbers can see it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from random import Random

from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.record import (
    AFTER_SILENCE_SECONDS,
    OVERNIGHT_SECONDS,
    PACE_SECONDS,
    PATIENCE_SECONDS,
    RETRY_SECONDS,
    TTL_SECONDS,
    Kind,
)
from protocol.feed import ErrorKind, ErrorMessage, encode

BURST_TRADES = 5000
_NIGHT_SECONDS = 60
_REFUSALS = 2


@dataclass(frozen=True, kw_only=True)
class Scenario:
    play: Callable[[FaultState, Random], Awaitable[None]]
    fault: str
    expected: str
    section: str  # of the subscription specification
    cure: str  # for trades that were lost
    skip_reason: Callable[[FaultState], str] = lambda _: ""  # if this client cannot meet the fault
    unmet: str = "The fault never reached the client."
    stays_connected: bool = False
    needs_output: bool = False  # the wire shows nothing of what matters


async def collected(state: FaultState, seconds: float = PATIENCE_SECONDS) -> None:
    """Wait until the client has had all it is owed, for as long as it keeps getting nearer."""
    while left := len(state.owed):
        if not await state.until(lambda: len(state.owed) < left, seconds):
            return


async def _resume(state: FaultState, random: Random, seconds: float = PATIENCE_SECONDS) -> None:
    await state.until(lambda: state.has_client, seconds)
    await state.trade(random.randint(2, 4))
    await collected(state, seconds if state.polling else PATIENCE_SECONDS)


def _not_active(state: FaultState) -> bytes:
    return encode(ErrorMessage(state.tape.time, ErrorKind.NOT_ACTIVE))


async def _gap(state: FaultState, random: Random) -> None:
    lost = random.randint(3, 12)
    numbers = state.publish(await state.invent(lost + random.randint(3, 8)))
    if state.polling:
        state.faults.page_omits = numbers[:lost]
    else:
        state.broadcast(numbers[lost:])
        state.note(Kind.FAULT)
    await collected(state)


async def _overlap(state: FaultState, random: Random) -> None:
    repeated = random.randint(3, 5)
    numbers = state.publish(await state.invent(random.randint(3, 8)))
    if state.polling:
        state.faults.page_rewinds = repeated
    else:
        state.broadcast(range(numbers.start - repeated, numbers.stop))
        state.note(Kind.FAULT)
    await collected(state)


async def _silence(state: FaultState, random: Random) -> None:
    for subscriber in state.subscribers:
        subscriber.mute()
        state.note(Kind.FAULT)
    await state.trade(random.randint(3, 12))
    await _resume(state, random, AFTER_SILENCE_SECONDS)


async def _cut(state: FaultState, random: Random) -> None:
    lines = await state.invent(random.randint(3, 12))
    state.publish(lines)
    share, digits = random.uniform(0.4, 0.8), random.randint(1, 2)
    if state.polling:
        state.faults.page_cut = share
    else:
        # Inside the price, where half a line does most harm.
        state.hang_up(lines[0][: lines[0].index(b",18=") + len(b",18=") + digits])
    await _resume(state, random)


async def _inactive(state: FaultState, random: Random) -> None:
    faults = state.faults
    faults.refused_logins = _REFUSALS
    state.hang_up(_not_active(state))
    await state.trade(random.randint(3, 12))
    while left := faults.refused_logins:
        if not await state.until(lambda: faults.refused_logins < left, PATIENCE_SECONDS):
            faults.refused_logins = 0
    await _resume(state, random)


async def _small_batch(state: FaultState, random: Random) -> None:
    size = state.faults.batch_size = random.randint(5, 9)
    lost = 4 * size + random.randint(1, size - 1)
    numbers = state.publish(await state.invent(lost + 3))
    state.broadcast(numbers[lost:])
    state.note(Kind.FAULT)
    await collected(state)


async def _unknown_tag(state: FaultState, random: Random) -> None:
    lines = [
        state.tape.invent(((random.randint(29, 99), random.choice(("Y", "42.500", "NEW FIELD"))),))
        for _ in range(random.randint(3, 8))
    ]
    state.broadcast(state.publish(lines))
    state.note(Kind.FAULT)
    await collected(state)
    await state.pause(2 * PACE_SECONDS)  # for the client to choke, if it is going to
    await _resume(state, random)


async def _burst(state: FaultState, random: Random) -> None:
    await state.trade(BURST_TRADES)
    state.note(Kind.FAULT)
    await collected(state)
    await state.pause(2 * PACE_SECONDS)
    await _resume(state, random)


async def _dns_move(state: FaultState, random: Random) -> None:
    old, new = state.addresses
    state.faults.inactive, state.named_address = {old}, new
    state.note(Kind.MOVED, address=new)
    state.note(Kind.FAULT)
    state.hang_up(_not_active(state))
    await state.trade(random.randint(3, 12))
    await _resume(state, random, TTL_SECONDS + PATIENCE_SECONDS)


def _refusals(*statuses: int) -> Callable[[FaultState, Random], Awaitable[None]]:
    async def play(state: FaultState, random: Random) -> None:
        waiting = state.faults.page_statuses = list(statuses)
        await state.trade(random.randint(3, 12))
        while left := len(waiting):
            if not await state.until(lambda: len(waiting) < left, PATIENCE_SECONDS):
                break
        await collected(state)

    return play


async def _new_day(state: FaultState, random: Random) -> None:
    tape, record = state.tape, state.record
    tape.close()
    close = tape.day, len(tape.lines) - 1
    state.broadcast([close[1]])
    state.note(Kind.FAULT)
    await state.pause(_NIGHT_SECONDS)
    tape.open_next_day()
    calls = state.logins + state.polls
    state.broadcast([0])
    await state.trade(random.randint(2, 4))  # the day stays short of the last one's numbers
    await _resume(state, random, OVERNIGHT_SECONDS)
    # "After receiving the close message client applications should disconnect and sleep".
    is_away = state.client_exited or (state.logins + state.polls == calls and not state.subscribers)
    if close in record.sent_at and is_away and not state.client_failed:
        morning = [key for key in record.scenario_runs[-1].trades if key[0] == tape.day]
        state.excuse("The client left at Close, as it may, and slept through Open.", morning)


async def _late_file(state: FaultState, random: Random) -> None:
    tape, faults = state.tape, state.faults
    lines = await state.invent(random.randint(3, 12))
    for subscriber in list(state.subscribers):
        subscriber.hang_up()
    played = state.record.scenario_runs[-1]
    played.only_in_file = [(tape.day, number) for number in state.publish(lines)]
    tape.close()
    faults.late_file = tape.day
    tape.open_next_day()
    await state.trade(random.randint(2, 4))
    await state.until(lambda: state.has_client, RETRY_SECONDS + PATIENCE_SECONDS)
    await state.trade(random.randint(2, 4))
    if await state.until(lambda: faults.late_file is None, OVERNIGHT_SECONDS):
        await collected(state, OVERNIGHT_SECONDS)
    elif state.polling and not state.client_exited:
        # Its pages are merely empty, and nothing but the time of day would make it look further.
        morning = [key for key in played.trades if key[0] == tape.day]
        if not any(key in state.record.sent_at for key in morning):
            state.excuse("The client polls, and no page showed it that the day had ended.", morning)


def _needs_socket(state: FaultState) -> str:
    return "It is for the socket, and the client polls the web API." if state.polling else ""


def _needs_polling(state: FaultState) -> str:
    return "" if state.polling else "It is for a client that polls, and this one holds a socket."


def _needs_dns(state: FaultState) -> str:
    if len(state.addresses) < 2:
        return "There is no second address to move to: give --listen twice."
    return "" if state.lookups else "The client never asked the drill's name server."


_CONTINUITY = "Real-Time Feed Business Continuity"
CATCH_UP = "After each login or failed poll, ask for all that follows your last trade."
_SAME_PAGE = "After a refusal, wait the interval and ask for the same page again."

# In the order of a whole run. New days come last, since a client may then sleep until morning.
SCENARIOS = {
    "gap": Scenario(
        play=_gap,
        fault="A few sequence numbers are skipped, on the socket or in one page.",
        expected="Notice, and fetch them by snapshot or GetNext.",
        section=f"Snapshot Requests; {_CONTINUITY}",
        cure="Compare each tag 2 with the last, and ask for the numbers between.",
    ),
    "overlap": Scenario(
        play=_overlap,
        fault="The last few trades are sent again, as after a failover.",
        expected="Pass each trade on once.",
        section=_CONTINUITY,
        cure="Drop the repeats, and keep the new trades that follow them.",
        needs_output=True,
    ),
    "silence": Scenario(
        play=_silence,
        fault="The connection stays open and carries nothing, not even heartbeats.",
        expected="Hang up after 120 s, log in again, and fetch what was missed.",
        section="Heartbeat System Messages",
        cure=CATCH_UP,
        skip_reason=_needs_socket,
    ),
    "cut": Scenario(
        play=_cut,
        fault="The connection ends in the middle of a trade's price, or of a page.",
        expected="Discard the part, connect again, and fetch the whole.",
        section="Line Endings; Snapshot Requests",
        cure="After a cut, ask for everything past the last whole trade that you hold.",
    ),
    "inactive": Scenario(
        play=_inactive,
        fault="The session and the next two logins get DATA CENTER NOT ACTIVE.",
        expected="Keep trying, at least 30 s apart, then fetch what was missed.",
        section="Sample Error Messages; Heartbeat System Messages",
        cure=CATCH_UP,
        skip_reason=_needs_socket,
    ),
    "small-batch": Scenario(
        play=_small_batch,
        fault="The batch size falls below ten, and five batches are missed.",
        expected="Ask again from the end of each answer until nothing is missing.",
        section="Snapshot Requests; Secure Web API Service Requests",
        cure="An answer may stop short of the range: ask again from its last trade.",
    ),
    "unknown-tag": Scenario(
        play=_unknown_tag,
        fault="Trades carry a tag that the specification does not list.",
        expected="Take the trades, and stay connected.",
        section="Trade Messages",
        cure="Ignore or keep a tag that you do not know: new ones may be added.",
        stays_connected=True,
    ),
    "burst": Scenario(
        play=_burst,
        fault=f"{BURST_TRADES:,} trades are published at once.",
        expected="Take them all, and stay connected.",
        section="Secure Socket Service, Overview",
        cure="Keep reading, and join lines that are split between reads.",
        stays_connected=True,
    ),
    "dns-move": Scenario(
        play=_dns_move,
        fault="The name moves to a second address, and the first says that it is not active.",
        expected="Look the name up again, go there, and fetch what was missed.",
        section=_CONTINUITY,
        cure="Look the name up at each attempt, then ask for what you missed.",
        skip_reason=_needs_dns,
    ),
    "web-429": Scenario(
        play=_refusals(429),
        fault="GetNext answers 429, Request frequency violation.",
        expected="Wait at least 5 s, and ask again.",
        section="System Response Codes",
        cure=_SAME_PAGE,
        skip_reason=_needs_polling,
    ),
    "web-430": Scenario(
        play=_refusals(*[430] * _REFUSALS),
        fault="GetNext answers 430, Data center not active, twice.",
        expected="Keep asking, at least 5 s apart.",
        section="System Response Codes",
        cure=_SAME_PAGE,
        skip_reason=_needs_polling,
    ),
    "new-day": Scenario(
        play=_new_day,
        fault="Close, a night of 60 s, then Open, and the numbers start again.",
        expected="Follow the new day from its first trade.",
        section="Open/Close System Messages",
        cure="Come back after Close, and count from 1 at Open or at a later tag 23.",
    ),
    "web-550": Scenario(
        play=_late_file,
        fault="A day ends unseen, and its replay file is 550 when first asked for.",
        expected="Ask for the file again, and take the day's last trades from it.",
        section="Replay File; File Retrieval API Response Codes",
        cure="550 on a business day means not yet: ask again until the file comes.",
        unmet="The client never asked for the replay file, so it lacks the end of that day.",
    ),
}
