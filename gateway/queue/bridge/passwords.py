"""Tells whether a payload is from its topic's account. MQTT does not name a publisher."""

import hmac

from gateway.core.inputs import Report
from gateway.engine.payloads import make_report
from gateway.net.logins import LoginFailed, Logins, LoginThrottled
from protocol.iso15022 import find_reference, split_password

_REMEMBERED_WRONG = 100


class HeaderCheck:
    """For one account, until it changes. A hash is spent once on a password, right or wrong."""

    def __init__(self, account: str, logins: Logins, max_bytes: int) -> None:
        self._account = account
        self._logins = logins
        self._max_bytes = max_bytes
        self._right: bytes | None = None
        self._wrong: dict[bytes, None] = {}

    async def report(self, payload: bytes) -> Report:
        """Return what may be kept of the payload."""
        given = split_password(payload[: self._max_bytes])[0]
        if await self._is_right(given):
            return make_report(self._account, given, payload, self._max_bytes)
        return Report(self._account, self._stub(payload), False, len(payload) > self._max_bytes)

    async def _is_right(self, given: bytes) -> bool:
        if not given or given in self._wrong:
            return False
        if self._right is not None and not hmac.compare_digest(given, self._right):
            return False
        try:
            # As an address of its own, so that one account's failures slow no other.
            await self._logins.check(self._account, given, f"broker/{self._account}")
        except LoginFailed:
            self._wrong[given] = None
            if len(self._wrong) > _REMEMBERED_WRONG:
                del self._wrong[next(iter(self._wrong))]
            return False
        except LoginThrottled as error:  # only checks that overlap are, and ours never do
            raise RuntimeError("a password could not be checked") from error
        self._right = given
        return True

    def _stub(self, payload: bytes) -> bytes:
        """Keep only what the refusal needs.

        The real password may be anywhere in such a message, and a hash cannot find it.
        """
        start = payload[: self._max_bytes]
        reference = find_reference(start)
        if self._right and reference and self._right in reference.encode():
            reference = None
        receiver = "NSCCTRRS" if b"NSCCTRRS" in start.partition(b"\n")[0] else "NSCCREGO"
        lines = [
            f"{'':12}{self._account:8}515/000/GSCC{receiver}",
            ":16R:GENL",
            *([f":20C::SEME//{reference}"] if reference else []),
            ":16S:GENL",
            "-",
        ]
        return "\r\n".join(lines).encode()
