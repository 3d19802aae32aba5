"""Makes an MT515 of a form."""

from datetime import datetime, time
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from gateway.base.instants import wall_time
from gateway.core.records import InterDealerTerms, Side, SideKind, Terms
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.terms import TARGETS
from gateway.reporting import trades
from gateway.reporting.mt515 import amount_text, build_mt515, money_text
from gateway.reporting.trades import TRADE_KINDS, Action, Capacity, InvalidTrade, Kind, Trade
from gateway.web.portal.dealers.form_fields import FormKind, commission_at
from protocol.iso15022 import (
    MT515,
    MessageError,
    Party,
    decode_mt515,
    format_datetime,
)

_AS_TYPED = (
    *("xref", "cusip", "par", "price", "settlement_date", "when_issued", "special_condition"),
    *("weighted_price", "settlement_amount", "accrued_interest", "concession", "reverses"),
    *("dealer", "contra_dealer", "contra_participant"),
)
_SWAPPED = {"dealer": "contra_dealer", "contra_dealer": "dealer"}
_OPPOSITE_KINDS = TARGETS | {target: kind for kind, target in TARGETS.items()}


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
    elif form_kind is FormKind.IDRO:
        # The form speaks for the correspondent, the MT515 for its broker.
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
        if side is None:
            return message
        return _with_stored_terms(_with_stored_prices(message, trade, side.terms), side.terms)
    parties = tuple(
        replace(party, capacity=values["capacity"]) if party.participant == "IDRO" else party
        for party in message.parties
    )
    beside_price = amount_text(rate) if trade.price else None
    return replace(message, parties=parties, narrative_yield=beside_price)


def _with_stored_prices(message: MT515, trade: Trade, terms: Terms) -> MT515:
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
        price=amount_text(terms.price) or message.price,
        regulatory_price=amount_text(street.regulatory_price) or message.regulatory_price,
    )


def _with_stored_terms(message: MT515, terms: Terms) -> MT515:
    """A Modify replaces every term, so it must repeat those that the form does not ask for."""
    street, theirs = terms.street, "BUYR" if message.buy_sell == "SELL" else "SELL"
    return replace(
        message,
        parties=tuple(
            replace(party, trader=street.contra_trader) if party.side == theirs else party
            for party in message.parties
        ),
        destinations=message.destinations if street.reported else ("01",),
        narrative_yield=None if message.yield_ else amount_text(terms.narrative_yield),
        settlement_adjustment=street.settlement_adjustment,
        settlement_type=street.settlement_type,
        reporting_only=None if street.settlement_type else "RPTO",
    )


def of_regulatory_data(side: Side, values: dict[str, Any], *, to_rttm: bool) -> MT515:
    """Return a Modify that repeats the side's match data exactly. Raises `InvalidTrade`."""
    corrected = _with_regulatory_data(side.terms, values)
    message = _restated(replace(side, terms=corrected), "MDFC", to_rttm=to_rttm)
    renamed = side.terms.xref != corrected.xref
    return replace(message, previous_xref=side.terms.xref if renamed else None)


def of_answer(alleged: Side, values: dict[str, Any]) -> MT515:
    """Return an Instruct with all the alleged side's match data. Raises `InvalidTrade`."""
    ours = mirrored(alleged)
    interest = values.get("accrued_interest")
    if invalid := next(trades.invalid_values({"accrued_interest": interest}), None):
        raise invalid
    street = replace(ours.terms.street, accrued_interest=interest)
    terms = _with_regulatory_data(
        replace(ours.terms, dealer=values["dealer"], street=street), values
    )
    message = _restated(replace(ours, terms=terms), "INST", to_rttm=True)
    return replace(message, tid=None, sender=terms.participant or "")


def _with_regulatory_data(terms: Terms, values: dict[str, Any]) -> Terms:
    assert terms.traded
    xref, reverses = values["xref"], values.get("reverses")
    price = values.get("regulatory_price")
    for name, value in (("xref", xref), ("reverses", reverses)):
        trades.check_text(name, value)
    try:
        amount_text(price)
    except MessageError:
        raise InvalidTrade("price", "has too many digits; correct it") from None
    street = replace(
        terms.street,
        regulatory_price=price,
        contra_capacity=values.get("contra_capacity"),
        reversed_reference=reverses,
    )
    return replace(
        terms,
        xref=xref,
        traded=datetime.combine(terms.traded.date(), values["trade_time"]),
        capacity=values["capacity"],
        special_condition=values["special_condition"],
        weighted_price=values["weighted_price"],
        commission=None,  # which no inter-dealer trade may have
        street=street,
    )


def as_correction(instruct: MT515, side: Side, *, to_rttm: bool) -> MT515:
    """Return a Modify that gives the side an Instruct's terms."""
    if side.comparison is None:
        return replace(instruct, record_type="MDFC", control_number=_number(side))
    modify = replace(instruct, record_type="MDFC", tid=_number(side))
    return modify if to_rttm else replace(modify, receiver="NSCCREGO", destinations=("02",))


def of_cancel(side: Side, *, to_rttm: bool) -> MT515:
    """However wrong a trade is, it can be cancelled, so this does not go through `Trade`."""
    return _restated(side, "CANC", to_rttm=to_rttm)


def of_dk(alleged: Side, reason: str) -> MT515:
    ours = mirrored(alleged)
    ours = replace(ours, terms=replace(ours.terms, xref=alleged.terms.xref))
    return replace(_restated(ours, "TDDK", to_rttm=True), dk_reason=reason)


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
            settlement_type=street.settlement_type,
            settlement_adjustment=street.settlement_adjustment,
        ),
    )
    kind = _OPPOSITE_KINDS.get(alleged.kind, alleged.kind)
    return replace(alleged, kind=kind, terms=opposite, codes=())


def _number(side: Side) -> str | None:
    return format_tid(side.rttm.tid) if side.comparison else str(side.id)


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
    on_yield = terms.yield_ is not None and terms.price is None
    message = build_mt515(
        side.kind,
        record_type,
        *_parties(side),
        to_rttm=to_rttm,
        number=_number(side),
        weighted_price=terms.weighted_price,
        sender=side.sender,
        prepared=format_datetime(terms.traded or wall_time(side.received_at)),
        xref=terms.xref,
        traded=format_datetime(terms.traded) if terms.traded else terms.malformed.get("traded", ""),
        settlement_date=terms.settlement_date,
        price=None if on_yield else amount_text(terms.price or Decimal(0)),
        yield_=amount_text(terms.yield_) if on_yield else None,
        settlement_amount=money_text(street.money),
        par=amount_text(terms.par) or terms.malformed.get("par", "0,"),
        cusip=terms.cusip or "",
        reversal=street.reversal,
        reversed_reference=street.reversed_reference,
        special_condition=None if record_type == "CANC" else terms.special_condition,
        regulatory_price=amount_text(street.regulatory_price),
        concession=money_text(terms.concession),
        commission=money_text(terms.commission),
        accrued_interest=money_text(street.accrued_interest),
    )
    return _with_stored_terms(message, terms)
