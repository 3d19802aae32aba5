"""Who is logged in. Sessions live in memory, so a restart or a failover ends them."""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gateway.core.reference import Account
from gateway.site.settings import PortalSettings

if TYPE_CHECKING:  # an unused portal loads none of its pages
    from gateway.web.portal.upload_rows import Upload


@dataclass(slots=True)
class Session:
    token: str
    account: Account
    began_at: float
    used_at: float
    notice: tuple[str, str] | None = None  # a line for the next page to show, and its tone
    upload: "Upload | None" = None


def new_token() -> str:
    return secrets.token_urlsafe(32)


class Sessions:
    """Only a right password makes a session, and each account has a bounded number."""

    def __init__(self, settings: PortalSettings, now: Callable[[], float] = time.time) -> None:
        self._settings = settings
        self._now = now
        self._by_token: dict[str, Session] = {}

    def begin(self, account: Account) -> Session:
        self._by_token = {t: one for t, one in self._by_token.items() if self.is_live(one)}
        own = sorted(self._of(account), key=lambda one: one.used_at, reverse=True)
        for least_used in own[self._settings.sessions_per_user - 1 :]:
            self.end(least_used)
        session = Session(new_token(), account, self._now(), self._now())
        self._by_token[session.token] = session
        return session

    def resume(self, token: str) -> Session | None:
        session = self._by_token.get(token)
        if session is None or not self.is_live(session):
            return None
        session.used_at = self._now()
        return session

    def is_live(self, session: Session) -> bool:
        now = self._now()
        return (
            session.token in self._by_token
            and now < session.used_at + self._settings.idle_seconds
            and now < session.began_at + self._settings.session_seconds
        )

    def end(self, session: Session) -> None:
        self._by_token.pop(session.token, None)

    def account_changed(self, account: Account) -> None:
        for session in self._of(account):
            if account.disabled or account.password_hash != session.account.password_hash:
                self.end(session)
            session.account = account

    def _of(self, account: Account) -> list[Session]:
        return [one for one in self._by_token.values() if one.account.name == account.name]
