"""Takes a person's word on a report that has no answer, and that the spool will not send again."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry
from gateway.dealer.exchange import eastern_now
from gateway.dealer.machine.states import Event
from gateway.dealer.spool import Spool
from gateway.dealer.spool_file import open_spool, summary_of
from gateway.dealer.trace.pre_send import is_for_an_earlier_day
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.trace.advice import Withheld

_LOCK_SECONDS = 0.5  # other commands hold it for an instant
_MOST_NAMED = 5


@contextmanager
def spool_to_settle(folder: Path) -> Iterator[Spool]:
    if (found := summary_of(folder)) is None:
        raise GatewayError(f"{folder} is no spool: name the report's with --spool.")
    with open_spool(folder, str(found.owner)) as spool:
        # An all-day sender follows our changes, but a `submit` would overwrite them.
        if not (spool.sender.take(_LOCK_SECONDS) or spool.all_day.is_held_elsewhere()):
            raise GatewayError(f"A submit is using the spool {folder}: run this when it ends.")
        yield spool


def settle(spool: Spool, name: str, has_arrived: bool) -> str:
    """Settle the oldest such report that has this X-REF or place, and say what was done."""
    with spool.transaction():
        unanswered = spool.unanswered()
        waiting = [one for one in unanswered if one.state.has_left]
        named = [one for one in waiting if _is_named(one, name)]
        if not named:
            if withheld := [one for one in unanswered if _is_named(one, name)]:
                return _settle_withheld(spool, withheld, has_arrived)
            others = "; ".join(map(_name, waiting[:_MOST_NAMED])) or "none"
            raise GatewayError(
                f"No report of {name} waits to be settled: name one of those that do "
                f"({len(waiting):,}: {others})."
            )
        entry = named[0]
        told = _has_arrived(spool, entry) if has_arrived else _is_lost(spool, entry)
        held = spool.reopen_held_behind([entry.id])
    if held:
        told += f" Rows that were held behind it go too: {held:,}."
    if named[1:]:
        told += f" Next to be settled is {_name(named[1])}."
    return told


def _is_named(entry: Entry, name: str) -> bool:
    return name in (entry.report.shown_xref, entry.report.place)


def _settle_withheld(spool: Spool, entries: list[Entry], has_arrived: bool) -> str:
    """A message whose day has ended can never leave, so its trade may be reported another way."""
    for entry in entries:
        if has_arrived and entry.withheld is Withheld.ANOTHER_DAY:
            entry.withheld = Withheld.REPORTED_ANOTHER_WAY
            spool.save_pre_send(entry)
            return f"{_name(entry)} never left, and counts as reported another way."
    [why] = entries[-1].outcome().findings
    raise GatewayError(f"{_name(entries[-1])} never left. {why.cause}. {why.cure}.")


def _has_arrived(spool: Spool, entry: Entry) -> str:
    entry.move(Event.SETTLE)
    spool.save([entry])
    spool.mark_told([entry], 0, date.today())
    return f"{_name(entry)} counts as arrived. Its outcome stays unanswered unless a reply comes."


def _is_lost(spool: Spool, entry: Entry) -> str:
    later = [one for one in spool.accepted_later(entry) if _is_of_same_trade(one, entry)]
    if overtakers := [one for one in later if one.replies or entry.could_be_doubled()]:
        raise GatewayError(
            f"To send {_name(entry)} now would undo or double {_name(overtakers[0])}, which has "
            "gone since: settle it with --arrived, and correct the trade if it is wrong."
        )
    spool.reopen(entry)
    if is_for_an_earlier_day(entry, SiteClock(spool, eastern_now).today()):
        return (
            f"{_name(entry)} counts as not sent. It was written for {entry.day}, so it will be "
            "withheld: write it again, as an as-of entry or a reversal."
        )
    told = f"{_name(entry)} goes again, by the running sender or the next submit."
    if spool.latest_under_xref(entry) != entry.id:
        told += " Its X-REF has later reports: any that was sent without it must go again too."
    return told


def _is_of_same_trade(one: Entry, other: Entry) -> bool:
    return one.system.scope(one.report) in (other.system.scope(other.report), None)


def _name(entry: Entry) -> str:
    return f"{entry.report.shown_xref or 'The report'} ({entry.report.place})"
