"""TRACE's part of `OverlayState`."""

from datetime import date
from decimal import Decimal

from gateway.core.records import Reply
from gateway.core.trace_records import TraceState, TraceTrade
from gateway.reporting.assumed import AssumedFirms


class TraceOverlay:
    """Implements `TraceState`. The first of the layers that has a trade answers for it."""

    def __init__(self, reference: TraceState | AssumedFirms, layers: list[TraceState]) -> None:
        self.firm, self.copied_to, self.bonds = reference.firm, reference.copied_to, reference.bonds
        self._layers = layers

    def trade(self, control_number: int) -> TraceTrade | None:
        return next(filter(None, (one.trade(control_number) for one in self._layers)), None)

    def market_price(self, cusip: str, day: date, other_than: int | None) -> Decimal | None:
        prices = (one.market_price(cusip, day, other_than) for one in self._layers)
        return next(filter(None, prices), None)

    def last_position(self, station: str, day: date) -> int:
        return max(one.last_position(station, day) for one in self._layers)

    def has_used(self, station: str, day: date, position: int) -> bool:
        return any(one.has_used(station, day, position) for one in self._layers)

    def sent(self, account: str, reply_ids: list[int]) -> list[Reply]:
        return []
