"""Which of a blotter's rows a site has had, for `check` and the portal, which have no spool.

A row gets its trailer as it leaves, so its bytes cannot be looked up. What it did can: an entry or
a No/Was left a trade with its terms, and a Cancel left one cancelled.
"""

from collections import defaultdict
from collections.abc import Iterable

from msgspec import structs

from gateway.core.trace_records import Status, TraceTrade
from gateway.reporting.trace_reports import Draft, RowAction
from protocol import ctci


class Resends:
    def __init__(self, trades: Iterable[TraceTrade]) -> None:
        self._unclaimed: dict[tuple[RowAction, str, str], list[TraceTrade]] = defaultdict(list)
        for trade in trades:
            actions = [RowAction.MODIFY if trade.replaces else RowAction.NEW]
            for action in actions + [RowAction.CANCEL] * (trade.status is Status.CANCELLED):
                self._unclaimed[action, trade.text.rpid, trade.text.reference].append(trade)

    def take(self, row: Draft) -> bool:
        """Tell whether it has been accepted. What the site has had once answers for one row."""
        is_cancel = row.action is RowAction.CANCEL
        reference = row.target_reference if is_cancel else row.trade.reference
        trades = self._unclaimed[row.action, row.trade.rpid, reference]
        for trade in trades:
            if resulted_from(trade, row):
                trades.remove(trade)
                return True
        return False


def resulted_from(trade: TraceTrade, row: Draft) -> bool:
    target = trade.control_number if row.action is RowAction.CANCEL else trade.replaces
    if row.action is not RowAction.NEW and row.control_number not in ("", str(target)):
        return False
    has = trade.text
    as_entry = structs.replace(row, action=RowAction.NEW)
    text = as_entry.text(trade.reported.date(), reverses=has.memo if has.reversal else "")
    assert isinstance(text, ctci.Entry)
    given = text.trade
    return has == structs.replace(
        given,
        reference=has.reference,
        symbol=given.symbol or has.symbol,
        cusip=given.cusip or has.cusip,
        cp_clearing=given.cp_clearing or has.cp_clearing,
        rp_clearing=given.rp_clearing or has.rp_clearing,
    )
