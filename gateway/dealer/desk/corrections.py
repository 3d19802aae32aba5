"""Builds the Cancel or Modify of a trade from the terms that stand in the spool."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from gateway.base.errors import GatewayError
from gateway.dealer.desk import rtrs_changes, trace_changes
from gateway.dealer.desk.book import Book
from gateway.dealer.desk.standing import Standing, action_of, security_of
from gateway.dealer.entries import correction_source
from gateway.dealer.records import Record
from gateway.reference.cells import CellError
from gateway.reference.header import Column, heading_key
from gateway.reporting.trace_reports import AnyReport, TraceReport

_MOST_NAMED = 5


class BadSetting(GatewayError):
    """A `--set` that cannot be read."""


@dataclass(frozen=True)
class Choice:
    """Which trade is meant. The X-REF is enough unless several trades have it."""

    xref: str
    dealer: str | None = None
    trade_date: date | None = None
    control_number: str | None = None

    def fits(self, trade: Standing) -> bool:
        traded = trade.shown.traded
        return (
            self.dealer in (None, trade.dealer)
            and self.trade_date in (None, traded and traded.date())
            and self.control_number in (None, trade.number)
        )


@dataclass(frozen=True)
class Correction:
    trade: Standing
    report: AnyReport | None  # None if the trade is already as was asked

    @property
    def earlier(self) -> Record | None:
        """The report that made it so."""
        ended_by = self.trade.ended_by
        return (
            self.trade.terms if not ended_by else ended_by if isinstance(ended_by, Record) else None
        )


def cancel(book: Book, choice: Choice, regulatory_only: bool) -> Correction:
    trade, needs_number = _choose(book, choice)
    _require_present_xref(trade, choice)
    if trade.ended_by or book.is_reversed(trade):
        return Correction(trade, None)
    if isinstance(trade.shown.report, TraceReport):
        return _named("cancel", trade, trace_changes.cancel(trade, needs_number))
    return _named("cancel", trade, rtrs_changes.cancel(trade, needs_number, regulatory_only))


def amend(book: Book, choice: Choice, settings: Sequence[str], again: bool) -> Correction:
    trade, needs_number = _choose(book, choice)
    if trade.ended_by or book.is_reversed(trade):
        raise GatewayError(
            f"{choice.xref} has been cancelled or reversed, so it cannot be amended: report it "
            "again as a new trade."
        )
    if trade.changed_elsewhere:
        raise GatewayError(
            f"{choice.xref} was last changed outside this spool, as on the portal, and the terms "
            "here would undo that: submit a Modify row with all its terms."
        )
    system = trace_changes if isinstance(trade.shown.report, TraceReport) else rtrs_changes
    report = system.amend(trade, _values(settings, system.COLUMNS), needs_number, again)
    if report is None:
        return Correction(trade, None)
    _require_present_xref(trade, choice)
    return _named("amend", trade, report)


def _named(command: str, trade: Standing, report: AnyReport) -> Correction:
    source = correction_source(command, trade.xref, len(trade.records) + 1)
    return Correction(trade, replace(report, source=source))


def _require_present_xref(trade: Standing, choice: Choice) -> None:
    if trade.xref != choice.xref:
        raise GatewayError(f"{choice.xref} has since been renamed: give its X-REF {trade.xref}.")


def _choose(book: Book, choice: Choice) -> tuple[Standing, bool]:
    """Return the trade, and whether its X-REF alone could name another of the same party's."""
    xref = choice.xref
    trades = [
        one
        for one in book.trades([(0, xref)])
        if any(xref in record.xrefs for record in one.records) and action_of(one.shown) != "dk"
    ]
    if not trades:
        raise GatewayError(
            f"The spool has no trade with the X-REF {xref!r}: check its spelling, its letter case "
            "and --spool, or submit a row with all the trade's terms."
        )
    if not (fitting := [one for one in trades if choice.fits(one)]):
        raise GatewayError(f"No trade {xref} fits those options: the spool has {_list(trades)}.")
    standing = [one for one in fitting if one.stands and one.xref == xref]
    if standing[1:]:
        raise GatewayError(
            f"{len(standing)} trades have the X-REF {xref}: {_list(standing)}. Choose one with "
            "--dealer, --trade-date or --control-number."
        )
    if not (known := standing or [one for one in fitting if one.terms or one.ended_by]):
        raise GatewayError(
            f"Every report of {xref} was refused, so no trade stands: mend its row and submit it."
        )
    trade = known[-1]
    twins = [one for one in trades if one.stands and (one.scope, one.xref) == (trade.scope, xref)]
    return trade, len(twins) > 1


def _list(trades: list[Standing]) -> str:
    named = (
        f"{one.dealer}'s in {security_of(one.shown)} at {one.shown.traded}"
        f" (control number {one.number or 'not known'})"
        for one in trades[-_MOST_NAMED:]
    )
    return ", and ".join(named) + (", and earlier ones" if len(trades) > _MOST_NAMED else "")


def _values(settings: Sequence[str], columns: Sequence[Column]) -> dict[str, Any]:
    """Read each as a blotter's heading and cell. An empty one is None, which clears the term."""
    known = {heading_key(name): one for one in columns for name in (one.name, *one.aliases)}
    values: dict[str, Any] = {}
    for setting in settings:
        heading, equals, text = setting.partition("=")
        if not equals:
            raise BadSetting(f"--set {setting} has no value: write it like price=99.5.")
        if (column := known.get(heading_key(heading))) is None:
            raise BadSetting(
                f"--set {setting} names no column of a blotter: use one such as price."
            )
        if column.name in values:
            raise BadSetting(f"--set gives {column.name} twice: give it once.")
        if column.required and not text.strip():
            raise BadSetting(f"--set {setting} clears what every report needs: give a value.")
        try:
            values[column.name] = column.parse(text.strip()) if text.strip() else None
        except CellError as error:
            raise BadSetting(f"--set {column.name}: {text!r} {error}.") from None
    return values
