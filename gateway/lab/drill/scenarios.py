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
    obstacle: Callable[[FaultState], str] = lambda stage: (
        ""
    )  # why this client cannot meet the fault
    unmet: str = "The fault never reached the client."
    stays_connected: bool = False
    needs_output: bool = False  # the wire shows nothing of what matters


async def collected(stage: FaultState, seconds: float = PATIENCE_SECONDS) -> None:
    """Wait until the client has had all it is owed, for as long as it keeps getting nearer."""
    while left := len(stage.owed):
        if not await stage.until(lambda: len(stage.owed) < left, seconds):
            return


async def _resume(stage: FaultState, random: Random, seconds: float = PATIENCE_SECONDS) -> None:
    await stage.until(lambda: stage.attended, seconds)
    await stage.trade(random.randint(2, 4))
    await collected(stage, seconds if stage.polling else PATIENCE_SECONDS)


def _not_active(stage: FaultState) -> bytes:
    return encode(ErrorMessage(stage.tape.time, ErrorKind.NOT_ACTIVE))


async def _gap(stage: FaultState, random: Random) -> None:
    lost = random.randint(3, 12)
    numbers = stage.publish(await stage.invent(lost + random.randint(3, 8)))
    if stage.polling:
        stage.faults.page_omits = numbers[:lost]
    else:
        stage.broadcast(numbers[lost:])
        stage.note(Kind.FAULT)
    await collected(stage)


async def _overlap(stage: FaultState, random: Random) -> None:
    repeated = random.randint(3, 5)
    numbers = stage.publish(await stage.invent(random.randint(3, 8)))
    if stage.polling:
        stage.faults.page_rewinds = repeated
    else:
        stage.broadcast(range(numbers.start - repeated, numbers.stop))
        stage.note(Kind.FAULT)
    await collected(stage)


async def _silence(stage: FaultState, random: Random) -> None:
    for subscriber in stage.subscribers:
        subscriber.mute()
        stage.note(Kind.FAULT)
    await stage.trade(random.randint(3, 12))
    await _resume(stage, random, AFTER_SILENCE_SECONDS)


async def _cut(stage: FaultState, random: Random) -> None:
    lines = await stage.invent(random.randint(3, 12))
    stage.publish(lines)
    share, digits = random.uniform(0.4, 0.8), random.randint(1, 2)
    if stage.polling:
        stage.faults.page_cut = share
    else:
        # Inside the price, where half a line does most harm.
        stage.hang_up(lines[0][: lines[0].index(b",18=") + len(b",18=") + digits])
    await _resume(stage, random)


async def _inactive(stage: FaultState, random: Random) -> None:
    faults = stage.faults
    faults.refused_logins = _REFUSALS
    stage.hang_up(_not_active(stage))
    await stage.trade(random.randint(3, 12))
    while left := faults.refused_logins:
        if not await stage.until(lambda: faults.refused_logins < left, PATIENCE_SECONDS):
            faults.refused_logins = 0
    await _resume(stage, random)


async def _small_batch(stage: FaultState, random: Random) -> None:
    size = stage.faults.batch_size = random.randint(5, 9)
    lost = 4 * size + random.randint(1, size - 1)
    numbers = stage.publish(await stage.invent(lost + 3))
    stage.broadcast(numbers[lost:])
    stage.note(Kind.FAULT)
    await collected(stage)


async def _unknown_tag(stage: FaultState, random: Random) -> None:
    lines = [
        stage.tape.invent(((random.randint(29, 99), random.choice(("Y", "42.500", "NEW FIELD"))),))
        for _ in range(random.randint(3, 8))
    ]
    stage.broadcast(stage.publish(lines))
    stage.note(Kind.FAULT)
    await collected(stage)
    await stage.pause(2 * PACE_SECONDS)  # for the client to choke, if it is going to
    await _resume(stage, random)


async def _burst(stage: FaultState, random: Random) -> None:
    await stage.trade(BURST_TRADES)
    stage.note(Kind.FAULT)
    await collected(stage)
    await stage.pause(2 * PACE_SECONDS)
    await _resume(stage, random)


async def _dns_move(stage: FaultState, random: Random) -> None:
    old, new = stage.addresses
    stage.faults.inactive, stage.named_address = {old}, new
    stage.note(Kind.MOVED, address=new)
    stage.note(Kind.FAULT)
    stage.hang_up(_not_active(stage))
    await stage.trade(random.randint(3, 12))
    await _resume(stage, random, TTL_SECONDS + PATIENCE_SECONDS)


def _refusals(*statuses: int) -> Callable[[FaultState, Random], Awaitable[None]]:
    async def play(stage: FaultState, random: Random) -> None:
        waiting = stage.faults.page_statuses = list(statuses)
        await stage.trade(random.randint(3, 12))
        while left := len(waiting):
            if not await stage.until(lambda: len(waiting) < left, PATIENCE_SECONDS):
                break
        await collected(stage)

    return play


async def _new_day(stage: FaultState, random: Random) -> None:
    tape, record = stage.tape, stage.record
    tape.close()
    close = tape.day, len(tape.lines) - 1
    stage.broadcast([close[1]])
    stage.note(Kind.FAULT)
    await stage.pause(_NIGHT_SECONDS)
    tape.open_next_day()
    calls = stage.logins + stage.polls
    stage.broadcast([0])
    await stage.trade(random.randint(2, 4))  # the day stays short of the last one's numbers
    await _resume(stage, random, OVERNIGHT_SECONDS)
    # "After receiving the close message client applications should disconnect and sleep".
    is_away = stage.client_exited or (stage.logins + stage.polls == calls and not stage.subscribers)
    if close in record.sent_at and is_away and not stage.client_failed:
        morning = [key for key in record.acts[-1].trades if key[0] == tape.day]
        stage.excuse("The client left at Close, as it may, and slept through Open.", morning)


async def _late_file(stage: FaultState, random: Random) -> None:
    tape, faults = stage.tape, stage.faults
    lines = await stage.invent(random.randint(3, 12))
    for subscriber in list(stage.subscribers):
        subscriber.hang_up()
    act = stage.record.acts[-1]
    act.only_in_file = [(tape.day, number) for number in stage.publish(lines)]
    tape.close()
    faults.late_file = tape.day
    tape.open_next_day()
    await stage.trade(random.randint(2, 4))
    await stage.until(lambda: stage.attended, RETRY_SECONDS + PATIENCE_SECONDS)
    await stage.trade(random.randint(2, 4))
    if await stage.until(lambda: faults.late_file is None, OVERNIGHT_SECONDS):
        await collected(stage, OVERNIGHT_SECONDS)
    elif stage.polling and not stage.client_exited:
        # Its pages are merely empty, and nothing but the time of day would make it look further.
        morning = [key for key in act.trades if key[0] == tape.day]
        if not any(key in stage.record.sent_at for key in morning):
            stage.excuse("The client polls, and no page showed it that the day had ended.", morning)


def _needs_socket(stage: FaultState) -> str:
    return "It is for the socket, and the client polls the web API." if stage.polling else ""


def _needs_polling(stage: FaultState) -> str:
    return "" if stage.polling else "It is for a client that polls, and this one holds a socket."


def _needs_dns(stage: FaultState) -> str:
    if len(stage.addresses) < 2:
        return "There is no second address to move to: give --listen twice."
    return "" if stage.lookups else "The client never asked the drill's name server."


_CONTINUITY = "Real-Time Feed Business Continuity"
CATCH_UP = "After each login or failed poll, ask for all that follows your last trade."
_SAME_PAGE = "After a refusal, wait the interval and ask for the same page again."

# In the order of a whole run. The days turn last, since a client may then sleep until morning.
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
        obstacle=_needs_socket,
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
        obstacle=_needs_socket,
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
        obstacle=_needs_dns,
    ),
    "web-429": Scenario(
        play=_refusals(429),
        fault="GetNext answers 429, Request frequency violation.",
        expected="Wait at least 5 s, and ask again.",
        section="System Response Codes",
        cure=_SAME_PAGE,
        obstacle=_needs_polling,
    ),
    "web-430": Scenario(
        play=_refusals(*[430] * _REFUSALS),
        fault="GetNext answers 430, Data center not active, twice.",
        expected="Keep asking, at least 5 s apart.",
        section="System Response Codes",
        cure=_SAME_PAGE,
        obstacle=_needs_polling,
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
