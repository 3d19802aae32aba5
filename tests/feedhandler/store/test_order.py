"""A seeded market, delivered in any order and after a diverged source, gives one store."""

import random
from datetime import timedelta

import pytest

from feedhandler.store import writer
from feedhandler.store.loading import load_file
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, followed, line, prices, replay, row
from tests.support.seeds import more_seeds

DAYS = [MONDAY + timedelta(days=n) for n in range(4)]


def market(chance, *, steady_clock):
    """Return each day's lines, the comprehensive files, and the prices that stand at the end."""
    live, days, files = {}, {}, []
    for day in DAYS:
        earlier = DAYS[: DAYS.index(day)]
        for traded in chance.sample(earlier, min(len(earlier), 2)):
            rows = {trade: price for trade, (price, on) in live.items() if on == traded}
            if len(rows) > 1 and chance.random() < 0.5:  # a cancel that only the file shows
                del live[rows.popitem()[0]]
            if rows:
                files.append(
                    b"".join(row(t, price=p, day=day, traded=traded) for t, p in rows.items())
                )
        days[day] = []
        for sequence in range(1, chance.randint(2, 15)):
            trade, price, traded = chance.randrange(12), chance.randrange(200), chance.choice(DAYS)
            action = chance.choice("MRC") if trade in live else "I"
            live[trade] = price, traded
            if action == "C":
                del live[trade]
            at = "101500" if steady_clock else chance.choice(["040000", "050000", "101500"])
            days[day].append(
                line(sequence, trade, action, price=price, day=day, traded=traded, at=at)
            )
    return days, files, {trade: price for trade, (price, _) in live.items()}


@pytest.mark.parametrize("seed", more_seeds(range(40)))
def test_the_order_of_arrival_does_not_matter(seed, tmp_path, saved, monkeypatch):
    monkeypatch.setattr(writer, "_BATCH_LINES", 4)
    chance, steady_clock = random.Random(seed), seed % 3 > 0
    days, files, expected = market(chance, steady_clock=steady_clock)
    files += [replay(*lines) for lines in days.values()]
    diverged = market(chance, steady_clock=steady_clock)[0]
    live = [
        (day, sequence, text)
        for source in (days, diverged)
        for day, lines in source.items()
        for sequence, text in enumerate(lines, 1)
        if sequence <= len(days[day])
    ]
    results = []
    for attempt in range(2):
        arrivals = files + chance.sample(live, len(live) // 2)
        chance.shuffle(arrivals)
        with FeedStore(tmp_path / f"{attempt}.db") as store:
            for arrival in arrivals:
                if isinstance(arrival, bytes):
                    assert load_file(store, saved(arrival)).problems == ()
                else:
                    with store.transaction():
                        store.add(*arrival)
                assert followed(store) == followed(store, skip_stale=True) == prices(store)
            cursor = store.last_cursor()
            for content in files:
                load_file(store, saved(content))
            assert store.last_cursor() == cursor
            assert not steady_clock or prices(store) == expected
            results.append(list(store.trades()))
    assert results[0] == results[1]
