"""Keeps the forms that arrive after their login has ended, to be shown again after the next.

A kept form is never sent: its user sees it filled in, and sends it anew. Anyone can make the site
keep one, so their number is bounded, as `bodies` bounds their size.
"""

import hashlib
import time
from collections.abc import Callable
from typing import NamedTuple

from starlette.datastructures import FormData

from gateway.web.portal.sessions import new_token

MOST_FORMS = 200  # past it, the oldest is forgotten


def account_mark(name: str) -> str:
    """Return what a form's CSRF token ends with, so that it is shown to no other account."""
    return hashlib.sha256(f"account {name}".encode()).hexdigest()[:16]


class _Kept(NamedTuple):
    path: str
    form: FormData
    until: float


class UnsentForms:
    def __init__(self, seconds: float, now: Callable[[], float] = time.monotonic) -> None:
        self._seconds = seconds
        self._now = now
        self._by_key: dict[str, _Kept] = {}

    def keep(self, path: str, form: FormData) -> str:
        """Return the secret key with which to take it."""
        if len(self._by_key) >= MOST_FORMS:
            del self._by_key[next(iter(self._by_key))]
        self._by_key[key := new_token()] = _Kept(path, form, self._now() + self._seconds)
        return key

    def take(self, key: str, path: str, account: str) -> FormData | None:
        """A form is given once, or Back would offer it again after it has been sent."""
        kept = self._by_key.get(key)
        if kept is None or kept.path != path or self._now() >= kept.until:
            return None
        if not str(kept.form.get("csrf")).endswith(account_mark(account)):
            return None
        return self._by_key.pop(key).form
