"""Plays scenarios one after another, on one feed, to one client."""

import asyncio
import signal
from collections.abc import Callable
from datetime import date
from random import Random
from time import monotonic

import attrs

from gateway.lab.client_process import Client
from gateway.lab.drill.endpoints import Endpoints
from gateway.lab.drill.fault_state import MAX_EVENTS, FaultState
from gateway.lab.drill.judging import judge
from gateway.lab.drill.output import read_output
from gateway.lab.drill.output_file import OutputFile
from gateway.lab.drill.record import OVERNIGHT_SECONDS, PACE_SECONDS, Kind, ScenarioRun, Timing
from gateway.lab.drill.scenarios import SCENARIOS, collected
from gateway.lab.drill.scorecard import Scorecard, has_passed
from gateway.lab.drill.tape import Tape

_EARLIER_TRADES = 5  # they date the feed for a client that joins it, and are not scored
_ABSENCE_SECONDS = 2 * OVERNIGHT_SECONDS  # between scenarios, before the run is given up
_LONGEST_SCENARIO_SECONDS = 3600  # for a client that gets nearer, but only just
_POLL_SECONDS = 0.05


@attrs.define(slots=False)
class Drill:
    _named: list[str]  # the scenarios; none is all
    _seed: int
    _day: date
    _timing: Timing
    _wait_seconds: float
    _endpoints: Endpoints
    _client: Client | None
    _output: OutputFile | None
    _say: Callable[[str], None]

    def __attrs_post_init__(self) -> None:
        self._names = list(dict.fromkeys(self._named or SCENARIOS))
        tape = Tape(self._seed, self._day)
        self._state = state = FaultState(tape, self._timing, self._endpoints.addresses)
        for number in tape.publish([tape.invent() for _ in range(_EARLIER_TRADES)]):
            state.record.lines[tape.day, number] = tape.lines[number]

    async def run(self) -> Scorecard:
        """Ctrl-C or SIGTERM ends the run early, with a scorecard of what was finished."""
        state, loop = self._state, asyncio.get_running_loop()
        interrupt = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # by nohup
                loop.add_signal_handler(number, interrupt.set)

        async def interrupted() -> str:
            await interrupt.wait()
            return "The run was interrupted."

        async def flooded() -> str:
            await state.keep_time()
            return f"The run was stopped at {MAX_EVENTS:,} events: the client calls far too often."

        async with self._endpoints.serving(state):
            works = (self._play_all(), interrupted(), flooded(), self._watch())
            tasks = [asyncio.create_task(work) for work in works]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                stopped = done.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                state.record.ended = monotonic()
                if self._client:
                    await asyncio.to_thread(self._client.stop)
        return self._scorecard(stopped)

    async def _watch(self) -> str:
        """Notice the client's exit, and tell of its mistakes as they are made."""
        state, told = self._state, 0
        while True:
            if self._client and self._client.status is not None and not state.client_exited:
                state.client_exited, state.client_failed = True, self._client.status != 0
                state.note(Kind.EXITED)
            for mistake in list(state.mistakes)[told:]:
                self._say(mistake)
            told = len(state.mistakes)
            await asyncio.sleep(_POLL_SECONDS)

    async def _play_all(self) -> str:
        """Return why the run ended early, if it did."""
        state, seconds = self._state, self._wait_seconds
        if self._client:
            self._client.start()
        else:
            self._say(f"Waiting up to {seconds:g} s for a client. Ctrl-C stops.")
        if not await state.wait(lambda: state.logins or state.polls, seconds):
            if self._client and state.client_exited:
                status = self._client.status
                return f"The client exited with status {status} before it logged in: check it."
            cure = "check --client" if self._client else "start yours with the details above"
            return f"No client logged in within {seconds:g} s: {cure}, or raise --wait."
        for index, name in enumerate(self._names, 1):
            if index > 1 and state.client_exited:
                await self._restart()
            if state.left_behind:
                reason = "The client is still on an earlier day: run this scenario by itself."
                state.record.scenario_runs.append(
                    ScenarioRun(name, 0, skipped=reason, finished=True)
                )
                continue
            if not await state.until(lambda: state.has_client, _ABSENCE_SECONDS):
                return f"The client was gone before {name}: it must keep connecting or polling."
            self._say(f"[{index}/{len(self._names)}] {name}: {SCENARIOS[name].fault}")
            try:
                async with asyncio.timeout(_LONGEST_SCENARIO_SECONDS):
                    await self._play(name)
            except TimeoutError:
                return f"The client had not finished {name} in an hour: it fetches too slowly."
        await self._await_output()
        return ""

    async def _play(self, name: str) -> None:
        state, scenario, record = self._state, SCENARIOS[name], self._state.record
        played = ScenarioRun(name, len(record.events), skipped=scenario.skip_reason(state))
        record.scenario_runs.append(played)
        if not played.skipped:
            random = Random(f"{name} {self._seed}")
            await state.trade(random.randint(5, 10))
            await collected(state)
            await state.pause(PACE_SECONDS)
            await state.until(lambda: state.has_client, _ABSENCE_SECONDS)
            await scenario.play(state, random)
            await state.pause(PACE_SECONDS)
        played.end_event, played.ended, played.finished = len(record.events), monotonic(), True
        state.heal()

    async def _restart(self) -> None:
        state, client = self._state, self._client
        assert client
        self._say(f"The client exited with status {client.status}: starting it again.")
        await asyncio.to_thread(client.stop)
        if self._output:
            self._output.end_process()
        state.heal()
        state.client_exited = state.client_failed = state.left_behind = False
        state.polls = 0
        client.start()
        await state.wait(lambda: state.has_client, self._wait_seconds)

    async def _await_output(self) -> None:
        """Give the client time to pass on the last trades that it was sent."""
        state, record = self._state, self._state.record
        give_up_at = monotonic() + state.timing.at_most(2 * PACE_SECONDS)
        scenario_runs = [played for played in record.scenario_runs if played.trades]
        if self._output is None or not scenario_runs:
            return
        last = record.sent_at.keys() & scenario_runs[-1].trades
        while monotonic() < give_up_at and not state.client_exited:
            if last <= read_output(record, [self._output.read()]).passed_on:
                return
            await asyncio.sleep(4 * _POLL_SECONDS)

    def _scorecard(self, stopped: str) -> Scorecard:
        state, output = self._state, None
        notes = list(state.mistakes)
        if self._output:
            self._output.end_process()
            output = read_output(state.record, self._output.per_process)
            if state.record.scenario_runs and not output.passed_on:
                notes.append("The client's output has no trades: write each as its line, 1=T,...")
        elif state.record.scenario_runs:
            notes.append("The wire cannot show what a client passes on: add --client-output.")
        results = [judge(name, state.record, self._timing, output) for name in self._names]
        return Scorecard(
            passed=not stopped and has_passed(results, named=bool(self._named)),
            seed=self._seed,
            date=self._day,
            time_scale=self._timing.scale,
            transport="socket" if state.logins else "web" if state.polls else None,
            stopped=stopped,
            notes=notes,
            scenarios=results,
        )
