"""One report to TRACE: a CTCI message, or a blotter's row that becomes one as it leaves.

A row cannot have its bytes in advance. They hold a sequence number, a flag that depends on the day
of sending and, on a correction, a control number from an earlier reply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from enum import StrEnum
from functools import lru_cache
from typing import ClassVar, Self

import msgspec
from msgspec import Struct, structs

from gateway.base.errors import GatewayError
from gateway.reporting.reports import KEPT_DECODED, Report, reference_for
from protocol import ctci
from protocol.ctci.messages import Text

_RECENT_DAYS = range(6)


class RowAction(StrEnum):
    NEW = "new"
    MODIFY = "modify"
    CANCEL = "cancel"


class Draft(Struct, frozen=True, omit_defaults=True):
    """A blotter's row. Spools hold it as JSON: add fields with defaults, and rename none."""

    action: RowAction
    traded_on: date
    trade: ctci.TradeText  # without the as-of flag and date. A reversal's memo may be empty
    previous_reference: str = ""
    control_number: str = ""
    branch: str = ""
    repeat: int = 0  # how many rows above it in its file are the same

    @property
    def target_reference(self) -> str:
        return self.previous_reference or self.trade.reference

    def may_redate(self, other: ctci.TradeText) -> bool:
        """Tell that trade with its date mended from another day's trade with its reference."""
        return (self.trade.execution_time, self.trade.volume) == (
            other.execution_time,
            other.volume,
        )

    def text(self, today: date, control_number: str = "", reverses: str = "") -> Text:
        number = self.control_number or control_number
        if self.action is RowAction.CANCEL:
            return ctci.Cancel(self.target_reference, number)
        trade = structs.replace(self.trade, memo=self.trade.memo or reverses)
        if self.traded_on != today or trade.reversal:
            trade = structs.replace(
                trade, as_of="Y", trade_date=ctci.values.write_date(self.traded_on)
            )
        if self.action is RowAction.NEW:
            return ctci.Entry(trade)
        return ctci.NoWas(self.target_reference, number, trade)


@lru_cache(KEPT_DECODED)
def _decode(payload: bytes, from_blotter: bool) -> Draft | ctci.Message | ctci.CtciError:
    if from_blotter:
        return msgspec.json.decode(payload, type=Draft)
    try:
        return ctci.decode_message(payload)
    except ctci.CtciError as error:
        return error


def text_of(message: bytes) -> Text:
    """Decode a message as it leaves, and not again when its answer comes."""
    decoded = _decode(message, False)
    if isinstance(decoded, ctci.CtciError):
        raise decoded
    assert isinstance(decoded, ctci.Message)
    return decoded.text


class _Names(Struct, frozen=True, gc=False):
    """What a run asks of each report again and again. It is small enough to keep for them all."""

    reference: str
    shown_xref: str | None
    target_xref: str


@dataclass(frozen=True)
class TraceReport:
    """A CTCI message, readable or not. Only `read_reports` makes one that is `from_blotter`."""

    payload: bytes = field(repr=False)
    source: str = ""  # the file's name
    line: int = 1  # on which the message or the blotter's row starts
    from_blotter: bool = False
    afresh: bool = False  # if the spool has no acceptance of it, send it under a new number
    day_first: date | None = None  # the row's trade date, if its cell can be read that way too
    # `cached_property` would give each report a dictionary, and so would a second attribute.
    _kept_names: ClassVar[_Names | None] = None

    @property
    def content(self) -> Draft | ctci.Message:
        decoded = _decode(self.payload, self.from_blotter)
        if isinstance(decoded, ctci.CtciError):
            raise decoded
        return decoded

    @property
    def fault(self) -> ctci.CtciError | None:
        """Why it cannot be read, if it cannot."""
        decoded = None if self.from_blotter else _decode(self.payload, False)
        return decoded if isinstance(decoded, ctci.CtciError) else None

    @property
    def reference(self) -> str:
        """What the spool knows it by, whatever blanks and line ends it was saved with."""
        return self._names().reference

    @property
    def trade(self) -> ctci.TradeText | None:
        decoded = _decode(self.payload, self.from_blotter)
        holder = decoded.text if isinstance(decoded, ctci.Message) else decoded
        return None if isinstance(holder, (ctci.Cancel, ctci.CtciError)) else holder.trade

    @property
    def shown_xref(self) -> str | None:
        """Its Reference Number."""
        return self._names().shown_xref

    @property
    def xrefs(self) -> frozenset[str]:
        """The Reference Numbers by which it names its trade."""
        names = self._names()
        return frozenset(filter(None, (names.shown_xref, names.target_xref)))

    def _names(self) -> _Names:
        if (names := self._kept_names) is None:
            as_it_is = self.from_blotter or self.fault
            # A message's JSON omits defaults, so it may gain fields.
            content = self.payload if as_it_is else msgspec.json.encode(self.content)
            target = self._target_reference
            shown = trade.reference if (trade := self.trade) else target
            names = _Names(reference_for(content), shown or None, target)
            object.__setattr__(self, "_kept_names", names)
        return names

    @property
    def _target_reference(self) -> str:
        decoded = _decode(self.payload, self.from_blotter)
        if isinstance(decoded, Draft):
            return decoded.target_reference
        if isinstance(decoded, ctci.CtciError) or isinstance(decoded.text, ctci.Entry):
            return ""
        return decoded.text.reference

    @property
    def place(self) -> str:
        if not self.source:
            return f"report {self.shown_xref or self.reference}"
        return f"{self.source}, {'row' if self.from_blotter else 'line'} {self.line}"

    def with_new_reference(self) -> Self:
        """TRACE detects no duplicate trade, so this never repeats one that was accepted."""
        return replace(self, afresh=True)


def require_plain_dates(reports: Sequence[TraceReport], today: date) -> None:
    """Misread, 02/03 would be reported on March 2 as an as-of trade of a month before."""
    for report in reports:
        if report.day_first and isinstance(row := report.content, Draft):
            ages = ((today - day).days for day in (row.traded_on, report.day_first))
            if [age in _RECENT_DAYS for age in ages] == [False, True]:
                raise GatewayError(
                    f"{report.place}, column trade_date: this may have its day first, since it "
                    f"would then be {report.day_first}; write it as yyyy-mm-dd."
                )


AnyReport = Report | TraceReport


def of_one_system(reports: Sequence[AnyReport]) -> tuple[list[Report], list[TraceReport]]:
    """Return those for RTRS and those for TRACE. No account sends both, so one list is empty."""
    to_rtrs = [one for one in reports if isinstance(one, Report)]
    to_trace = [one for one in reports if isinstance(one, TraceReport)]
    if to_rtrs and to_trace:
        raise GatewayError(
            f"{to_rtrs[0].place} is for RTRS and {to_trace[0].place} for TRACE, which take "
            "different accounts: give each its own run."
        )
    return to_rtrs, to_trace
