"""`kill -9` each process on the way to NSCC, at seeded moments, while reports are on their way.

RTRS_KILL_SEEDS=FIRST:LAST runs those seeds in place of the suite's one. The routes take turns.
"""

import asyncio
import os
from collections import Counter, defaultdict
from random import Random

import pytest

from tests.gateway.lab.nscc.way import Route, Way

ROUTES = [
    Route(forwards, has_broker, to_trace)
    for to_trace in (False, True)
    for has_broker in (True, False)
    for forwards in (True, False)
]
FIRST, LAST = map(int, os.environ.get("RTRS_KILL_SEEDS", "0:0").split(":"))
ROUNDS = 2 if LAST else 1  # in each, every process is killed. The broker is slow, so only once


class Desk:
    """Makes trades, and goes on changing and cancelling earlier ones."""

    def __init__(self, prefix, random):
        self.prefix, self.random = prefix, random
        self.histories, self.standing = defaultdict(list), []

    def rows(self, count):
        for _ in range(count):
            if self.standing and self.random.random() < 0.5:
                xref = self.random.choice(self.standing[-30:])
                size = self.histories[xref][-1][1]
                if self.random.random() < 0.3:
                    self.standing.remove(xref)
                    step = ("Cancel", size)
                else:
                    step = ("Modify", size + 5)
            else:
                self.standing.append(xref := f"{self.prefix}{len(self.histories)}")
                step = ("New", 5)
            self.histories[xref].append(step)
            yield xref, *step


async def until(way, condition, seconds=120):
    async with asyncio.timeout(seconds):
        while not condition():
            for program in way.programs.values():
                program.check()
            await asyncio.sleep(0.005)


async def kill_each(way, random, exporting, publishing):
    """Return once `watch` has an outcome for each row, and the dealer a reply to each report."""
    places, files = set(), Counter()

    def export():
        name = f"{max(len(files) - (random.random() < 0.5), 0):03}.csv"
        way.export(name, rows := list(exporting.rows(random.randint(20, 150))))
        places.update((name, files[name] + 2 + number) for number in range(len(rows)))
        files[name] += len(rows)

    def publish():
        for row in publishing.rows(random.randint(20, 150)) if way.dealer else ():
            way.dealer.add(*row)

    async def upstream_moves():
        before = way.decided()
        export()
        await until(way, lambda: way.decided() > before)

    victims = [name for name in way.programs for _ in range(1 if name == "broker" else ROUNDS)]
    random.shuffle(victims)
    while victims:
        count = random.randint(1, 3) if LAST else 3
        names, victims = list(dict.fromkeys(victims[:count])), victims[count:]
        await upstream_moves()  # so that those last killed are back
        if random.random() < 0.8:  # or else the kill falls on its recovery
            export()
            await until(way, lambda: way.spooled() == len(places))
        for name in names:
            publish()
            await asyncio.sleep(random.uniform(0, 0.1))
            way.programs[name].kill()
        publish()
        await asyncio.gather(*(asyncio.to_thread(way.programs[name].start) for name in names))

    def is_finished():
        printed = {(os.path.basename(one["file"]), one["line"]) for one in way.printed()}  # noqa: PTH119
        return places <= printed and (
            not way.dealer or way.dealer.replies.keys() >= {*way.dealer.sent}
        )

    await until(way, is_finished)


@pytest.mark.long
@pytest.mark.timeout(600)
@pytest.mark.parametrize("seed", range(FIRST, LAST + 1), ids=lambda n: f"{n}-{ROUTES[n % 8]}")
def test_every_acknowledged_report_stands_once_and_in_order(seed, rabbitmq, tmp_path):
    random, route = Random(seed), ROUTES[seed % 8]
    exporting, publishing = Desk("W", random), Desk("D", random)

    async def main():
        async with asyncio.TaskGroup() as tasks:
            others = [tasks.create_task(way.dealer.run())] if way.dealer else []
            if all(route):
                others.append(tasks.create_task(way.settle_doubts()))
            await kill_each(way, random, exporting, publishing)
            for task in others:
                task.cancel()

    with Way() as way:
        way.start(tmp_path, route, rabbitmq)
        asyncio.run(main())
    unhappy = [one for one in way.printed() if one["outcome"] != "satisfactory"]
    print(way.rows("SELECT outcome, count(*) FROM journal GROUP BY 1"), len(unhappy), "not good")  # noqa: T201
    if route.to_trace:
        check_trace(way, exporting.histories, unhappy)
    else:
        assert way.applied() == exporting.histories | publishing.histories
        assert not unhappy
    if way.dealer:
        assert {replies[0] for replies in way.dealer.replies.values()} == {"AFFM//AFFI"}
    assert not any(b"Traceback" in log.read_bytes() for log in tmp_path.glob("*.log"))


def check_trace(way, histories, unhappy):
    """Through a broker a report may be left in doubt. It is then named, and still never doubled."""
    versions, named = way.trace_versions(), {one["reference"] for one in unhappy}
    assert way.route.has_broker or not unhappy
    for xref, history in histories.items():
        sizes = [size for action, size in history if action != "Cancel"]
        found = [size for size, _ in versions[xref]]
        standing = [size for size, is_open in versions[xref] if is_open]
        assert found == sorted(set(found)) and len(standing) <= 1, xref
        if xref not in named:
            assert (found, standing) == (sizes, sizes[-1:] * (history[-1][0] != "Cancel")), xref
