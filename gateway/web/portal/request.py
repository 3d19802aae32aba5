"""One request for a page: what its handler may know, and how it answers."""

import hashlib
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import urlencode

from starlette.datastructures import FormData
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from gateway.core.reference import Account
from gateway.engine.process import SequencerProcess
from gateway.feed.log import FeedLog
from gateway.files.publisher import FilePublisher
from gateway.net.accounts import password_expires_at
from gateway.net.context import PortContext
from gateway.ops.status.history import History
from gateway.ops.status.report import StatusReport
from gateway.queue.reply_queue import ReplyQueues
from gateway.store.reader import StoreReader
from gateway.store.workers import Workers
from gateway.web.portal import rendering
from gateway.web.portal.access import PAGES, Needs, Page
from gateway.web.portal.sessions import Session, Sessions, new_token
from gateway.web.portal.unsent import account_mark

_TOKEN = re.compile(r"[\w-]{43}", re.ASCII)


@dataclass(eq=False)
class Problem(Exception):
    """Raise it to answer with an error page."""

    status: int
    title: str
    cure: str


def number_in(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else None


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)


@dataclass(frozen=True, slots=True)
class Backend:
    """What pages read from, and send reports to."""

    ports: dict[str, int]
    sequencer: SequencerProcess
    reader: StoreReader
    workers: Workers
    feed_log: FeedLog
    files: FilePublisher
    reply_queues: ReplyQueues
    history: History
    read_status: Callable[[], Awaitable[StatusReport]]


class PortalRequest:
    def __init__(
        self, http: Request, page: Page, context: PortContext, backend: Backend, sessions: Sessions
    ) -> None:
        self.http = http
        self.page = page
        self.context = context
        self.backend = backend
        self.sessions = sessions
        self.address: str = http.state.slot.address
        self.is_relay = "queue" not in backend.ports
        self.is_post = http.method == "POST"
        self.form = FormData()  # of a POST, once its CSRF token has been checked
        # A GET of an unsent form, which passes for its POST. It must be shown, and not sent.
        self.is_restored = False
        # Browsers share cookies between a host's ports, where there may be several sites.
        self._cookie_name = f"__Host-rtrs-{backend.ports['web']}"
        self._cookie = http.cookies.get(self._cookie_name, "")
        # A client that has not logged in has a token too, so that a login cannot be forged.
        self._token = self._cookie if _TOKEN.fullmatch(self._cookie) else new_token()
        self.session: Session | None = sessions.resume(self._token)
        self._shows_token = False

    @property
    def account(self) -> Account:
        assert self.session is not None, "a public page has no account"
        return self.session.account

    @property
    def is_live(self) -> bool:
        """Whether the page may still be shown. An answer that streams must keep asking."""
        live = self.session is not None and self.sessions.is_live(self.session)
        return live and self.page.admits(self.account) and not self.why_unavailable(self.page)

    @property
    def day_is_open(self) -> bool:
        day = self.backend.feed_log.day
        return day is not None and day.close_position is None

    @property
    def password_seconds(self) -> float:
        """How long the account's password has left."""
        days = self.context.settings.accounts.password_days
        return password_expires_at(self.account, days) - time.time()

    @property
    def csrf(self) -> str:
        self._shows_token = True
        mark = account_mark(self.account.name) if self.session else ""
        return hashlib.sha256(f"csrf {self._token}".encode()).hexdigest() + mark

    def query(self, name: str) -> str:
        return self.http.query_params.get(name, "").strip()

    def number(self, name: str) -> int | None:
        """Read a pager's cursor. Nobody types one, so one that is wrong gives the first page."""
        return number_in(self.query(name))

    def field(self, name: str) -> str:
        value = self.form.get(name)
        return value if isinstance(value, str) else ""

    def link(self, path: str | None = None, /, **changes: object) -> str:
        """Return this page's address, or `path`, with the query changed. None drops a key."""
        query = {**self.http.query_params, **changes}
        text = urlencode({key: value for key, value in query.items() if value not in (None, "")})
        return (path or self.http.url.path) + (f"?{text}" if text else "")

    def why_unavailable(self, page: Page) -> Problem | None:
        if Needs.REPORTS in page.needs and self.is_relay:
            return Problem(404, "This site is a relay", "It has only the feed, and no reports.")
        if Needs.ACTIVE in page.needs and not self.context.site_status.active:
            return Problem(
                503, "This site is not active", "Use the active site, or try again in a moment."
            )
        return None

    def may_open(self, path: str) -> bool:
        """`path` is as the access table has it."""
        return any(page.path == path and self._offers(page) for page in PAGES)

    def navigation(self) -> list[Page]:
        return [page for page in PAGES if page.label and self._offers(page)]

    def _offers(self, page: Page) -> bool:
        if self.session is None or self.password_seconds <= 0:
            return False
        return page.admits(self.account) and not self.why_unavailable(page)

    def tell(self, notice: str, tone: str = "good") -> None:
        """Show a line at the top of the next page."""
        assert self.session is not None
        self.session.notice = notice, tone

    def render(self, template: str, status: int = 200, /, **values: object) -> Response:
        notice = None
        if self.session:
            notice, self.session.notice = self.session.notice, None
        navigation = self.navigation()
        within = [page.path for page in navigation if self.http.url.path.startswith(page.path)]
        frame = {"navigation": navigation, "here": max(within, key=len, default=None)}
        values = {**frame, **values, "request": self, "notice": notice}
        return HTMLResponse(rendering.TEMPLATES.get_template(template).render(values), status)

    def log_in(self, account: Account) -> None:
        self.log_out()
        self.session = self.sessions.begin(account)
        self._token = self.session.token

    def log_out(self) -> None:
        if self.session:
            self.sessions.end(self.session)
        self.session, self._token, self._shows_token = None, new_token(), True

    def set_cookie(self, response: Response) -> None:
        if self._shows_token and self._token != self._cookie:
            # Lax, so that a link in a mail opens its trade. No GET changes anything.
            response.set_cookie(
                self._cookie_name, self._token, secure=True, httponly=True, samesite="lax"
            )
