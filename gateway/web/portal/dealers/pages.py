"""The pages that only show: trades, a trade, what is alleged, and what was sent."""

import re
from dataclasses import replace
from datetime import date

from starlette.responses import Response

from gateway.base.instants import instant_of
from gateway.core.records import SideKind, Stage, Status
from gateway.reporting.trades import TRADE_KINDS
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.dealers import advice, reading, wording
from gateway.web.portal.request import PortalRequest, Problem
from protocol.business_days import CLOSE_TIME

_TABS = {
    "": ("All", SideSearch()),
    "unsatisfactory": ("Unsatisfactory", SideSearch(status=Status.UNSATISFACTORY, cancelled=False)),
    "questionable": ("Questionable", SideSearch(status=Status.QUESTIONABLE, cancelled=False)),
    "satisfactory": ("Satisfactory", SideSearch(status=Status.SATISFACTORY, cancelled=False)),
    "late": ("Late", SideSearch(late=True)),
    "unmatched": ("Unmatched", SideSearch(stage=Stage.UNMATCHED, cancelled=False)),
    "cancelled": ("Cancelled", SideSearch(cancelled=True)),
}
_KINDS = {
    "": ("All", ()),
    "customer": ("Customer", (SideKind.CUSTOMER,)),
    "inter-dealer": ("Inter-dealer", tuple(TRADE_KINDS)),
    "idro": ("IDRO", (SideKind.IDRO,)),
}


def number_in(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else None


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
    tab = request.query("status") if request.query("status") in _TABS else ""
    search = replace(
        _TABS[tab][1],
        kinds=_KINDS.get(request.query("kind"), _KINDS[""])[1],
        dealer=request.query("dealer") or None,
        traded_from=days.get("from"),
        traded_to=days.get("to"),
    )
    before = number_in(request.query("before"))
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
        tabs=[
            (t, request.link(status=key, before=None), key == tab) for key, (t, _) in _TABS.items()
        ],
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
    before = number_in(request.query("before"))
    rows, older = await request.backend.workers.run(reading.list_alleged, request.account, before)
    return request.render("dealers/alleged.html", rows=rows, older=older, wording=wording)


async def sent(request: PortalRequest) -> Response:
    before = number_in(request.query("before"))
    receipts, older = await request.backend.workers.run(reading.list_sent, request.account, before)
    return request.render("dealers/sent.html", receipts=receipts, older=older, wording=wording)
