"""The pages that only show: TRACE trades, their CSV, and one trade with its history."""

from itertools import pairwise

from starlette.responses import Response

from gateway.core.trace_records import Status
from gateway.store.queries.paging import as_csv
from gateway.store.queries.trace_trades import MARKS, TraceSearch, find_trades, trade_history
from gateway.web.portal.downloads import download
from gateway.web.portal.filters import Filters
from gateway.web.portal.firms import export
from gateway.web.portal.firms.preparing import changes_allowed
from gateway.web.portal.firms.wording import describe
from gateway.web.portal.request import PortalRequest, Problem, number_in

_ROLES = {"": "Either", "reporting": "Reporting party", "contra": "Contra party"}
_MARKS = {"": "Any"} | {name: name.capitalize() for name in MARKS}


def no_such_trade() -> Problem:
    return Problem(404, "No such trade", "No TRACE trade that you may see has this number.")


def control_number(request: PortalRequest) -> int:
    return number_in(request.http.path_params["number"]) or 0


def _search(request: PortalRequest, filters: Filters) -> TraceSearch:
    return TraceSearch(
        request.account,
        request.query("find"),
        filters.choice("role", {name: name for name in _ROLES}) or "",
        filters.choice("status", {status.value: status for status in Status}),
        *filters.dates(),
        filters.choice("mark", {name: name for name in MARKS}),
    )


async def trades(request: PortalRequest) -> Response:
    filters = Filters(request)
    tab, tabs = filters.tabs(status.value for status in Status)
    search, before = _search(request, filters), request.number("before")
    page = await request.backend.workers.run(find_trades, search, before)
    return request.render(
        "firms/trades.html",
        filters.status,
        page=page,
        rows=[] if filters.errors else [(one, describe(one)) for one in page.trades],
        tab=tab,
        tabs=tabs,
        roles=_ROLES,
        marks=_MARKS,
        filters=filters,
        is_narrowed=any(map(request.query, ("find", "role", "mark", "from", "to", "before"))),
    )


async def trades_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search = _search(request, filters)
    filters.insist()
    pieces = request.backend.workers.stream(as_csv, export.rows, search, export.Row._fields)
    return await download(request, f"trace-{filters.today}.csv", pieces)


async def trade(request: PortalRequest) -> Response:
    workers = request.backend.workers
    history = await workers.run(trade_history, request.account, control_number(request))
    if history is None:
        raise no_such_trade()
    described = [describe(one) for one in history.versions]
    changes = [
        [(label, old[label], text) for label, text in new.items() if text != old[label]]
        for old, new in pairwise(described)
    ]
    return request.render(
        "firms/trade.html",
        history=history,
        terms=describe(history.trade),
        versions=list(zip(history.versions, [[], *changes], strict=True)),
        allowed=changes_allowed(history.viewer, history.trade, request.context.now().date()),
    )
