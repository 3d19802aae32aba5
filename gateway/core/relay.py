"""A relay's feed log: another source's lines, kept under the same sequence numbers.

Only a trade carries a date, and an Open must go out at once. So a day may begin as `UNDATED`, and
take its date later. A line is never rewritten: a day that is taken again starts further on in the
log, and its old lines are left for pruning.
"""

from datetime import date, timedelta

from msgspec.structs import replace

from gateway.base.instants import instant_of
from gateway.core.context import DecisionContext
from gateway.core.effects import DayStored, DayWithdrawn, FileProduced
from gateway.core.files import prune_through
from gateway.core.inputs import Refused, RelayLines, RetakeDay, StartRelay
from gateway.core.records import Day, File, FileKind
from gateway.core.state import Counter
from protocol.business_days import CLOSE_TIME

UNDATED = date.max  # which sorts last, as the present day must


def start(context: DecisionContext, given: StartRelay) -> None:
    if context.state.clock_is_simulated() is not None:
        raise Refused(
            "This site has served as a gateway: make a new one for the relay with `init`."
        )
    if given.resume_on:
        context.set(Counter.RELAY, 1)
        context.set(Counter.RELAY_RESUME_DAY, given.resume_on.toordinal())


def take(context: DecisionContext, given: RelayLines) -> None:
    """Refuse all but the very next lines, so that no mistake of the caller's can misnumber one."""
    before = context.state.day()
    day = _day_of(context, before, given)
    expected = context.counter(Counter.FEED_POSITION) + 1 - day.open_position
    if given.first_sequence != expected or (given.lines and day.close_position):
        raise Refused(f"Message {given.first_sequence} of {given.business_date} is not the next.")
    if before is None:  # and no sooner, so that a mistaken start does not cost a gateway its site
        context.set(Counter.RELAY, 1)
    for line in given.lines:
        context.publish(line)
    if given.closes:
        day = replace(day, close_position=context.counter(Counter.FEED_POSITION))
    if day == before:
        return
    if before and before.business_date == UNDATED:
        context.emit(DayWithdrawn(UNDATED))
    context.emit(DayStored(day))
    if day.business_date != UNDATED:
        if not context.counter(Counter.PRUNED_DAY):  # earlier days are out of reach, not awaited
            context.set(Counter.PRUNED_DAY, day.business_date.toordinal() - 1)
        if day.close_position:
            _produce_replay(context, day, day.close_position)
            _prune(context, day)


def retake_day(context: DecisionContext, given: RetakeDay) -> None:
    context.set(Counter.RELAY_RESUME_DAY, given.business_date.toordinal())
    context.emit(DayWithdrawn(given.business_date))
    context.emit(DayStored(Day(UNDATED, context.publish(given.opening))))


def _day_of(context: DecisionContext, present: Day | None, given: RelayLines) -> Day:
    named = given.business_date
    if present is None or named != present.business_date or given.first_sequence == 0:
        latest = context.state.day_after(named - timedelta(days=1))
        if latest and latest.business_date != UNDATED:
            raise Refused(f"{named} cannot begin after {latest.business_date}.")
    if present is None or given.first_sequence == 0:
        return Day(named, context.counter(Counter.FEED_POSITION) + 1)
    if present.business_date not in (named, UNDATED):
        raise Refused(f"{named} cannot begin without its Open.")
    return replace(present, business_date=named)


def _produce_replay(context: DecisionContext, day: Day, close_position: int) -> None:
    file = File(
        kind=FileKind.REPLAY,
        day=day.business_date,
        first_trade_date=day.business_date,
        produced_at=instant_of(day.business_date, CLOSE_TIME),
        first_position=day.open_position,
        last_position=close_position,
        version=context.policy.feed_version,
    )
    context.emit(FileProduced(file))


def _prune(context: DecisionContext, today: Day) -> None:
    """Drop the days whose replay files have expired. No other file is made from a relay's log."""
    oldest = context.state.day_after(date.min)
    while oldest and (today.business_date - oldest.business_date).days > context.policy.keep_days:
        following = context.state.day_after(oldest.business_date)
        last_position = (following or today).open_position - 1  # it may never have closed
        prune_through(context, oldest.business_date, last_position)
        context.emit(DayWithdrawn(oldest.business_date))
        oldest = following
