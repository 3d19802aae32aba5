"""Makes an MT515 of a form."""

from collections.abc import Callable
from datetime import datetime, time
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from gateway.base.instants import wall_time
from gateway.core.records import InterDealerTerms, Side, SideKind, Terms
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.terms import INDICATORS
from gateway.reporting import trades
from gateway.reporting.trades import Action, Capacity, InvalidTrade, Kind, Trade
from gateway.web.portal.dealers.form_fields import TRADE_KINDS, FormKind, commission_at
from protocol.iso15022 import (
    MT515,
    MessageError,
    Party,
    decode_mt515,
    format_amount,
    format_date,
    format_datetime,
    format_money,
)

_AS_TYPED = (
    *("xref", "cusip", "par", "price", "settlement_date", "when_issued", "special_condition"),
    *("weighted_price", "settlement_amount", "accrued_interest", "concession", "reverses"),
    *("dealer", "contra_dealer", "contra_participant"),
)
_SWAPPED = {"dealer": "contra_dealer", "contra_dealer": "dealer"}
_UNMATCHED_INDICATORS: dict[SideKind, tuple[str, str | None, str | None]] = {
    SideKind.CUSTOMER: ("CASH", None, None),
    SideKind.IDRO: ("TRLK", None, None),
}
_TARGETS = {SideKind.SYNDICATE: SideKind.SYNDICATE_TARGET, SideKind.QSR: SideKind.QSR_TARGET}
_OPPOSITE_KINDS = _TARGETS | {target: kind for kind, target in _TARGETS.items()}


def of_trade(
    form_kind: FormKind, values: dict[str, Any], participant: str, side: Side | None
) -> MT515:
    """Return an Instruct, or a Modify of `side`. Raises `InvalidTrade`, naming a form's field."""
    given = {name: values[name] for name in _AS_TYPED if name in values}
    rate, sells = values.get("yield"), values["side"] == "Sell"
    capacity, contra_capacity = Capacity(values["capacity"]), values.get("contra_capacity")
    if given["when_issued"] and "settlement_date" in given:
        raise InvalidTrade(
            "settlement_date", "is for a trade whose date is known; clear one of them"
        )
    if form_kind is FormKind.CUSTOMER:
        kind = Kind.CUSTOMER
        if "commission" in values:
            given["commission"] = commission_at(values["commission"], values["par"])
    elif (
        form_kind is FormKind.IDRO
    ):  # the form speaks for the correspondent, the MT515 for its broker
        kind, sells, capacity = Kind.IDRO, not sells, Capacity(values["contra_capacity"])
        given["dealer"], given["contra_dealer"] = given["contra_dealer"], given["dealer"]
    else:
        kind = TRADE_KINDS[SideKind(values["kind"])]
        given["contra_capacity"] = Capacity(contra_capacity) if contra_capacity else None
        if rate is not None and values.get("price"):
            raise InvalidTrade("yield_", "is for a trade with no price; clear one of them")
    if side:
        given |= {"action": Action.MODIFY, "control_number": _number(side)}
    try:
        trade = Trade(
            **given,
            kind=kind,
            side=trades.Side.SELL if sells else trades.Side.BUY,
            capacity=capacity,
            participant=participant,
            traded=datetime.combine(values["trade_date"], values["trade_time"]),
            yield_=rate,
        )
    except InvalidTrade as error:
        name = _SWAPPED.get(error.name, error.name) if form_kind is FormKind.IDRO else error.name
        raise InvalidTrade(
            name, error.problem.replace("set when_issued", "tick when issued")
        ) from None

    message = decode_mt515(trade.report().payload)
    if side and side.terms.xref != trade.xref:
        message = replace(message, previous_xref=side.terms.xref)
    if form_kind is FormKind.INTER_DEALER:
        return _keeping(_unasked(message, trade, side.terms), side.terms) if side else message
    parties = tuple(
        replace(party, capacity=values["capacity"]) if party.participant == "IDRO" else party
        for party in message.parties
    )
    beside_price = _text(rate) if trade.price else None
    return replace(message, parties=parties, narrative_yield=beside_price)


def _unasked(message: MT515, trade: Trade, terms: Terms) -> MT515:
    """The form has one price for a side's two, and knows a reversal only by its reference."""
    street = terms.street
    if street.reversal and street.reversed_reference is None:
        message = replace(message, reversal=True)
    shown = terms.price or (street.regulatory_price if street.money else None)
    typed = trade.price or None, trade.yield_, bool(trade.settlement_amount)
    if typed != (shown, terms.yield_, bool(street.money)):
        return message
    return replace(
        message,
        price=_text(terms.price) or message.price,
        regulatory_price=_text(street.regulatory_price) or message.regulatory_price,
    )


def _keeping(message: MT515, terms: Terms) -> MT515:
    """A Modify replaces every term, so it must repeat those that the form does not ask for."""
    street, theirs = terms.street, "BUYR" if message.buy_sell == "SELL" else "SELL"
    return replace(
        message,
        parties=tuple(
            replace(party, trader=street.contra_trader) if party.side == theirs else party
            for party in message.parties
        ),
        destinations=message.destinations if street.reported else ("01",),
        narrative_yield=None if message.yield_ else _text(terms.narrative_yield),
        settlement_adjustment=street.settlement_adjustment,
        settlement_type=street.settlement_type,
        reporting_only=None if street.settlement_type else "RPTO",
    )


def of_regulatory_data(side: Side, values: dict[str, Any], *, to_rttm: bool) -> MT515:
    """Return a Modify that repeats the side's match data exactly. Raises `InvalidTrade`."""
    terms = side.terms
    assert terms.traded
    xref, reverses = values["xref"], values.get("reverses")
    price = values.get("regulatory_price")
    for name, value in (("xref", xref), ("reverses", reverses)):
        trades.check_text(name, value)
    try:
        _text(price)
    except MessageError:
        raise InvalidTrade("price", "has too many digits; correct it") from None
    street = replace(
        terms.street,
        regulatory_price=price,
        contra_capacity=values.get("contra_capacity"),
        reversed_reference=reverses,
    )
    corrected = replace(
        terms,
        xref=xref,
        traded=datetime.combine(terms.traded.date(), values["trade_time"]),
        capacity=values["capacity"],
        special_condition=values["special_condition"],
        weighted_price=values["weighted_price"],
        commission=None,  # which no inter-dealer trade may have
        street=street,
    )
    message = _restated(replace(side, terms=corrected), "MDFC", to_rttm=to_rttm)
    return replace(message, previous_xref=terms.xref if terms.xref != xref else None)


def of_cancel(side: Side, *, to_rttm: bool) -> MT515:
    """However wrong a trade is, it can be cancelled, so this does not go through `Trade`."""
    return replace(_restated(side, "CANC", to_rttm=to_rttm), function="CANC", previous_xref="NOREF")


def of_dk(alleged: Side, reason: str) -> MT515:
    message = _restated(mirrored(alleged), "TDDK", to_rttm=True)
    theirs = "SELL" if alleged.terms.dealer_sells else "BUYR"
    parties = tuple(
        replace(party, xref=alleged.terms.xref) if party.side == theirs else party
        for party in message.parties
    )
    return replace(
        message, xref="NONREF", tid=None, parties=parties, dk_reason=reason, destinations=("01",)
    )


def mirrored(alleged: Side) -> Side:
    """Return the side that would match. It has none of the other party's regulatory data."""
    terms, street = alleged.terms, alleged.terms.street
    assert terms.traded
    opposite = Terms(
        participant=street.contra_participant,
        dealer=street.contra_dealer,
        dealer_sells=not terms.dealer_sells,
        cusip=terms.cusip,
        traded=datetime.combine(terms.traded.date(), time()),
        settlement_date=terms.settlement_date,
        par=terms.par,
        price=terms.price,
        yield_=terms.yield_,
        concession=terms.concession,
        street=InterDealerTerms(
            contra_participant=terms.participant,
            contra_dealer=terms.dealer,
            money=street.money,
            accrued_interest=street.accrued_interest,
            reversal=street.reversal,
        ),
    )
    kind = _OPPOSITE_KINDS.get(alleged.kind, alleged.kind)
    return replace(alleged, kind=kind, terms=opposite, codes=())


def _number(side: Side) -> str | None:
    return format_tid(side.rttm.tid) if side.comparison else str(side.id)


def _text(value: Decimal | None, write: Callable[[Decimal], str] = format_amount) -> str | None:
    return None if value is None else write(value)


def _parties(side: Side) -> tuple[Party, Party]:
    """Return the sender's own party, then the other."""
    terms, street = side.terms, side.terms.street
    own_side, other_side = ("SELL", "BUYR") if terms.dealer_sells else ("BUYR", "SELL")
    dealer = Party(
        side=own_side, participant=terms.participant, dealer=terms.dealer, capacity=terms.capacity
    )
    contra = Party(
        side=other_side,
        participant="CUST" if side.kind is SideKind.CUSTOMER else street.contra_participant,
        dealer=street.contra_dealer,
        capacity=street.contra_capacity,
    )
    if side.kind is SideKind.IDRO:
        return contra, replace(dealer, participant="IDRO")
    return dealer, contra


def _restated(side: Side, record_type: str, *, to_rttm: bool) -> MT515:
    terms, street = side.terms, side.terms.street
    own, other = _parties(side)
    transaction_type, issue_type, target_type = (INDICATORS | _UNMATCHED_INDICATORS)[side.kind]
    on_yield = terms.yield_ is not None and terms.price is None
    message = MT515(
        sender=side.sender,
        receiver="NSCCTRRS" if to_rttm else "NSCCREGO",
        function="NEWM",
        prepared=format_datetime(terms.traded or wall_time(side.received_at)),
        transaction_type=transaction_type,
        xref=terms.xref,
        tid=_number(side) if side.comparison else None,
        control_number=None if side.comparison else _number(side),
        traded=format_datetime(terms.traded) if terms.traded else terms.malformed.get("traded", ""),
        settlement_date=format_date(terms.settlement_date) if terms.settlement_date else None,
        settlement_code=None if terms.settlement_date else "WISS",
        price=None if on_yield else _text(terms.price or Decimal(0)),
        yield_=_text(terms.yield_) if on_yield else None,
        market="OTMU",
        settlement_amount=_text(street.money, format_money),
        buy_sell="SELL" if own.side == "SELL" else "BUYI",
        price_type="WGTP" if terms.weighted_price else None,
        record_type=record_type,
        target_type=target_type,
        payment="APMT",
        parties=(other, own) if own.side == "SELL" else (own, other),
        par=_text(terms.par) or terms.malformed.get("par", "0,"),
        cusip=terms.cusip or "",
        destinations=("01", "02") if to_rttm else ("02",),
        issue_type=issue_type,
        reversal=street.reversal,
        reversed_reference=street.reversed_reference,
        special_condition=None if record_type == "CANC" else terms.special_condition,
        regulatory_price=_text(street.regulatory_price),
        concession=_text(terms.concession, format_money),
        commission=_text(terms.commission, format_money),
        accrued_interest=_text(street.accrued_interest, format_money),
    )
    return _keeping(message, terms)
