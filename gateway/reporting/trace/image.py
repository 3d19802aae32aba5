"""A firm's image file: its trades, from its replies alone (CTCI specification, 1.1 and 4.4).

Replies come in no promised order (4.1), and may come again. So nothing is updated in place. A
control number's terms never change, and it ends at most once: each of those facts is kept by
itself, and a trade's state is read from both.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time
from decimal import Decimal
from enum import StrEnum

from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.reporting.trace.matching import Notification
from protocol import ctci
from protocol.ctci import values

_Terms = ctci.Accepted | ctci.Corrected
_OUTLINE = ("rpid", "cusip", "side", "volume", "execution_time")


class ImageStatus(StrEnum):
    OPEN = "open"
    CANCELLED = "cancelled"
    REPLACED = "replaced"  # the "No" of a No/Was
    REVERSED = "reversed"


@dataclass(frozen=True)
class ImageTrade:
    """`text` has every field as TRACE wrote it. The properties read its numbers exactly."""

    mpid: str  # whose image it is in
    control_number: str
    status: ImageStatus
    text: ctci.TradeText
    when_issued: bool
    append_modifier: str
    replaces: str | None
    replaced_by: str | None

    @property
    def role(self) -> str:
        """`reporting`, `contra`, or `copy` for a firm that is neither."""
        return {self.text.cpid: "contra", self.text.rpid: "reporting"}.get(self.mpid, "copy")

    @property
    def volume(self) -> Decimal | None:
        return values.VOLUME.read(self.text.volume)

    @property
    def price(self) -> Decimal | None:
        return values.PRICE.read(self.text.price)

    @property
    def yield_(self) -> Decimal | None:
        return values.read_yield(self.text.yield_sign, self.text.yield_)

    @property
    def execution_time(self) -> time | None:
        return values.read_time(self.text.execution_time)

    @property
    def as_of_date(self) -> date | None:
        return values.read_date(self.text.trade_date)


def read_notification(payload: bytes) -> Notification | None:
    """Return None for a reject. Raises `CtciError` for what is damaged."""
    reply = ctci.decode_reply(payload)
    if isinstance(reply, ctci.Reject):
        return None
    if not values.is_digits(reply.control_number, 10):
        raise ctci.CtciError("the control number is not ten digits", line=3)
    if not isinstance(reply, ctci.Cancelled) and not values.read_time(reply.trade.execution_time):
        raise ctci.CtciError("the execution time is missing", line=4)
    return reply


class Image:
    def __init__(self, replies: Iterable[bytes] = ()) -> None:
        # Each by the receiving firm and a control number.
        self._terms: dict[tuple[str, str], _Terms] = {}
        self._endings: dict[tuple[str, str], str | None] = {}  # its replacement, if it has one
        for payload in replies:
            self.add(payload)

    def add(self, payload: bytes) -> None:
        """Take any TRACE reply. A reject, or a reply that it has had, changes nothing."""
        try:
            reply = read_notification(payload)
        except ctci.CtciError as error:
            raise GatewayError(f"A TRACE reply cannot be read ({error}): copy it again.") from None
        if reply is None:
            return
        key = (reply.mpid, reply.control_number)
        if isinstance(reply, ctci.Cancelled):
            self._end(key, None)
            return
        known = self._terms.get(key, reply)
        if _public(known) != _public(reply):
            raise _conflict(key)
        if isinstance(reply, ctci.Corrected):
            self._end((reply.mpid, reply.no_control_number), reply.control_number)
        # A firm on both sides gets two copies, and the contra party's has blanks.
        self._terms[key] = max(known, reply, key=lambda one: (one.trade.reference, one.trade.memo))

    def _end(self, key: tuple[str, str], replacement: str | None) -> None:
        if self._endings.setdefault(key, replacement) != replacement:
            raise _conflict(key)

    def trades(self) -> list[ImageTrade]:
        """Return every trade whose terms have come, ended or not, by control number."""
        open_trades = [one for key, one in self._terms.items() if key not in self._endings]
        undone = {(one.mpid, one.trade.memo) for one in open_trades if self._names_its_trade(one)}
        undone.update(_undone_by_terms(open_trades))
        return [self._trade(key, key in undone) for key in sorted(self._terms)]

    def _names_its_trade(self, reply: _Terms) -> bool:
        """TRACE takes a reversal with a mistyped number, which a later trade may be given."""
        named = self._terms.get((reply.mpid, reply.trade.memo)) if reply.trade.reversal else None
        if named is None or named.control_number >= reply.control_number:
            return False
        return all(getattr(named.trade, name) == getattr(reply.trade, name) for name in _OUTLINE)

    def missing(self) -> list[str]:
        """Return the control numbers that were cancelled or replaced, but never given."""
        return sorted({number for _, number in self._endings.keys() - self._terms.keys()})

    def _trade(self, key: tuple[str, str], is_reversed: bool) -> ImageTrade:
        reply, replacement = self._terms[key], self._endings.get(key)
        status = ImageStatus.REVERSED if is_reversed else ImageStatus.OPEN
        if key in self._endings:
            status = ImageStatus.REPLACED if replacement else ImageStatus.CANCELLED
        return ImageTrade(
            *key,
            status,
            reply.trade,
            reply.when_issued == "Y",
            reply.append_modifier,
            _replaces(reply),
            replacement,
        )


def _undone_by_terms(open_trades: list[_Terms]) -> Iterator[tuple[str, str]]:
    """A contra party is not told which trade a reversal undoes, but 2.4 has it repeat the terms.

    Where more trades fit than there are reversals, none is guessed at.
    """
    reversals: dict[tuple[object, ...], list[_Terms]] = defaultdict(list)
    for one in open_trades:
        if one.trade.reversal and not one.trade.memo:
            reversals[_repeated(one)].append(one)
    originals: dict[tuple[object, ...], list[_Terms]] = defaultdict(list)
    for one in open_trades if reversals else ():
        if not one.trade.reversal:
            originals[_repeated(one)].append(one)
    for terms, alike in reversals.items():
        days = {one.trade.trade_date for one in alike}
        last = max(one.control_number for one in alike)
        fitting = [
            one
            for one in originals[terms]
            if one.control_number < last and (not one.trade.as_of or one.trade.trade_date in days)
        ]
        if len(fitting) <= len(alike):
            yield from ((one.mpid, one.control_number) for one in fitting)


def _repeated(reply: _Terms) -> tuple[object, ...]:
    text = reply.trade
    points = (text.seller_commission, text.buyer_commission)
    return (
        (reply.mpid, text.rpid, text.rpgu, text.cpid, text.cpgu, text.agu),
        (text.cusip, text.side, text.volume, text.execution_time),
        (values.PRICE.read(text.price) or 0, values.read_yield(text.yield_sign, text.yield_)),
        *(values.COMMISSION.read(one) or 0 for one in points),
    )


def _replaces(reply: _Terms) -> str | None:
    return reply.no_control_number if isinstance(reply, ctci.Corrected) else None


def _public(reply: _Terms) -> tuple[object, ...]:
    terms = structs.replace(reply.trade, reference="", memo="")
    return terms, reply.when_issued, reply.append_modifier, _replaces(reply)


def _conflict(key: tuple[str, str]) -> GatewayError:
    return GatewayError(
        f"Two replies to {key[0]} disagree about control number {key[1]}: "
        "give the replies of one site alone."
    )
