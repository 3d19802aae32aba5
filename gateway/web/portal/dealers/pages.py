"""The pages that only show: trades, a trade, what is alleged, and what was sent."""

from dataclasses import replace

from starlette.responses import Response

from gateway.base.instants import instant_of
from gateway.core.records import SideKind
from gateway.core.rttm.validation import resubmit_by
from gateway.reporting.trades import TRADE_KINDS
from gateway.store.audit import LATEST_SEARCHED
from gateway.store.queries.paging import as_csv
from gateway.web.portal.dealers import advice, history, listing, reading, wording
from gateway.web.portal.downloads import download
from gateway.web.portal.filters import STATUS_SEARCHES, Filters
from gateway.web.portal.request import PortalRequest, Problem, number_in
from protocol.business_days import CLOSE_TIME

_KINDS = {
    "": ("All", ()),
    "customer": ("Customer", (SideKind.CUSTOMER,)),
    "inter-dealer": ("Inter-dealer", tuple(TRADE_KINDS)),
    "idro": ("IDRO", (SideKind.IDRO,)),
}


def no_such_trade() -> Problem:
    """Control numbers are public, so another's trade looks like no trade at all."""
    return Problem(404, "No such trade", "None of your trades has this number.")


def side_id(request: PortalRequest) -> int:
    number = number_in(request.http.path_params["side"])
    if number is None:
        raise no_such_trade()
    return number


def _search(request: PortalRequest, filters: Filters) -> listing.TradeSearch:
    kinds = filters.choice("kind", {name: kinds for name, (_, kinds) in _KINDS.items()})
    sides = replace(filters.sides("status"), kinds=kinds or (), dealer=filters.code("dealer"))
    policy = request.context.settings.policy()
    return listing.TradeSearch(request.account, policy, sides, request.query("find"))


async def trades(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, before = _search(request, filters), request.number("before")
    since = instant_of(search.policy.calendar.add(filters.today, -1), CLOSE_TIME)
    found = await request.backend.workers.run(listing.list_trades, search, before, since)
    tab, tabs = filters.tabs(STATUS_SEARCHES)
    symbols = filter(None, (*found.dealers, search.sides.dealer))
    return request.render(
        "dealers/trades.html",
        filters.status,
        listing=found,
        filters=filters,
        dealers={"": "All"} | {symbol: symbol for symbol in symbols},
        tab=tab,
        tabs=tabs,
        kinds={key: text for key, (text, _) in _KINDS.items()},
        is_narrowed=any(map(request.query, ("find", "kind", "dealer", "from", "to", "count"))),
        reasons=advice.reasons,
        wording=wording,
    )


async def trades_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    search, columns = _search(request, filters), listing.TradeRow._fields
    filters.insist()
    pieces = request.backend.workers.stream(as_csv, listing.trade_rows, search, columns)
    return await download(request, f"trades-{filters.today}.csv", pieces)


async def trade(request: PortalRequest) -> Response:
    record = await request.backend.workers.run(
        history.read_record, request.account, side_id(request), request.number("before")
    )
    if record is None:
        raise no_such_trade()
    side, now, policy = record.side, request.context.now(), request.context.settings.policy()
    resubmit = resubmit_by(side, policy) if side.comparison else None
    return request.render(
        "dealers/trade.html",
        record=record,
        allowed=reading.changes_allowed(request.account, side, now.date()),
        reasons=advice.reasons(side, policy.rules.codes),
        resubmit_by=resubmit,
        now=now,
        wording=wording,
    )


async def alleged(request: PortalRequest) -> Response:
    before = request.number("before")
    rows, older = await request.backend.workers.run(reading.list_alleged, request.account, before)
    return request.render("dealers/alleged.html", rows=rows, older=older, wording=wording)


async def alleged_csv(request: PortalRequest) -> Response:
    columns = listing.AllegedRow._fields
    pieces = request.backend.workers.stream(as_csv, listing.alleged_rows, request.account, columns)
    return await download(request, f"alleged-{request.context.now().date()}.csv", pieces)


def _sent_search(request: PortalRequest) -> reading.SentSearch:
    return reading.SentSearch(request.account.name, request.query("show") == "unapplied")


async def sent(request: PortalRequest) -> Response:
    search, before = _sent_search(request), request.number("before")
    receipts, older = await request.backend.workers.run(reading.list_sent, search, before)
    return request.render(
        "dealers/sent.html",
        receipts=receipts,
        older=older,
        unapplied=search.unapplied,
        searched=LATEST_SEARCHED,
        wording=wording,
    )


async def sent_csv(request: PortalRequest) -> Response:
    search, columns = _sent_search(request), listing.SentRow._fields
    pieces = request.backend.workers.stream(as_csv, listing.sent_rows, search, columns)
    return await download(request, f"sent-{request.context.now().date()}.csv", pieces)
