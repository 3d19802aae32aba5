"""A subscriber's pages: the live tape, and a security's trades.

Both are made from published lines alone.
"""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

from markupsafe import Markup
from starlette.responses import HTMLResponse, Response

from feedhandler.store.arrow import COLUMNS
from gateway.base.charts import Series, line_chart, seconds_of, time_ticks
from gateway.core.relay import UNDATED
from gateway.store.queries import public
from gateway.store.queries.paging import as_csv
from gateway.web.portal.downloads import download
from gateway.web.portal.filters import Filters
from gateway.web.portal.rendering import TEMPLATES
from gateway.web.portal.request import PortalRequest
from protocol import feed
from protocol.cusip import is_valid_cusip

_TAPE_LINES = 100
_TYPES = {
    feed.TradeType.SALE: "Customer bought",
    feed.TradeType.PURCHASE: "Customer sold",
    feed.TradeType.INTER_DEALER: "Inter-dealer",
}


def _on_tape(request: PortalRequest) -> range:
    """Return the positions of the day's last trade lines."""
    log = request.backend.feed_log
    if log.day is None:
        return range(0)
    stop = log.day.close_position or log.end
    return range(max(log.day.open_position + 1, stop - _TAPE_LINES), stop)


def _state(request: PortalRequest) -> str:
    return "Live" if request.day_is_open else "Closed"


def _day(request: PortalRequest) -> str:
    day = request.backend.feed_log.day
    return "" if day is None or day.business_date == UNDATED else day.business_date.isoformat()


@lru_cache(maxsize=2 * _TAPE_LINES)
def _tape_row(position: int, line: bytes) -> str:
    """Everyone who watches the tape shares the work."""
    trade = public.readable_trade(line)
    macros: Any = TEMPLATES.get_template("public.html").module
    return macros.tape_row(position, trade, _TYPES) if trade else ""


async def _tape_rows(request: PortalRequest, start: int, stop: int) -> Markup:
    lines = await request.backend.reader.lines(start, stop) if start < stop else []
    return Markup("".join(reversed([_tape_row(*one) for one in enumerate(lines, start)])))


async def tape(request: PortalRequest) -> Response:
    shown, state, day = _on_tape(request), _state(request), _day(request)
    rows = await _tape_rows(request, shown.start, shown.stop)
    return request.render("tape.html", rows=rows, cursor=shown.stop, state=state, day=day)


async def tape_rows(request: PortalRequest) -> Response:
    """Answer a poll with the rows from its cursor on. With none, it costs no read."""
    shown, cursor = _on_tape(request), request.number("from") or 0
    headers = {
        "Tape-First": str(shown.start),
        "Tape-Next": str(shown.stop),
        "Tape-State": _state(request),
        "Tape-Day": _day(request),
        "Tape-As-Of": request.context.now().isoformat(" ", "seconds"),
    }
    start = cursor if shown.start <= cursor <= shown.stop else shown.start
    return HTMLResponse(await _tape_rows(request, start, shown.stop), headers=headers)


async def security(request: PortalRequest) -> Response:
    filters = Filters(request)
    cusip, older = filters.code("cusip"), None
    trades: list[feed.Trade] = []
    if cusip and not filters.errors:
        before = request.number("before")
        trades, older = await request.backend.workers.run(public.trades_of, cusip, before)
        if not trades and not is_valid_cusip(cusip):
            filters.errors["cusip"] = "The check digit is wrong."
    trades.sort(key=_traded, reverse=True)
    return request.render(
        "security.html",
        filters.status,
        filters=filters,
        cusip=cusip,
        trades=trades,
        older=older,
        types=_TYPES,
        price_chart=_chart("Price", trades, lambda one: one.price),
        yield_chart=_chart("Yield", trades, lambda one: one.yield_),
    )


async def security_csv(request: PortalRequest) -> Response:
    filters = Filters(request)
    cusip = filters.code("cusip") or ""
    if not is_valid_cusip(cusip):
        filters.errors["cusip"] = "Give a CUSIP with its check digit."
    filters.insist()
    pieces = request.backend.workers.stream(as_csv, public.trade_rows, cusip, tuple(COLUMNS))
    return await download(request, f"trades-{filters.today}.csv", pieces)


def _traded(trade: feed.Trade) -> datetime:
    return datetime.combine(trade.trade_date, trade.trade_time)


def _chart(
    title: str, trades: list[feed.Trade], value_of: Callable[[feed.Trade], Decimal | None]
) -> Markup:
    points: dict[feed.TradeType, list[tuple[float, float | None]]] = {kind: [] for kind in _TYPES}
    for trade in trades:
        if (value := value_of(trade)) is not None:
            points[trade.trade_type].append((seconds_of(_traded(trade)), float(value)))
    if not trades:
        return Markup()
    series = [Series(_TYPES[kind], some, joined=False) for kind, some in points.items()]
    ticks = time_ticks(_traded(trades[-1]), _traded(trades[0]))
    return Markup(line_chart(title, series, "Time of trade", x_ticks=ticks, from_zero=False))
