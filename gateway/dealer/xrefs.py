"""Guards a run against an X-REF that a back office has used on more than one day."""

from collections.abc import Sequence

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry
from gateway.dealer.spool import Spool
from gateway.reporting.outcomes import Status
from gateway.reporting.reports import Report
from gateway.reporting.xrefs import is_entry, scope_of
from protocol.iso15022 import MT515


def require_own_trades(spool: Spool, run: Sequence[Entry]) -> None:
    """Stop a Modify or Cancel that would fall on another day's trade.

    RTRS refuses an Instruct whose X-REF is in use, and then applies its corrections to the trade
    that has the X-REF. A TRACE row needs no such guard, since it finds its trade by date.
    """
    instructs: dict[tuple[str | None, str | None], Entry] = {}
    for entry in run:
        if not isinstance(report := entry.report, Report):
            continue
        message, scope = _message(entry), scope_of(report)
        if is_entry(report):
            instructs[scope, message.xref] = entry
        elif not (entry.sent or message.control_number or message.tid or message.match_number):
            renames = message.previous_xref in report.xrefs
            instruct = instructs.get((scope, message.previous_xref if renames else message.xref))
            if instruct and _is_of_another_day(spool, instruct):
                raise GatewayError(
                    f"{instruct.report.place} has the X-REF of a trade of another date, which "
                    f"{report.place} would change: give both a new X-REF or, if that trade is "
                    "meant, give the correction its control number."
                )


def _message(entry: Entry) -> MT515:
    assert isinstance(entry.report, Report) and entry.report.message is not None
    return entry.report.message


def _is_of_another_day(spool: Spool, instruct: Entry) -> bool:
    """Tell whether its X-REF stays with an earlier trade that a correction could be applied to."""
    if instruct.outcome().status not in (Status.REFUSED, Status.UNANSWERED):
        return False
    new = _message(instruct)
    for one in spool.earlier_reports(instruct):
        if not isinstance(one.report, Report) or one.outcome().status is Status.REFUSED:
            continue
        old = _message(one)
        if (scope_of(one.report), old.cusip) == (scope_of(instruct.report), new.cusip):
            return old.record_type != "CANC" and (old.traded or "")[:8] != (new.traded or "")[:8]
    return False
