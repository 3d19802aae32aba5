"""A generated report, and what it must cause: its replies, and its line on the feed.

Nothing that the generator predicts uses the gateway's rules, so a comparison tests them.
"""

from datetime import date, datetime, time
from decimal import Decimal
from typing import NamedTuple, Self

from msgspec import Struct

from gateway.lab.trades import CANCEL, INSTRUCT, MASKED_OVER, MODIFY, Side
from protocol.feed import Trade, TradeType, TransactionType
from protocol.iso15022 import MT509, MT515, decode_mt509, encode_mt515

_MT509 = b"509/"
_MESSAGE_TYPE_AT = 20  # in the header, after the password and the sender


class Shown(Struct, frozen=True, gc=False):
    """The fields of a feed line that a report decides. They have the names of `Trade`'s.

    A line names no report, and no reply gives an inter-dealer trade's control number. So this is
    the key from a line to its report, and a market does not repeat one: see `market.DISTINCT`.
    """

    transaction_type: TransactionType
    trade_type: TradeType
    cusip: str
    trade_date: date
    trade_time: time
    par: Decimal | None  # None while masked
    price: Decimal | None  # net of commission

    @classmethod
    def of(cls, trade: Trade) -> Self:
        """Return the same fields of a line that was received, to compare with a report's."""
        return cls(*(getattr(trade, name) for name in cls.__struct_fields__))


class Answer(NamedTuple):
    """An MT509's status (field 25D) and reason codes."""

    status: str | None
    codes: tuple[str | None, ...] = ()

    @classmethod
    def of(cls, reply: MT509) -> Self:
        return cls(reply.status, tuple(reason.code for reason in reply.reasons))


_AFFIRMED, _LATE = (Answer("AFFM//AFFI"),), (Answer("AFFM//NAFI", ("N913",)),)
_FROM_RTTM = {
    INSTRUCT: (Answer("IPRC//PACK"),),
    MODIFY: (Answer("IPRC/GSCC/MODA"),),
    CANCEL: (Answer("CPRC//PACK"),),
}


class Report(Struct, frozen=True, gc=False):
    """One MT515, which the account `participant` sends.

    A match takes two reports: the later one `publishes`, and `waits_for` is the reference of the
    earlier. The line comes once both have arrived, in either order.

    The rest is worked out each time that it is asked for, since few callers want all of it.
    """

    due: datetime
    side: Side
    action: TransactionType
    reference: str
    publishes: bool = True
    waits_for: str | None = None

    @property
    def participant(self) -> str:
        return self.side.dealer.participant

    @property
    def message(self) -> MT515:
        return self.side.message(self.action, self.reference, self.due)

    @property
    def answers(self) -> tuple[Answer, ...]:
        """The MT509s that have its reference as their RELA, in order. There is at least one."""
        late = _LATE if self.side.late and self.action is not CANCEL else ()
        # RTRS is silent after a clean inter-dealer report.
        return _FROM_RTTM[self.action] + late if self.side.contra else late or _AFFIRMED

    @property
    def transaction_type(self) -> TransactionType:
        """Of its line. A match is a new trade on the feed, even if a Modify brought it about."""
        return INSTRUCT if self.waits_for else self.action

    @property
    def shown(self) -> Shown | None:
        """The feed line that it causes, if any."""
        if not self.publishes:
            return None
        side = self.side
        return Shown(
            self.transaction_type,
            side.trade_type,
            side.security.cusip,
            side.traded.date(),
            side.traded.time(),
            None if side.par > MASKED_OVER else Decimal(side.par),
            Decimal(side.net_mils).scaleb(-3),
        )

    def payload(self, password: str) -> bytes:
        return encode_mt515(self.message, password)


def read_answer(payload: bytes) -> tuple[str, Answer] | None:
    """Return the reference of the report that a reply answers, and the answer.

    None is for the rest of a reply queue: matches, advices and notices, whose number and order
    depend on which side came first.
    """
    if not payload.startswith(_MT509, _MESSAGE_TYPE_AT):
        return None
    reply = decode_mt509(payload)
    return (reply.related_reference, Answer.of(reply)) if reply.related_reference else None
