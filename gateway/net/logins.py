"""Checks passwords for every port.

A hash takes tens of milliseconds, so it runs off the event loop and successes are remembered.
Guessing must be slow, but locking an account after failures would let anyone lock its owner out.
So nothing is ever locked. An address that has failed too often has its attempts queued and delayed.
The right password still works there, and an account that has logged in from it before is exempt.
"""

import asyncio
import hmac
import os
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from gateway.base.metrics import Metrics
from gateway.core.reference import Account
from gateway.net.accounts import (
    decoy_hash,
    password_expires_at,
    verify_password,
)
from gateway.net.rate_limit import RateLimit

_FAILURE_FORGIVEN_SECONDS = 6.0
_THROTTLE_SECONDS = 0.2
_MOST_THROTTLED = 10
_KNOWN_ORIGINS = 30_000

_Verify = Callable[[], Awaitable[bool]]  # hashes an attempt's password


class LoginFailed(Exception):
    """The name or password is wrong, the password has expired, or the account is disabled."""


class PasswordExpired(LoginFailed):
    """The password is right, but is good only for changing it."""

    def __init__(self, account: Account) -> None:
        super().__init__()
        self.account = account


class LoginThrottled(Exception):
    """The address has too many attempts waiting. The password was not looked at."""


@dataclass(slots=True)
class _Attempts:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    length: int = 0


class Logins:
    def __init__(
        self,
        accounts: dict[str, Account],
        max_failures: int,
        metrics: Metrics,
        password_days: float = 0,
    ) -> None:
        self._password_days = password_days
        self._accounts = accounts
        self._metrics = metrics
        self._failures = RateLimit(max_failures, _FAILURE_FORGIVEN_SECONDS)
        self._key = os.urandom(32)
        self._verified: dict[str, bytes] = {}  # an account's name, and its password's digest
        self._known_origins: OrderedDict[tuple[str, str], None] = OrderedDict()
        self._queues: dict[str, _Attempts] = {}
        self._first_attempts: dict[tuple[str, str, bytes], asyncio.Event] = {}
        # After a restart the feed has thousands to hash, and a dealer must not wait behind them.
        self._hashing = ThreadPoolExecutor(1, "passwords")
        self._feed_hashing = ThreadPoolExecutor(1, "feed-passwords")
        # An unknown name costs the same hash as a known one, so that timing names no account.
        self._decoy = decoy_hash()

    def close(self) -> None:
        self._hashing.shutdown(cancel_futures=True)
        self._feed_hashing.shutdown(cancel_futures=True)

    def accounts(self) -> list[Account]:
        return list(self._accounts.values())

    def is_current(self, account: Account) -> bool:
        return self._accounts[account.name] is account

    def account_changed(self, account: Account) -> None:
        self._accounts[account.name] = account
        self._verified.pop(account.name, None)

    async def check(
        self, name: str, password: bytes, address: str, *, feed: bool = False
    ) -> Account:
        """Return the account, or raise `LoginFailed` or `LoginThrottled`."""
        digest = hmac.digest(self._key, password, "sha256")
        hashing = self._feed_hashing if feed else self._hashing
        verify = partial(self._hash, hashing, name, password, digest)
        # The queue advances by one for each pass of the event loop, which is too slow for the
        # thousands who return after a restart. So copies of an attempt wait for the first, outside
        # the queue, and then find its password remembered. If it was wrong, each counts as ever.
        attempt = (name, address, digest)
        if first := self._first_attempts.get(attempt):
            await first.wait()
        elif name not in self._verified and not self._failures.is_spent(address):
            self._first_attempts[attempt] = asyncio.Event()
            try:
                return await self._check(name, verify, digest, address)
            finally:
                self._first_attempts.pop(attempt).set()
        return await self._check(name, verify, digest, address)

    async def _check(self, name: str, verify: _Verify, digest: bytes, address: str) -> Account:
        origin = (name, address)
        quick = self._is_trusted(origin) or not self._failures.is_spent(address)
        if quick and self._matches(name, digest):
            return self._admit(origin)
        # A known wrong password counts at once, or a burst of guesses would all be free.
        counted = name in self._verified and not self._matches(name, digest)
        if counted:
            self._count_failure(origin)

        if await self._check_queued(name, verify, digest, address):
            return self._admit(origin)
        if not counted:
            self._count_failure(origin)
        # An unknown name may be a password typed in the wrong box, so it is not logged.
        self._metrics.refuse(
            "login_failed", address=address, user=name if name in self._accounts else None
        )
        raise LoginFailed

    async def _check_queued(self, name: str, verify: _Verify, digest: bytes, address: str) -> bool:
        origin = (name, address)
        queue = self._queues.setdefault(address, _Attempts())
        queue.length += 1
        try:
            async with queue.lock:
                if self._failures.is_spent(address):
                    if self._is_trusted(origin) and name in self._verified:
                        if self._matches(name, digest):
                            return True
                        self._failures.take(origin)
                    # The oldest give way, so a burst of guesses cannot keep a later login out.
                    if queue.length > _MOST_THROTTLED:
                        self._metrics.refuse("failed_logins", address=address)
                        raise LoginThrottled
                    await asyncio.sleep(_THROTTLE_SECONDS)
                return self._matches(name, digest) or await verify()
        finally:
            queue.length -= 1
            if not queue.length:
                del self._queues[address]

    async def _hash(self, hashing: Executor, name: str, password: bytes, digest: bytes) -> bool:
        account = self._accounts.get(name)
        stored = account.password_hash if account else self._decoy
        loop = asyncio.get_running_loop()
        right = await loop.run_in_executor(hashing, verify_password, password, stored)
        if right and account and not account.disabled and self._accounts[name] is account:
            self._verified[name] = digest
            return True
        return False

    def _is_trusted(self, origin: tuple[str, str]) -> bool:
        return origin in self._known_origins and not self._failures.is_spent(origin)

    def _matches(self, name: str, digest: bytes) -> bool:
        return hmac.compare_digest(self._verified.get(name, b""), digest)

    def _count_failure(self, origin: tuple[str, str]) -> None:
        self._failures.take(origin[1])
        if origin in self._known_origins:
            self._failures.take(origin)

    def _admit(self, origin: tuple[str, str]) -> Account:
        self._known_origins[origin] = None
        self._known_origins.move_to_end(origin)
        if len(self._known_origins) > _KNOWN_ORIGINS:
            self._known_origins.popitem(last=False)
        account = self._accounts[origin[0]]
        if time.time() >= password_expires_at(account, self._password_days):
            self._metrics.refuse("password_expired", address=origin[1], user=account.name)
            raise PasswordExpired(account)
        return account
