"""The pages that only show: trades, a trade, what is alleged, and what was sent."""

import re
from dataclasses import replace
from datetime import date

from starlette.responses import Response

from gateway.base.instants import instant_of, wall_time
from gateway.core.records import SideKind, Stage, Status
from gateway.store.queries.sides import SideSearch
from gateway.web.portal.dealers import advice, reading, wording
from gateway.web.portal.dealers.form_fields import TRADE_KINDS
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


def side_id(visit: PortalRequest) -> int:
    number = number_in(visit.request.path_params["side"])
    if number is None:
        raise no_such_trade()
    return number


async def trades(visit: PortalRequest) -> Response:
    days: dict[str, date] = {}
    errors = {}
    for name in ("from", "to"):
        try:
            if text := visit.query(name):
                days[name] = date.fromisoformat(text)
        except ValueError:
            errors[name] = "Write it like 2026-03-02."
    tab = visit.query("status") if visit.query("status") in _TABS else ""
    search = replace(
        _TABS[tab][1],
        kinds=_KINDS.get(visit.query("kind"), _KINDS[""])[1],
        dealer=visit.query("dealer") or None,
        traded_from=days.get("from"),
        traded_to=days.get("to"),
    )
    gateway, before = visit.gateway, number_in(visit.query("before"))
    yesterday = gateway.settings.policy().calendar.add(wall_time(gateway.clock.now()).date(), -1)
    since = instant_of(yesterday, CLOSE_TIME)
    listing = await gateway.workers.run(
        reading.list_trades, visit.account, search, visit.query("find"), before, since
    )
    return visit.render(
        "dealers/trades.html",
        400 if errors else 200,
        listing=listing,
        errors=errors,
        dealers={"": "All"} | {symbol: symbol for symbol in listing.dealers},
        tab=tab,
        tabs=[
            (t, visit.link(status=key, before=None), key == tab) for key, (t, _) in _TABS.items()
        ],
        kinds={key: text for key, (text, _) in _KINDS.items()},
        is_narrowed=any(map(visit.query, ("find", "kind", "dealer", "from", "to"))),
        reasons=advice.reasons,
        wording=wording,
    )


async def trade(visit: PortalRequest) -> Response:
    gateway = visit.gateway
    record = await gateway.workers.run(reading.read_record, visit.account, side_id(visit))
    if record is None:
        raise no_such_trade()
    today = wall_time(gateway.clock.now()).date()
    return visit.render(
        "dealers/trade.html",
        record=record,
        allowed=reading.changes_allowed(visit.account, record.side, today),
        reasons=advice.reasons(record.side, gateway.settings.rules.codes),
        wording=wording,
    )


async def alleged(visit: PortalRequest) -> Response:
    before = number_in(visit.query("before"))
    rows, older = await visit.gateway.workers.run(reading.list_alleged, visit.account, before)
    return visit.render("dealers/alleged.html", rows=rows, older=older, wording=wording)


async def sent(visit: PortalRequest) -> Response:
    before = number_in(visit.query("before"))
    receipts, older = await visit.gateway.workers.run(reading.list_sent, visit.account, before)
    return visit.render("dealers/sent.html", receipts=receipts, older=older, wording=wording)
