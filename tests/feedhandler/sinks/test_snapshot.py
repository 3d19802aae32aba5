import json
import random
from datetime import timedelta

import pytest

from feedhandler.sinks.snapshot import standing
from feedhandler.store.schema import unpack
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, command, line, prices, replay, row


@pytest.mark.parametrize("seed", range(5))
def test_a_snapshot_at_an_earlier_cursor_is_what_stood_then(store, load, seed):
    chance, past = random.Random(seed), {}
    for _ in range(12):
        day = MONDAY + timedelta(chance.randrange(4))
        trades = [(chance.randint(1, 12), chance.randint(80, 120)) for _ in range(8)]
        if chance.random() < 0.3:
            load(b"".join(row(n, price=price, day=day) for n, price in dict(trades).items()))
        else:
            lines = (
                line(sequence, n, chance.choice("IMMC"), price=price, day=day)
                for sequence, (n, price) in enumerate(trades, 1)
            )
            load(replay(*lines))
        past[store.last_cursor()] = prices(store)
    for cursor, stood in past.items():
        for after in (0, 5):
            found = [unpack(*x) for batch in standing(store, cursor, f"{after:016}") for x in batch]
            assert [(int(each.control_number), int(each.price)) for each in found] == sorted(
                each for each in stood.items() if each[0] > after
            )


def test_changes_name_their_store_and_refuse_another(store, load, tmp_path):
    load(replay(line(1, 1), line(2, 2)))
    result = command("changes", store.path, "--after", 1, "--store-id", store.store_id())
    assert json.loads(result.stdout)["store_id"] == store.store_id()
    with FeedStore(tmp_path / "other.db") as other:
        for wrong in (other.store_id(), ""):
            result = command("changes", store.path, "--after", 1, "--store-id", wrong)
            assert (result.exit_code, result.stdout) == (1, "")
            assert "start again without --after" in result.stderr


@pytest.mark.parametrize(
    ("url", "table", "said"),
    [
        ("postgresql://me:hunter2@HOST/db", "t", "--password-file"),
        ("postgresql://me:hun/ter2@HOST/db", "t", "--password-file"),
        ("postgresql://HOST/db?password=hunter2", "t", "--password-file"),
        ("nats://HOST,nats://me:hunter2@HOST", "t", "--password-file"),
        ("postgresql://HOST/db?hunter2", "t", "not a URL"),
        ("mysql://HOST", "t", "must start with"),
        ("nats://HOST/trades", "t", "name the stream with --table"),
        ("nats://HOST", "a.>", "only letters"),
        ("postgresql://HOST/db", "t" * 64, "63 bytes"),
        ("postgresql://HOST/db", "rtrs_positions", "not rtrs_positions"),
    ],
)
def test_a_wrong_call_is_refused_without_repeating_a_password(store, closed_port, url, table, said):
    url = url.replace("HOST", f"127.0.0.1:{closed_port}")
    result = command("publish", store.path, "--once", "--to", url, "--table", table)
    assert result.exit_code == 2
    assert said in result.stderr and "ter2" not in result.output
