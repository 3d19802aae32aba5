"""Writes RTTM's MT509s and MT518s, and puts each on the right account's queue.

Where CMU115's samples disagree, we follow the one that has the field: /MSGRCOAC on CRQM and CMDA,
/RGDP on every advice, and the contra party's X-REF on CMPM.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.records import JournalEntry, Side, Terms
from gateway.core.reference import Role
from gateway.core.rtrs.replies import format_tid, new_reference, reasons
from gateway.core.rttm.terms import CAPACITIES, INDICATORS, TARGETS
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
# RELA is only on the status that accepts or refuses a report: CMU115, MT509 field 20C.
_PROCESSED = frozenset(("IPRC/GSCC/MODP", "IPRC/GSCC/DPPR", "CPRC//CAND"))
_ADVICES = {
    kind: MT518(
        sender=RTTM,
        receiver="",
        function="NEWM",
        transaction_type=transaction_type,
        market="OTMU",
        target_type=target_type,
        payment="APMT",
        issue_type=issue_type,
    )
    for kind, (transaction_type, issue_type, target_type) in INDICATORS.items()
}


class Disposition(NamedTuple):
    method: str
    delivery: date


def contra_accounts(context: DecisionContext, terms: Terms) -> tuple[str, ...]:
    """Return the accounts that are told of a side submitted against their participant.

    A bureau that reports only customer trades expects no advices, so it is left out, unless the
    participant has no account of its own.
    """
    state, number = context.state, terms.street.contra_participant or ""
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


@dataclass(slots=True)
class ReplyWriter:
    """The messages of one input. `entry` and `report` are None in a tick."""

    context: DecisionContext
    entry: JournalEntry | None = None
    report: MT515 | None = None
    own_id: int | None = None  # the side that the report is about

    def _queue(self, account: str, payload: bytes, *, to_sender: bool) -> None:
        # Only what a report earned for its own sender is queued again when it is resent. One
        # account can hold both sides, so the account alone does not tell.
        entry = self.entry
        journal_id = entry.id if entry and to_sender and account == entry.account else None
        if account != NOBODY:
            self.context.reply(account, payload, journal_id)

    def _status(
        self, side: Side, status: str, related: str | None = None, contra_xref: str | None = None
    ) -> MT509:
        rttm = side.rttm
        return MT509(
            sender=RTTM,
            receiver=side.sender,
            reference=new_reference(self.context),
            function="CAST" if status.startswith("CPRC") else "INST",
            prepared=format_datetime(self.context.now),
            xref=side.terms.xref,
            related_reference=related,
            tid=format_tid(rttm.tid),
            contra_xref=contra_xref,
            match_number=format_tid(rttm.match_number),
            status=status,
        )

    def answer(self, side: Side, status: str, previous_xref: str | None = None) -> None:
        """Answer the report, on the queue of the account that sent it."""
        assert self.entry and self.report
        message = self._status(
            side, status, None if status in _PROCESSED else self.report.reference
        )
        message = replace(message, receiver=self.report.sender, previous_xref=previous_xref)
        if self.report.record_type == "TDDK":  # the side is the other party's
            message = replace(message, xref=None, tid=None, contra_xref=side.terms.xref)
        self._queue(self.entry.account, encode_mt509(message), to_sender=True)

    def tell(self, side: Side, status: str, contra: Side | None = None) -> None:
        """Tell a side's own account what has become of it."""
        message = self._status(side, status, contra_xref=contra.terms.xref if contra else None)
        self._queue(side.account, encode_mt509(message), to_sender=side.id == self.own_id)

    def send_regulatory_status(self, side: Side) -> None:
        """Send RTRS's new view of a side, when it was not that side's report that changed it."""
        message = replace(
            self._status(side, NOT_AFFIRMED if side.codes else AFFIRMED),
            sender="MSRBRTRS",
            reasons=reasons(self.context, side.codes, side.status),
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
            advice = as_contra_sees(self.context, side, record_type, reason, previous_xref)
            self._queue(account, encode_mt518(advice), to_sender=False)

    def withdraw_request(self, side: Side, reason: str) -> None:
        if side.rttm.dk_reason is None:  # or the DK has withdrawn it
            self.advise_contra(side, "CADV", reason)

    def advise_owner(
        self,
        side: Side,
        record_type: str,
        reason: str | None,
        disposition: Disposition | None = None,
        contra: Side | None = None,
    ) -> None:
        """Only a side's own participant is shown its regulatory data: CMU115, Appendix F."""
        terms, named = side.terms, side.terms.street.reversed_reference
        own = Party(
            side="SELL" if terms.dealer_sells else "BUYR",
            participant=terms.participant,
            dealer=terms.dealer,
            capacity=terms.capacity if terms.capacity in CAPACITIES else None,
        )
        contra_xref = contra.terms.xref if contra else None
        advice = _advice(self.context, side, own, record_type, reason, disposition, contra_xref)
        advice = replace(
            advice,
            xref=terms.xref,
            tid=format_tid(side.rttm.tid),
            match_number=format_tid(side.rttm.match_number),
            dk_reason=side.rttm.dk_reason if record_type == "NAFI" else None,
            price_type="WGTP" if terms.weighted_price else None,
            special_condition=_fitting(terms.special_condition, 4),
            reversed_reference=_fitting(named, 16),
            narrative_yield=_text(terms.narrative_yield, format_amount),
        )
        self._queue(side.account, encode_mt518(advice), to_sender=side.id == self.own_id)

    def advise_untargeted(
        self, side: Side, record_type: str, disposition: Disposition | None = None
    ) -> None:
        """Show a contra party that submitted no side the target that stands for its own."""
        target = replace(side, kind=TARGETS[side.kind])
        routed = ("01", "02") if side.terms.street.reported else ("01",)
        for account in side.rttm.advised:
            advice = as_contra_sees(self.context, target, record_type, "GSAC", None, disposition)
            advice = replace(advice, destinations=routed if record_type == "LCTA" else ())
            self._queue(account, encode_mt518(advice), to_sender=False)


def as_contra_sees(
    context: DecisionContext,
    side: Side,
    record_type: str,
    reason: str | None,
    previous_xref: str | None = None,
    disposition: Disposition | None = None,
) -> MT518:
    terms = side.terms
    own = Party(
        side="SELL" if terms.dealer_sells else "BUYR",
        participant=terms.participant,
        xref=terms.xref,
        previous_xref=_fitting(previous_xref, 16),
        dealer=terms.dealer,
    )
    advice = _advice(context, side, own, record_type, reason, disposition)
    withdrawn = record_type == "CADV"
    return replace(
        advice,
        receiver=terms.street.contra_participant,
        function="CANC" if withdrawn else "NEWM",
        previous_xref="NONREF" if withdrawn else None,
        match_number=None if withdrawn else format_tid(side.rttm.match_number),
        buy_sell="BUYI" if terms.dealer_sells else "SELL",
    )


def _fitting(text: str | None, size: int) -> str | None:
    """Return the text if a narrative's subqualifier of this size can hold it."""
    return text if text and len(text) <= size and "/" not in text else None


def _advice(
    context: DecisionContext,
    side: Side,
    own: Party,
    record_type: str,
    reason: str | None,
    disposition: Disposition | None,
    contra_xref: str | None = None,
) -> MT518:
    """Return the side as its own participant sees it."""
    terms, street = side.terms, side.terms.street
    contra = Party(
        side="BUYR" if terms.dealer_sells else "SELL",
        participant=street.contra_participant,
        xref=contra_xref,
        trader=street.contra_trader,
        dealer=street.contra_dealer,
        capacity=street.contra_capacity if street.contra_capacity in CAPACITIES else None,
    )
    # A disposition never says WISS.
    settles = terms.settlement_date or (disposition.delivery if disposition else None)
    advice = replace(
        _ADVICES[side.kind],
        receiver=side.sender,
        reference=new_reference(context),
        prepared=format_datetime(context.now),
        traded=format_datetime(terms.traded) if terms.traded else None,
        settlement_date=format_date(settles) if settles else None,
        settlement_code=None if settles else "WISS",
        buy_sell="SELL" if terms.dealer_sells else "BUYI",
        record_type=record_type,
        parties=(contra, own) if terms.dealer_sells else (own, contra),
        cusip=terms.cusip,
        message_reason=reason,
        disposition=disposition.method if disposition else None,
        delivery_date=format_date(disposition.delivery) if disposition else None,
        settlement_adjustment=street.settlement_adjustment,
        reversal=street.reversal,
    )
    return _with_amounts(advice, terms)


def _with_amounts(advice: MT518, terms: Terms) -> MT518:
    street = terms.street
    has_amounts = terms.concession is not None or street.accrued_interest is not None
    price = format_amount(terms.price) if terms.price else "0,"
    return replace(
        advice,
        price=price if terms.yield_ is None else None,
        yield_=_text(terms.yield_, format_amount),
        settlement_amount=_text(street.money, format_money),
        par=_text(terms.par, format_amount),
        regulatory_price=_text(street.regulatory_price, format_amount),
        reporting_only="RPTO" if has_amounts and not street.settlement_type else None,
        settlement_type=street.settlement_type,
        concession=_text(terms.concession, format_money),
        accrued_interest=_text(street.accrued_interest, format_money),
    )


def _text(amount: Decimal | None, write: Callable[[Decimal], str]) -> str | None:
    return None if amount is None else write(amount)
