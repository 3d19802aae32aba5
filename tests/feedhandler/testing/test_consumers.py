"""A fake feed as a vendor's tests use it."""

import os
import re
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from datetime import date, time
from decimal import Decimal
from itertools import islice

import anyio
import pytest

from feedhandler import BlockingFeed, CertificateError, Feed
from feedhandler.testing import FakeFeed, make_trade


def miss_a_night(source):
    """Only a replay file has the first of these."""
    with source.outage():
        missed = [source.publish()]
        source.close_day()
        source.open_day()
        return [*missed, source.cancel(missed[0])]


@pytest.mark.parametrize("transport", ["socket", "web"])
def test_a_blocking_feed_recovers_a_missed_night(rtrs_feed, transport):
    with BlockingFeed(**rtrs_feed.options, transport=transport) as feed:
        assert rtrs_feed.publish() == next(feed)
        missed = miss_a_night(rtrs_feed)
        assert list(islice(feed, 2)) == missed


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_feed_gets_each_trade_once_through_every_fault(rtrs_feed, backend):
    async def consume():
        async with Feed(**rtrs_feed.options, until_close=True) as feed:
            published = [rtrs_feed.publish()]
            received = [await anext(feed)]
            rtrs_feed.send(rtrs_feed.lines[1])
            with rtrs_feed.skipping():
                published.append(rtrs_feed.publish())
            published.append(rtrs_feed.publish())
            received += [await anext(feed), await anext(feed)]
            rtrs_feed.disconnect()
            published.append(rtrs_feed.cancel(published[0]))
            rtrs_feed.close_day()
            assert received + [trade async for trade in feed] == published

    anyio.run(consume, backend=backend)


def test_each_feed_has_an_authority_of_its_own(rtrs_feed):
    with FakeFeed() as other, BlockingFeed(**rtrs_feed.options | {"ca": other.ca}) as feed:
        with pytest.raises(CertificateError):
            next(feed)
        with pytest.raises(TimeoutError, match="TLS handshake failed"):
            rtrs_feed.wait_for_subscribers(timeout_seconds=0.2)


@pytest.mark.process
def test_sync_needs_only_the_environment(rtrs_feed, tmp_path):
    kept = rtrs_feed.publish()
    miss_a_night(rtrs_feed)
    rtrs_feed.correct(kept, price=99)
    rtrs_feed.close_day()
    main = "from feedhandler.cli import main; main()"
    arguments = ["sync", tmp_path / "trades.db", "--since", "2026-03-02", "--until-close"]
    environment = os.environ | rtrs_feed.environment
    subprocess.run([sys.executable, "-c", main, *arguments], env=environment, check=True)
    with closing(sqlite3.connect(tmp_path / "trades.db")) as store:
        rows = store.execute("SELECT control_number, price FROM trades").fetchall()
    assert rows == [(kept.control_number, "99.000")]


def test_the_manuals_example(rtrs_feed, pytestconfig):
    page = (pytestconfig.rootpath / "docs/testing/testing-consumers.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    names["test_a_missed_correction_and_a_cancel_are_applied"](rtrs_feed)


@pytest.mark.process
def test_the_plugin_imports_nothing_of_ours(pytestconfig):
    root = pytestconfig.rootpath
    settings = tomllib.loads((root / "pyproject.toml").read_text())
    [module] = settings["project"]["entry-points"]["pytest11"].values()
    included = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    [path] = [root / source for source, target in included.items() if target == f"{module}.py"]
    code = (
        "import runpy, sys, pytest; before = set(sys.modules); "
        "assert 'rtrs_feed' in runpy.run_path(sys.argv[1]); "
        "assert set(sys.modules) - before <= {'pkgutil'}"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_a_made_trade_is_new_and_settles_on_the_next_business_day():
    trade = make_trade(trade_date="2026-02-13", price=101.1)  # before Washington's Birthday
    assert (trade.settlement_date, trade.price) == (date(2026, 2, 17), Decimal("101.1"))
    assert trade.control_number != make_trade().control_number
    assert make_trade(assumed_settlement_date="2026-03-23").settlement_date is None


def test_no_trade_is_published_before_it_is_made(rtrs_feed):
    trades = [rtrs_feed.publish(), rtrs_feed.publish(trade_time="14:00:00"), rtrs_feed.publish()]
    assert [one.publish_time for one in trades] == [time(10, 0, 1), time(14), time(14, 0, 1)]


@pytest.mark.parametrize(
    ("misuse", "error", "words"),
    [
        (lambda f, t: f.publish(prize=1), TypeError, "no field 'prize'"),
        (lambda f, t: f.publish(price="high"), ValueError, "price cannot be 'high'"),
        (lambda f, t: f.publish(price="1.2345"), ValueError, "dollar price"),
        (lambda f, t: f.publish(cusip="SHORT"), ValueError, "CUSIP"),
        (lambda f, t: f.publish(sequence=9), TypeError, "sets sequence"),
        (lambda f, t: f.publish(trade_date="2026-03-03"), ValueError, "open that day"),
        (lambda f, t: f.publish(publish_time="09:00:00"), ValueError, "from 10:00:01"),
        (lambda f, t: f.publish(trade_time="22:00:00"), ValueError, "to 20:59:59"),
        (lambda f, t: f.publish([t]), TypeError, "one Trade"),
        (lambda f, t: f.publish(t), ValueError, "published already"),
        (lambda f, t: f.correct(t, control_number="1"), TypeError, "keeps its control_number"),
        (lambda f, t: f.cancel(make_trade()), ValueError, "has not published"),
        (lambda f, t: f.open_day(), RuntimeError, "close_day"),
        (lambda f, t: f.disconnect(), RuntimeError, "wait_for_subscribers"),
        (lambda f, t: f.send("text"), TypeError, "bytes"),
        (lambda f, t: f.__enter__(), RuntimeError, "entered once"),
        (lambda f, t: FakeFeed().options, RuntimeError, "inside `with"),
        (lambda f, t: FakeFeed(day="2026-03-01"), ValueError, "next is 2026-03-02"),
        (lambda f, t: FakeFeed(day="3/2/2026"), ValueError, "A day is a date"),
        (lambda f, t: FakeFeed(batch_size=0), ValueError, "batch_size"),
    ],
)
def test_misuse_is_named_and_publishes_nothing(rtrs_feed, misuse, error, words):
    trade = rtrs_feed.publish()
    with pytest.raises(error, match=words):
        misuse(rtrs_feed, trade)
    assert rtrs_feed.cancel(trade).sequence == 2


def test_what_has_ended_stays_ended(rtrs_feed):
    trade = rtrs_feed.cancel(rtrs_feed.publish())
    with pytest.raises(ValueError, match="is cancelled"):
        rtrs_feed.correct(trade, price=99)
    rtrs_feed.close_day()
    for step in (rtrs_feed.publish, rtrs_feed.close_day):
        with pytest.raises(RuntimeError, match="open_day"):
            step()
    with pytest.raises(ValueError, match="later day"):
        rtrs_feed.open_day("2026-03-02")
