"""Surveillance reports (facility description, "Surveillance database"), and dealers' statistics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Generic, TypeVar

from starlette.responses import Response

from gateway.store.queries import compliance as tallying
from gateway.store.queries import corrections, prices, public, trails
from gateway.store.queries.paging import PIECE_ROWS, Rows, as_csv
from gateway.store.queries.sides import SideSearch
from gateway.store.search_index import Amending
from gateway.web.portal.dealers import wording
from gateway.web.portal.downloads import download
from gateway.web.portal.filters import Filters
from gateway.web.portal.request import PortalRequest, Problem

Search = TypeVar("Search")

_RECORDS = {one.name.lower(): one for one in Amending}


def _trail_search(request: PortalRequest, filters: Filters) -> SideSearch:
    return replace(
        filters.sides("standing"),
        dealer=filters.code("dealer"),
        cusip=filters.code("cusip"),
        condition=filters.code("condition"),
        control_number=filters.control_number(),
    )


def _amendment_search(request: PortalRequest, filters: Filters) -> trails.AmendmentSearch:
    record = filters.choice("record", _RECORDS)
    first, last = filters.dates()
    return trails.AmendmentSearch(
        first, last, filters.code("dealer"), filters.code("cusip"), record
    )


def _last_business_day(request: PortalRequest, filters: Filters) -> date:
    day = request.backend.feed_log.day
    return day.business_date if day else filters.today


def _range_search(request: PortalRequest, filters: Filters) -> prices.RangeSearch:
    day = _last_business_day(request, filters)
    return prices.RangeSearch(*filters.period(day, day), filters.code("prefix") or "")


def _compliance_search(request: PortalRequest, filters: Filters) -> tallying.ComplianceSearch:
    day = _last_business_day(request, filters)
    return tallying.ComplianceSearch(
        request.account,
        *filters.period(day.replace(day=1), day),
        filters.code("dealer"),
        filters.choice("order", {name: name for name in tallying.ORDERS}) or "dealer",
    )


@dataclass(frozen=True, slots=True)
class _Report(Generic[Search]):
    """One search, shown a page at a time or exported whole."""

    file_name: str
    read_search: Callable[[PortalRequest, Filters], Search]
    query: Callable[..., Rows[Any, Any]]  # of a connection, the search, a cursor and a row count
    columns: tuple[str, ...]
    piece_rows: int = PIECE_ROWS

    async def show(self, request: PortalRequest, template: str, cursor: object) -> Response:
        filters, workers = Filters(request), request.backend.workers
        search = self.read_search(request, filters)
        page = None if filters.errors else await workers.run(self.query, search, cursor)
        return request.render(template, filters.status, filters=filters, page=page, wording=wording)

    async def csv(self, request: PortalRequest) -> Response:
        filters, workers = Filters(request), request.backend.workers
        search = self.read_search(request, filters)
        filters.insist()
        pieces = workers.stream(as_csv, self.query, search, self.columns, self.piece_rows)
        return await download(request, f"{self.file_name}-{filters.today}.csv", pieces)


TRAIL = _Report("audit", _trail_search, trails.trail, trails.Message._fields, trails.PIECE_ROWS)
AMENDMENTS = _Report(
    "changes", _amendment_search, trails.amendments, trails.Amendment._fields, trails.PIECE_ROWS
)
RANGES = _Report("highs-and-lows", _range_search, prices.ranges, prices.Range._fields)
COMPLIANCE = _Report("compliance", _compliance_search, tallying.tallies, tallying.Tally._fields)
TIMES = _Report(
    "corrections", _compliance_search, corrections.every_dealer, corrections.Times._fields
)


async def trail(request: PortalRequest) -> Response:
    return await TRAIL.show(request, "trail.html", request.number("before"))


async def amendments(request: PortalRequest) -> Response:
    return await AMENDMENTS.show(request, "amendments.html", request.number("before"))


async def ranges(request: PortalRequest) -> Response:
    return await RANGES.show(request, "ranges.html", request.query("after"))


async def compliance(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, found = _compliance_search(request, filters), None
    skip = request.number("skip") or 0
    if not filters.errors:
        found = await request.backend.workers.run(tallying.compliance, search, skip)
    return request.render(
        "compliance.html",
        filters.status,
        filters=filters,
        found=found,
        order=search.order,
        skip=skip,
        page_rows=tallying.PAGE_ROWS,
    )


async def times(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, found = _compliance_search(request, filters), None
    if not filters.errors:
        skip = request.number("skip")
        found = await request.backend.workers.run(corrections.correction_times, search, skip)
    return request.render("corrections.html", filters.status, filters=filters, found=found)


async def years(request: PortalRequest) -> Response:
    found = await request.backend.workers.run(public.years)
    return request.render("years.html", years=found, this_year=request.context.now().year)


async def historical_file(request: PortalRequest) -> Response:
    workers, text = request.backend.workers, request.http.path_params["year"]
    if text not in [str(one.year) for one in await workers.run(public.years)]:
        raise Problem(404, "No such year", "The list has the years in which this site was open.")
    version = request.context.settings.policy().feed_version
    pieces = workers.stream(public.historical_file, int(text), version)
    return await download(request, f"historical-{text}.TXT", pieces)
