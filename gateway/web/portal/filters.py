"""Reads a report's search bar. A value that cannot be read gets a message beside its field."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import TypeVar

from gateway.core.records import Stage, Status
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.request import PortalRequest, Problem

T = TypeVar("T")

STATUS_SEARCHES = {
    "unsatisfactory": SideSearch(status=Status.UNSATISFACTORY, cancelled=False),
    "questionable": SideSearch(status=Status.QUESTIONABLE, cancelled=False),
    "satisfactory": SideSearch(status=Status.SATISFACTORY, cancelled=False, purged=False),
    "late": SideSearch(late=True),
    "unmatched": SideSearch(stage=Stage.UNMATCHED, other_stages=(Stage.PURGED,), cancelled=False),
    "purged": SideSearch(purged=True, cancelled=False),
    "cancelled": SideSearch(cancelled=True),
}
# The sides behind each of Compliance's figures.
_COUNTS = {
    "reports": SideSearch(),
    "corrected": SideSearch(corrected=True),
    **{
        name: STATUS_SEARCHES[name]
        for name in ("late", "questionable", "unsatisfactory", "cancelled")
    },
}

_YEARS = range(1900, 2200)
_PATTERNS = {
    "cusip": (r"[0-9A-Z*@#]{9}", "A CUSIP has nine letters and digits."),
    "prefix": (r"[0-9A-Z*@#]{1,9}", "Give up to nine letters and digits."),
    "dealer": (r"[!-~]{1,16}", "Give a dealer's symbol, such as ABCD."),
    "condition": (r"[!-~]{1,16}", "Give an indicator, such as M020."),
    "number": (r"[0-9]{16}", "It has 16 digits."),
}


class Filters:
    """`values` is what each field should show, and `errors` what is wrong with it."""

    def __init__(self, request: PortalRequest) -> None:
        self._request, self._query = request, request.query
        self.today = request.context.now().date()
        self.values: dict[str, str] = {}
        self.errors: dict[str, str] = {}

    @property
    def status(self) -> int:
        return 400 if self.errors else 200

    def insist(self) -> None:
        """For an answer that has no fields to show the errors beside."""
        for name, error in self.errors.items():
            raise Problem(400, "This search cannot be read", f"Check “{name}”. {error}")

    def code(self, name: str) -> str | None:
        text = self.values[name] = self._query(name).upper()
        pattern, error = _PATTERNS[name]
        if text and not re.fullmatch(pattern, text):
            self.errors[name] = error
        return text or None

    def control_number(self) -> int | None:
        text = self.code("number")
        return int(text) if text and "number" not in self.errors else None

    def choice(self, name: str, meanings: Mapping[str, T]) -> T | None:
        text = self.values[name] = self._query(name)
        if text and text not in meanings:
            self.errors[name] = "Choose from the list."
        return meanings.get(text)

    def tabs(self, names: Iterable[str]) -> tuple[str, list[tuple[str, str, bool]]]:
        """Return the status that is chosen, and each tab's text and link and whether it is that."""
        links = {name: self._request.link(status=name, before=None) for name in ("", *names)}
        tab = self._query("status") if self._query("status") in links else ""
        return tab, [(name.title() or "All", link, name == tab) for name, link in links.items()]

    def dates(self) -> tuple[date | None, date | None]:
        first, last = self.day("from"), self.day("to")
        if first and last and last < first:
            self.errors["to"] = "This is before the first date."
        return first, last

    def sides(self, status_field: str) -> SideSearch:
        """Read a status and trade dates, or else one of Compliance's counts and days of receipt."""
        status, count = self.choice(status_field, STATUS_SEARCHES), self.choice("count", _COUNTS)
        first, last = self.dates()
        if count is None:
            return replace(status or SideSearch(), traded_from=first, traded_to=last)
        if status:
            self.errors["count"] = "Give a count or a status, not both."
        return replace(count, counted=True, received_from=first, received_to=last)

    def period(self, usual_first: date, usual_last: date) -> tuple[date, date]:
        """With only its last date given, a period has no start."""
        first, last = self.dates()
        if last and not first:
            return date(_YEARS.start, 1, 1), last
        first = first or usual_first
        last = last or max(usual_last, first)
        for name, day in (("from", first), ("to", last)):
            self.values[name] = self.values[name] or day.isoformat()
        return first, last

    def day(self, name: str) -> date | None:
        text = self.values[name] = self._query(name)
        day = read_date(text)
        if text and day is None:
            self.errors[name] = "Give a date, such as 2026-03-02."
        return day


def read_date(text: str) -> date | None:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        return None
    return day if day.year in _YEARS else None
