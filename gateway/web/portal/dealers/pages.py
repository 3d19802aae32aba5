"""The pages that only show: trades, a trade, what is alleged, and what was sent."""

from dataclasses import replace
from datetime import date

from starlette.responses import Response

from gateway.base.instants import instant_of
from gateway.core.records import SideKind
from gateway.reporting.trades import TRADE_KINDS
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.dealers import advice, reading, wording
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


async def trades(request: PortalRequest) -> Response:
    days: dict[str, date] = {}
    errors = {}
    for name in ("from", "to"):
        try:
            if text := request.query(name):
                days[name] = date.fromisoformat(text)
        except ValueError:
            errors[name] = "Write it like 2026-03-02."
    tab, tabs = Filters(request).tabs(STATUS_SEARCHES)
    search = replace(
        STATUS_SEARCHES.get(tab, SideSearch()),
        kinds=_KINDS.get(request.query("kind"), _KINDS[""])[1],
        dealer=request.query("dealer") or None,
        traded_from=days.get("from"),
        traded_to=days.get("to"),
    )
    before = request.number("before")
    yesterday = request.context.settings.policy().calendar.add(request.context.now().date(), -1)
    since = instant_of(yesterday, CLOSE_TIME)
    listing = await request.backend.workers.run(
        reading.list_trades, request.account, search, request.query("find"), before, since
    )
    return request.render(
        "dealers/trades.html",
        400 if errors else 200,
        listing=listing,
        errors=errors,
        dealers={"": "All"} | {symbol: symbol for symbol in listing.dealers},
        tab=tab,
        tabs=tabs,
        kinds={key: text for key, (text, _) in _KINDS.items()},
        is_narrowed=any(map(request.query, ("find", "kind", "dealer", "from", "to"))),
        reasons=advice.reasons,
        wording=wording,
    )


async def trade(request: PortalRequest) -> Response:
    record = await request.backend.workers.run(
        reading.read_record, request.account, side_id(request)
    )
    if record is None:
        raise no_such_trade()
    today = request.context.now().date()
    return request.render(
        "dealers/trade.html",
        record=record,
        allowed=reading.changes_allowed(request.account, record.side, today),
        reasons=advice.reasons(record.side, request.context.settings.rules.codes),
        wording=wording,
    )


async def alleged(request: PortalRequest) -> Response:
    before = request.number("before")
    rows, older = await request.backend.workers.run(reading.list_alleged, request.account, before)
    return request.render("dealers/alleged.html", rows=rows, older=older, wording=wording)


async def sent(request: PortalRequest) -> Response:
    before = request.number("before")
    receipts, older = await request.backend.workers.run(reading.list_sent, request.account, before)
    return request.render("dealers/sent.html", receipts=receipts, older=older, wording=wording)
