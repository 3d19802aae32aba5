"""Surveillance reports (facility description, "Surveillance database"), and dealers' statistics."""

from collections.abc import Callable
from datetime import date
from sqlite3 import Connection
from typing import Any, TypeVar

from starlette.responses import Response

from gateway.core.records import Status
from gateway.store.queries import compliance as tallying
from gateway.store.queries import prices, public, trails
from gateway.store.queries.paging import PIECE_ROWS, Rows, as_csv
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.downloads import download
from gateway.web.portal.filters import Filters
from gateway.web.portal.request import PortalRequest, Problem

Search = TypeVar("Search")
Report = Callable[[Connection, Search, Any, int], Rows[Any, Any]]

_STANDINGS: dict[str, dict[str, Any]] = {
    "late": {"late": True},
    "questionable": {"status": Status.QUESTIONABLE, "cancelled": False},
    "unsatisfactory": {"status": Status.UNSATISFACTORY, "cancelled": False},
    "satisfactory": {"status": Status.SATISFACTORY, "cancelled": False},
    "cancelled": {"cancelled": True},
}


def _trail_search(filters: Filters) -> SideSearch:
    first, last = filters.dates()
    return SideSearch(
        dealer=filters.code("dealer"),
        cusip=filters.code("cusip"),
        condition=filters.code("condition"),
        control_number=filters.control_number(),
        traded_from=first,
        traded_to=last,
        **filters.choice("standing", _STANDINGS) or {},
    )


def _amendment_search(filters: Filters) -> trails.AmendmentSearch:
    cancels = filters.choice("record", {"modify": False, "cancel": True})
    first, last = filters.dates()
    return trails.AmendmentSearch(
        first, last, filters.code("dealer"), filters.code("cusip"), cancels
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


async def _show(
    request: PortalRequest,
    filters: Filters,
    template: str,
    report: Callable[[Connection, Search, Any], Rows[Any, Any]],
    search: Search,
    cursor: object,
) -> Response:
    page = None if filters.errors else await request.backend.workers.run(report, search, cursor)
    return request.render(template, filters.status, filters=filters, page=page)


async def trail(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, before = _trail_search(filters), filters.number("before")
    return await _show(request, filters, "trail.html", trails.trail, search, before)


async def amendments(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, before = _amendment_search(filters), filters.number("before")
    return await _show(request, filters, "amendments.html", trails.amendments, search, before)


async def ranges(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, after = _range_search(request, filters), request.query("after")
    return await _show(request, filters, "ranges.html", prices.ranges, search, after)


async def compliance(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, found = _compliance_search(request, filters), None
    skip = filters.number("skip") or 0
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


async def _export(
    request: PortalRequest,
    filters: Filters,
    name: str,
    report: Report[Search],
    search: Search,
    columns: tuple[str, ...],
    piece_rows: int = PIECE_ROWS,
) -> Response:
    filters.insist()
    pieces = request.backend.workers.stream(as_csv, report, search, columns, piece_rows)
    return await download(request, f"{name}-{filters.today}.csv", pieces)


async def trail_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, columns = _trail_search(filters), trails.Message._fields
    return await _export(
        request, filters, "audit", trails.trail, search, columns, trails.PIECE_ROWS
    )


async def amendments_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, columns = _amendment_search(filters), trails.Amendment._fields
    return await _export(
        request, filters, "changes", trails.amendments, search, columns, trails.PIECE_ROWS
    )


async def ranges_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, columns = _range_search(request, filters), prices.Range._fields
    return await _export(request, filters, "highs-and-lows", prices.ranges, search, columns)


async def compliance_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, columns = _compliance_search(request, filters), tallying.Tally._fields
    return await _export(request, filters, "compliance", tallying.tallies, search, columns)


async def years(request: PortalRequest) -> Response:
    found = await request.backend.workers.run(public.years)
    return request.render("years.html", years=found, this_year=Filters(request).today.year)


async def historical_file(request: PortalRequest) -> Response:
    workers, text = request.backend.workers, request.http.path_params["year"]
    if text not in [str(one.year) for one in await workers.run(public.years)]:
        raise Problem(404, "No such year", "The list has the years in which this site was open.")
    version = request.context.settings.policy().feed_version
    pieces = workers.stream(public.historical_file, int(text), version)
    return await download(request, f"historical-{text}.TXT", pieces)
