import json
import random
import sys
from datetime import timedelta

import pytest

from feedhandler import Store, StoreError
from feedhandler.sinks.snapshot import standing
from feedhandler.store.loading import load_file
from feedhandler.store.schema import unpack
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, TUESDAY, command, line, prices, replay, row, sql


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


def test_a_stamp_refuses_a_copy_whose_changes_differ(store, load, saved, tmp_path):
    load(replay(line(1, 1)))
    sql(store.path, "VACUUM INTO ?", str(copy := tmp_path / "copy.db"))
    load(replay(line(1, 2, day=TUESDAY)))
    with FeedStore(copy) as writer:
        load_file(writer, saved(replay(line(1, 3, day=TUESDAY), line(2, 4, day=TUESDAY))))
    shared, own = map(json.loads, command("changes", store.path).stdout.splitlines())

    def resumed(path, last):
        flags = ("--store-id", last["store_id"], "--stamp", last["stamp"])
        return command("changes", path, "--after", last["cursor"], *flags)

    assert resumed(store.path, own).exit_code == 0
    assert len(resumed(copy, shared).stdout.splitlines()) == 2
    refused = resumed(copy, own)
    assert (refused.exit_code, refused.stdout, "restored backup" in refused.stderr) == (1, "", True)
    with Store(copy) as queries, pytest.raises(StoreError, match="restored backup"):
        queries.changes(own["cursor"], stamp=own["stamp"])


def test_following_ends_when_the_store_is_replaced(store, monkeypatch):
    monkeypatch.setattr(sys.modules["feedhandler.cli.export"], "require_reader", store.path.unlink)
    result = command("changes", store.path, "--follow")
    assert (result.exit_code, "removed or replaced" in result.stderr) == (1, True)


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
