"""Records the day from which a restored site resumes, and applies that choice at startup."""

from contextlib import closing
from datetime import date
from typing import NamedTuple

from gateway.base.clock import Clock, SimulatedClock, read_host_time
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of, wall_time
from gateway.core import resuming
from gateway.core.commands import check_clock_kind
from gateway.core.inputs import Resume
from gateway.core.policy import Policy
from gateway.core.state import Counter, State
from gateway.engine.process import SequencerProcess
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.recovery import BatchesLost
from gateway.store.state import StoredState
from protocol.business_days import OPEN_TIME


def choices_for(site: Site, state: State, policy: Policy) -> str | None:
    """Return what the operator must choose between before the site can serve, if anything."""
    now = read_host_time()
    if not resuming.needs_a_choice(state, policy, now):
        return None
    first = resuming.first_unfinished_day(state, policy)
    latest = following = "DATE"
    if state.clock_is_simulated() is False:
        day = policy.calendar.on_or_after(wall_time(now).date())
        while resuming.may_have_gone_out(day, state, policy, now):
            day = policy.calendar.add(day, 1)
        latest, following = str(policy.calendar.add(day, -1)), str(day)
    elif first:
        latest = str(first)
    return (
        f"Subscribers may have seen messages{f' from {first} on' if first else ''} that "
        f"{site.folder} lacks: run `rtrs-gateway resume {site.folder}` with `--reopen {latest}` to "
        f"publish that day's numbers anew, or with `--skip-to {following}` to stay silent until a "
        "day that they have not seen."
    )


class Loss(NamedTuple):
    batches: int
    needs_a_day: bool  # a relay and a forwarding site number nothing themselves


def give_up_lost_batches(site: Site) -> Loss | None:
    """Let the store go on without the batches that its damaged log lacks, if there are any."""
    with site.lock():
        try:
            database.open_store(site.store_file).close()
        except BatchesLost as lost:
            with closing(database.open_store(site.store_file, read_host_time())) as store:
                return Loss(lost.count, resuming.is_cut_off(store))
    return None


def choose(site: Site, day: date, *, reopen: bool) -> date | None:
    """Record the day with which the site goes on. Return the first that it thereby gives up."""
    policy = site.settings().policy()
    with site.lock(), closing(database.open_store(site.store_file)) as store:
        if store.counter(Counter.STREAM_POSITION):
            raise GatewayError(
                f"{site.folder} is in a cluster, whose stream tells it how to go on: just `serve` "
                "it, or see `rtrs-gateway leave --help`."
            )
        if not resuming.is_cut_off(store):
            raise GatewayError(f"{site.folder} has nothing to resume from: just start it.")
        first, now = resuming.first_unfinished_day(store, policy), read_host_time()
        if first and day < first:
            raise GatewayError(f"The store is past {day}: give {first} or a later day.")
        if (business_day := policy.calendar.on_or_after(day)) != day:
            raise GatewayError(f"{day} is not a business day: the next is {business_day}.")
        if not reopen and resuming.may_have_gone_out(day, store, policy, now):
            raise GatewayError(
                f"Subscribers may have seen some of {day}: skip to a later day, or give --reopen."
            )
        store.mark({Counter.CHOSEN_DAY: day.toordinal()})
    return first if first and first < day else None


class Resumption:
    """What a site must do before it decides anything. For most, that is nothing."""

    def __init__(self, site: Site, policy: Policy) -> None:
        with closing(database.open_for_reading(site.store_file, checked_bytes=0)) as connection:
            state = StoredState(connection)
            self._is_due = resuming.is_cut_off(state)
            self._simulated = state.clock_is_simulated()
            self._chosen = state.counter(Counter.CHOSEN_DAY) if self._is_due else 0
            self.choices = choices_for(site, state, policy)

    def forget(self) -> None:
        self._is_due, self._chosen, self.choices = False, 0, None

    def why_wait(self, clock: Clock) -> str | None:
        """Until the chosen day, even a snapshot would tell a subscriber that it has too much."""
        if not self._chosen or isinstance(clock, SimulatedClock) or self._simulated:
            return None
        day = date.fromordinal(self._chosen)
        is_early = clock.now() < instant_of(day, OPEN_TIME)
        return f"the site waits for the Open of {day}" if is_early else None

    async def go_on(self, sequencer: SequencerProcess, clock: Clock) -> None:
        if not self._is_due:
            return
        simulated = isinstance(clock, SimulatedClock)
        check_clock_kind(self._simulated, simulated)
        await sequencer.execute(Resume(read_host_time(), simulated))
        if isinstance(clock, SimulatedClock):
            clock.catch_up((await sequencer.checkpoint()).time)
        self.forget()
