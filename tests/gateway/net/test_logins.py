import asyncio
import threading

import pytest

from gateway.base.metrics import Metrics
from gateway.core.reference import Role
from gateway.net import logins as module
from gateway.net.accounts import decoy_hash, new_account, verify_password
from gateway.net.logins import LoginFailed, Logins, LoginThrottled
from gateway.net.rate_limit import RateLimit


@pytest.fixture
def logins(monkeypatch):
    monkeypatch.setattr(module, "_THROTTLE_SECONDS", 0)
    accounts = {name: new_account(name, Role.SUBSCRIBER, "right") for name in ("ann", "bob")}
    logins = Logins(accounts, 2, Metrics())
    yield logins
    logins.close()


async def outcomes(logins, attempts):
    checks = (logins.check(name, password, "here") for name, password in attempts)
    return [type(one).__name__ for one in await asyncio.gather(*checks, return_exceptions=True)]


@pytest.mark.asyncio
async def test_the_last_in_a_long_line_is_checked_and_most_guesses_are_not(logins):
    results = await outcomes(logins, [("ann", b"wrong")] * 200 + [("ann", b"right")])
    assert results[-1] == "Account"
    assert results.count(LoginFailed.__name__) < 15
    assert results.count(LoginThrottled.__name__) > 185


@pytest.mark.asyncio
async def test_a_user_who_is_known_at_an_address_passes_guesses_at_other_names(logins):
    await logins.check("ann", b"right", "here")
    guesses = [("bob", b"wrong")] * 50
    assert (await outcomes(logins, [*guesses, ("ann", b"right"), *guesses]))[50] == "Account"


@pytest.mark.asyncio
async def test_a_remembered_password_cannot_be_guessed_at_speed(logins):
    await logins.check("ann", b"right", "here")
    guesses = [("ann", b"wrong")] * 50
    results = await outcomes(logins, [*guesses, ("ann", b"right"), *guesses])
    assert results[50] == LoginThrottled.__name__
    assert await outcomes(logins, [("ann", b"right")]) == ["Account"]


@pytest.mark.asyncio
async def test_a_crowd_with_one_password_gets_in_together(logins):
    """A busy loop makes few passes in the time that a login is allowed."""
    checks = [asyncio.create_task(logins.check("ann", b"right", "here")) for _ in range(500)]
    await checks[0]
    for _ in range(5):
        await asyncio.sleep(0)
    assert [check.result().name for check in checks if check.done()] == ["ann"] * 500


@pytest.mark.asyncio
async def test_another_port_does_not_wait_for_the_feeds_hashes(logins, monkeypatch):
    begun, may_end = threading.Event(), threading.Event()

    def held_if_first(password, stored):
        if not begun.is_set():
            begun.set()
            may_end.wait(10)
        return verify_password(password, stored)

    monkeypatch.setattr(module, "verify_password", held_if_first)
    subscriber = asyncio.create_task(logins.check("ann", b"right", "here", feed=True))
    await asyncio.to_thread(begun.wait, 10)
    assert (await logins.check("bob", b"right", "there")).name == "bob"
    assert not subscriber.done()
    may_end.set()
    assert (await subscriber).name == "ann"


def test_an_allowance_gives_a_burst_and_then_one_each_interval():
    times = [0, 0, 0, 29, 30, 31, 60, 200, 200, 200]
    now = 0
    rate_limit, taken = RateLimit(2, 30, lambda: now), []
    for at in times:
        now = at
        if rate_limit.take("key"):
            taken.append(at)
    assert taken == [0, 0, 30, 60, 200, 200]


def test_the_decoy_for_an_unknown_name_has_the_costs_and_sizes_of_a_real_hash():
    real, decoy = new_account("a", Role.SUBSCRIBER, "pw").password_hash, decoy_hash()
    assert decoy.split("$")[:4] == real.split("$")[:4]
    assert [*map(len, decoy.split("$"))] == [*map(len, real.split("$"))]
    assert not verify_password(b"pw", decoy)
