"""A TRACE firm's pages: its trades, and one trade with its history."""

from itertools import pairwise

from starlette.responses import Response

from gateway.core.trace_records import Status, TraceTrade
from gateway.store.queries.trace_trades import TraceSearch, find_trades, trade_history
from gateway.web.portal.dealers.pages import no_such_trade
from gateway.web.portal.filters import Filters
from gateway.web.portal.rendering import figure
from gateway.web.portal.request import PortalRequest, number_in
from protocol.ctci import values

_ROLES = {"": "Either", "reporting": "Reporting party", "contra": "Contra party"}
_CAPACITIES = {"": "Principal", "P": "Principal", "A": "Agent"}
_MODIFIERS = {"C": "Cash", "ND": "Next day", "W": "Weighted average"}
_APPENDED = {"SLD": "SLD: reported late", ".A": ".A: after market hours"}


def describe(trade: TraceTrade) -> dict[str, str]:
    """Return each term's label and text, which is empty if it was not given."""
    text = trade.text
    rate = values.read_yield(text.yield_sign, text.yield_)
    points = (
        values.COMMISSION.read(one) for one in (text.seller_commission, text.buyer_commission)
    )
    seller_points, buyer_points = (f"{figure(one)} points" if one else "" for one in points)
    days = text.modifier and f"Seller's option, {text.modifier[1:].lstrip('0')} days"
    return {
        "Reference": text.reference,
        "Symbol": text.symbol,
        "CUSIP": text.cusip,
        "Bonds": figure(values.VOLUME.read(text.volume)),
        "Price": figure(values.PRICE.read(text.price) or None, 3),
        "Yield": "" if rate is None else f"{figure(rate, 3)}%",
        "Executed": str(trade.executed),
        "Reporting party": f"{text.rpid}, {'buying' if text.side == 'B' else 'selling'}",
        "Its give-up": text.rpgu,
        "Its clearing number": text.rp_clearing,
        "Contra party": "A customer" if text.cpid == "C" else text.cpid,
        "Contra's give-up": text.cpgu,
        "Contra's clearing number": text.cp_clearing,
        "Contra's branch": text.contra_branch,
        "Seller's capacity": _CAPACITIES[text.seller_capacity],
        "Buyer's capacity": _CAPACITIES[text.buyer_capacity],
        "Seller's commission": seller_points,
        "Buyer's commission": buyer_points,
        "Modifier": _MODIFIERS.get(text.modifier, days),
        "Time modifier": _APPENDED.get(trade.append_modifier, ""),
        "Special price": text.special_memo,
        "Internal memo": text.memo,
        "Flags": ", ".join(_flags(trade)),
    }


def _flags(trade: TraceTrade) -> list[str]:
    text = trade.text
    marked = {
        "Reversal": text.reversal,
        "As-of": text.as_of and not text.reversal,
        "AGU": text.agu,
        "When issued": trade.when_issued,
        "Override": text.override,
    }
    return [name for name, is_set in marked.items() if is_set]


def _side(request: PortalRequest, trade: TraceTrade) -> str:
    """Return what the logged-in firm did, which is the opposite of a contra party's report."""
    bought = (trade.text.side == "B") == (trade.text.rpid == request.account.name)
    return "Bought" if bought else "Sold"


async def trades(request: PortalRequest) -> Response:
    filters = Filters(request)
    tab, tabs = filters.tabs(status.value for status in Status)
    status, days = Status(tab) if tab else None, (filters.day("from"), filters.day("to"))
    search = TraceSearch(request.query("find"), request.query("role"), status, *days)
    before = request.number("before")
    page = await request.backend.workers.run(find_trades, request.account.name, search, before)
    return request.render(
        "firms/trades.html",
        filters.status,
        rows=[(one, describe(one), _side(request, one)) for one in page.trades],
        older=page.older,
        searched_to=page.searched_to,
        tab=tab,
        tabs=tabs,
        roles=_ROLES,
        errors=filters.errors,
        is_narrowed=any(map(request.query, ("find", "role", "from", "to", "before"))),
    )


async def trade(request: PortalRequest) -> Response:
    number = number_in(request.http.path_params["number"]) or 0
    history = await request.backend.workers.run(trade_history, request.account.name, number)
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
        side=_side(request, history.trade),
        versions=list(zip(history.versions, [[], *changes], strict=True)),
    )
