"""Where a forwarding site sends, and with which passwords."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.passwords import password_in
from gateway.dealer import links
from gateway.dealer.links import AmqpLogin, AnyLogin, Broker, Link, Login


@dataclass(frozen=True, slots=True)
class Upstream:
    address: Login | Broker  # of a login, the user and the password are not used

    def __str__(self) -> str:
        return str(self.address).rpartition("@")[2]

    def login(self, user: str) -> AnyLogin:
        if isinstance(self.address, Broker):
            return AmqpLogin(self.address, user, "")
        return replace(self.address, user=user)

    def connect(self, login: AnyLogin, to_trace: bool) -> AbstractAsyncContextManager[Link]:
        """A broker's replies are for every account, and are read elsewhere."""
        if isinstance(self.address, Broker):
            return links.connect_broker(self.address, receives=False)
        return links.connect(login, to_trace)


@dataclass(slots=True)
class Passwords:
    """A file is read each time that it is needed, so a new password needs no restart."""

    folder: Path | None
    last_logins: dict[str, str] = field(default_factory=dict, repr=False)

    def of(self, account: str) -> str | None:
        return self._find(account)[0]

    def fault(self, account: str) -> str | None:
        return self._find(account)[1]

    def _find(self, account: str) -> tuple[str | None, str | None]:
        try:
            if self.folder and (path := self.folder / account).exists():
                return password_in(path), None
        except (FeedHandlerError, OSError) as error:
            return None, f"{error}."
        if password := self.last_logins.get(account):
            return password, None
        return None, (
            "Its password for upstream is not known: have it log in, or give it a file in "
            "--password-dir."
        )
