"""Writes RTTM's MT509s and MT518s, and puts each on the right account's queue."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from gateway.core.records import JournalEntry, Side, Terms
from gateway.core.reference import Role
from gateway.core.rtrs.replies import format_tid, new_reference, reasons
from gateway.core.rttm.terms import CAPACITIES, INDICATORS
from gateway.core.turn import Turn
from protocol.iso15022 import (
    MT509,
    MT515,
    MT518,
    Party,
    encode_mt509,
    encode_mt518,
    format_amount,
    format_date,
    format_datetime,
    format_money,
)
from protocol.iso15022.mt509 import AFFIRMED, NOT_AFFIRMED

RTTM = "NSCCTRRS"
NOBODY = ""  # the simulated contra party's account, which has no queue


def contra_accounts(turn: Turn, terms: Terms) -> tuple[str, ...]:
    """Return the accounts that are told of a side submitted against their participant.

    A bureau that reports only customer trades expects no advices, so it is left out, unless the
    participant has no account of its own.
    """
    state, number = turn.state, terms.street.contra_participant or ""
    own = state.account(number)
    names = [number] if own and own.role is Role.PARTICIPANT else []
    has_own = bool(names)
    dealer = state.dealer(terms.street.contra_dealer or "")
    for name in dealer.submitters if dealer and dealer.participant == number else ():
        account, member = state.account(name), state.members().get(name)
        wants = not has_own or (member is not None and member.has_reported)
        if account and account.role is Role.BUREAU and wants:
            names.append(name)
    return tuple(dict.fromkeys(names))


class Post:
    """The messages of one turn. `entry` and `report` are None in a tick."""

    def __init__(
        self, turn: Turn, entry: JournalEntry | None = None, report: MT515 | None = None
    ) -> None:
        self.turn = turn
        self.entry = entry
        self.report = report
        self.own_id: int | None = None  # the side that the report is about

    def _queue(self, account: str, payload: bytes, *, to_sender: bool) -> None:
        # Only what a report earned for its own sender is queued again when it is resent. One
        # account can hold both sides, so the account alone does not tell.
        entry = self.entry
        journal_id = entry.id if entry and to_sender and account == entry.account else None
        if account != NOBODY:
            self.turn.reply(account, payload, journal_id)

    def _status(self, side: Side, status: str) -> MT509:
        return MT509(
            sender=RTTM,
            receiver=side.sender,
            reference=new_reference(self.turn),
            function="CAST" if status.startswith("CPRC") else "INST",
            prepared=format_datetime(self.turn.now),
            xref=side.terms.xref,
            tid=format_tid(side.rttm.tid),
            match_number=format_tid(side.rttm.match_number),
            status=status,
        )

    def answer(self, side: Side, *statuses: str, previous_xref: str | None = None) -> None:
        """Answer the report, on the queue of the account that sent it."""
        assert self.entry and self.report
        for status in statuses:
            message = replace(
                self._status(side, status),
                receiver=self.report.sender,
                related_reference=self.report.reference,
                previous_xref=previous_xref,
            )
            if self.report.record_type == "TDDK":  # the side is the other party's
                message = replace(message, xref=None, tid=None, contra_xref=side.terms.xref)
            self._queue(self.entry.account, encode_mt509(message), to_sender=True)

    def tell(self, side: Side, status: str, contra: Side | None = None) -> None:
        """Tell a side's own account what has become of it."""
        message = replace(self._status(side, status), contra_xref=contra and contra.terms.xref)
        self._queue(side.account, encode_mt509(message), to_sender=side.id == self.own_id)

    def tell_standing(self, side: Side) -> None:
        """Send RTRS's new view of a side, when it was not that side's report that changed it."""
        message = replace(
            self._status(side, NOT_AFFIRMED if side.codes else AFFIRMED),
            sender="MSRBRTRS",
            reasons=reasons(self.turn, side.codes, side.status),
        )
        self._queue(side.account, encode_mt509(message), to_sender=False)

    def advise_contra(
        self,
        side: Side,
        record_type: str,
        reason: str | None = None,
        previous_xref: str | None = None,
    ) -> None:
        for account in side.rttm.advised:
            advice = as_contra_sees(self.turn, side, record_type, reason, previous_xref)
            self._queue(account, encode_mt518(advice), to_sender=False)

    def advise_owner(
        self,
        side: Side,
        record_type: str,
        reason: str,
        disposition: str | None = None,
        delivery: date | None = None,
    ) -> None:
        advice = replace(
            _advice(self.turn, side, record_type, reason),
            xref=side.terms.xref,
            tid=format_tid(side.rttm.tid),
            match_number=format_tid(side.rttm.match_number),
            dk_reason=side.rttm.dk_reason if record_type == "NAFI" else None,
            disposition=disposition,
            delivery_date=format_date(delivery) if delivery else None,
        )
        self._queue(side.account, encode_mt518(advice), to_sender=side.id == self.own_id)

    def advise_untargeted(
        self, side: Side, disposition: str | None = None, delivery: date | None = None
    ) -> None:
        """Give the settlement disposition to a contra party that submitted no side."""
        for account in side.rttm.advised:
            advice = replace(
                as_contra_sees(self.turn, side, "STLD", "GSAC"),
                disposition=disposition,
                delivery_date=format_date(delivery) if delivery else None,
            )
            self._queue(account, encode_mt518(advice), to_sender=False)


def as_contra_sees(
    turn: Turn, side: Side, record_type: str, reason: str | None, previous_xref: str | None = None
) -> MT518:
    advice, terms = _advice(turn, side, record_type, reason), side.terms
    if previous_xref and "/" in previous_xref:
        previous_xref = None  # a narrative cannot hold it
    buyer, seller = advice.parties
    if terms.dealer_sells:
        seller = replace(seller, xref=terms.xref, previous_xref=previous_xref, capacity=None)
    else:
        buyer = replace(buyer, xref=terms.xref, previous_xref=previous_xref, capacity=None)
    withdrawn = record_type == "CADV"
    return replace(
        advice,
        receiver=terms.street.contra_participant,
        function="CANC" if withdrawn else "NEWM",
        previous_xref="NONREF" if withdrawn else None,
        match_number=None if withdrawn else format_tid(side.rttm.match_number),
        buy_sell="BUYI" if terms.dealer_sells else "SELL",
        parties=(buyer, seller),
    )


def _advice(turn: Turn, side: Side, record_type: str, reason: str | None) -> MT518:
    """Return the side as its own participant sees it."""
    terms, street = side.terms, side.terms.street
    transaction_type, issue_type, target_type = INDICATORS[side.kind]
    own = Party(
        side="SELL" if terms.dealer_sells else "BUYR",
        participant=terms.participant,
        dealer=terms.dealer,
        capacity=terms.capacity if terms.capacity in CAPACITIES else None,
    )
    contra = Party(
        side="BUYR" if terms.dealer_sells else "SELL",
        participant=street.contra_participant,
        dealer=street.contra_dealer,
        capacity=street.contra_capacity if street.contra_capacity in CAPACITIES else None,
    )
    return MT518(
        sender=RTTM,
        receiver=side.sender,
        reference=new_reference(turn),
        function="NEWM",
        prepared=format_datetime(turn.now),
        transaction_type=transaction_type,
        traded=format_datetime(terms.traded) if terms.traded else None,
        settlement_date=format_date(terms.settlement_date) if terms.settlement_date else None,
        settlement_code=None if terms.settlement_date else "WISS",
        price=format_amount(terms.price or Decimal(0)) if terms.yield_ is None else None,
        yield_=_text(terms.yield_, format_amount),
        market="OTMU",
        settlement_amount=_text(street.money, format_money),
        buy_sell="SELL" if terms.dealer_sells else "BUYI",
        record_type=record_type,
        target_type=target_type,
        payment="APMT",
        parties=(contra, own) if terms.dealer_sells else (own, contra),
        par=_text(terms.par, format_amount),
        cusip=terms.cusip,
        message_reason=reason,
        issue_type=issue_type,
        settlement_adjustment=street.settlement_adjustment,
        reversal=street.reversal,
        regulatory_price=_text(street.regulatory_price, format_amount),
        reporting_only=None if street.settlement_type else "RPTO",
        settlement_type=street.settlement_type,
        concession=_text(terms.concession, format_money),
        accrued_interest=_text(street.accrued_interest, format_money),
    )


def _text(amount: Decimal | None, write: Callable[[Decimal], str]) -> str | None:
    return None if amount is None else write(amount)
