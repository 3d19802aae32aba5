"""A trade's last MT515, made into its Modify or Cancel.

The message is edited, not rebuilt, so that a field which no blotter has is kept as it was sent.
"""

import re
from datetime import date, datetime
from typing import Any

from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.core.parties import own_and_contra
from gateway.core.policy import Policy
from gateway.core.rttm.terms import UNILATERAL, kind_of, match_data
from gateway.dealer.desk.expected import terms_of
from gateway.dealer.desk.standing import Comparison, Standing, is_inter_dealer, is_unreported
from gateway.reporting import blotter, conditions
from gateway.reporting.checking import check_rtrs
from gateway.reporting.mt515 import amount_text, money_text
from gateway.reporting.outcomes import Status
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.trades import Side, invalid_values
from protocol.business_days import EASTERN
from protocol.iso15022 import MT515, MT518, MessageError, encode_mt515, format_date

COLUMNS = blotter.COLUMNS

_TO_RTRS_ALONE: dict[str, Any] = {"receiver": "NSCCREGO", "destinations": ("02",)}
_MONEY = ("commission", "settlement_amount", "accrued_interest", "concession")
_TEXTS = {
    "xref": "xref",
    "cusip": "cusip",
    "special_condition": "special_condition",
    "submitter": "originator",
    "reverses": "reversed_reference",
}
_NOT_TERMS = ("action", "previous_xref", "control_number", "dk_reason", "regulatory_only")
_INTER_DEALER_ONLY = (*_MONEY[1:], "contra_participant", "contra_capacity", "reverses")
# Figures that follow from others, and that only the dealer can work out again.
_MONEY_FOLLOWS = ("par", "settlement_date")
_REPORT_ANEW = "cancel the trade, and report it again"


def cancel(trade: Standing, needs_number: bool, regulatory_only: bool) -> Report:
    message = _standing(trade, needs_number)
    if is_inter_dealer(message):
        has_left_rttm = trade.comparison is Comparison.PURGED or _is_delivered(trade)
        if regulatory_only or has_left_rttm:
            message = replace(message, **_TO_RTRS_ALONE)
        elif trade.comparison is Comparison.MATCHED and kind_of(message) not in UNILATERAL:
            raise GatewayError(
                f"{trade.xref} has matched, and RTTM does not let a matched trade be cancelled: "
                "submit a reversal, or if RTTM no longer holds the trade, use --regulatory-only."
            )
    return _report(
        trade, replace(message, function="CANC", record_type="CANC", previous_xref="NOREF")
    )


def _is_delivered(trade: Standing) -> bool:
    today = format_date(datetime.now(EASTERN).date())
    advices = (one for one in trade.advices if isinstance(one, MT518))
    return any(one.delivery_date and one.delivery_date < today for one in advices)


def amend(
    trade: Standing, values: dict[str, Any], needs_number: bool, again: bool
) -> Report | None:
    old = replace(_standing(trade, needs_number), function="NEWM", record_type="MDFC")
    _require_known_terms(old, values)
    new = _changed(old, values)
    if terms_of(new) == terms_of(old) and not again:
        return None
    _require_allowed(trade, old, new, values)
    if new.xref != old.xref:
        new = replace(new, previous_xref=old.xref)
    # RTRS takes regulatory data whether or not RTTM still holds the trade.
    if trade.comparison in (Comparison.MATCHED, Comparison.PURGED) and not is_unreported(new):
        new = replace(new, **_TO_RTRS_ALONE)
    report = _report(trade, new)
    _require_no_new_error(trade, _report(trade, old), report)
    return report


def _standing(trade: Standing, needs_number: bool) -> MT515:
    message = trade.shown.message
    assert message is not None
    number, inter_dealer = trade.number if needs_number else None, is_inter_dealer(message)
    return replace(
        message,
        xref=trade.xref,
        previous_xref=None,
        match_number=None,
        tid=number if inter_dealer else None,
        control_number=None if inter_dealer else number,
    )


def _report(trade: Standing, message: MT515) -> Report:
    """Its SEME depends on the report before, so that a return to earlier terms is no resend."""
    try:
        content = encode_mt515(replace(message, reference=trade.records[-1].report.reference), "")
        return Report(encode_mt515(replace(message, reference=reference_for(content)), ""))
    except MessageError as error:
        raise GatewayError(
            f"An MT515 cannot say this ({error}): submit the report yourself."
        ) from None


def _require_known_terms(message: MT515, values: dict[str, Any]) -> None:
    is_idro = any(one.participant == "IDRO" for one in message.parties)
    absent: tuple[str, ...] = ("commission",) if is_inter_dealer(message) else _INTER_DEALER_ONLY
    absent += () if is_inter_dealer(message) or is_idro else ("contra_dealer",)
    absent += () if message.reversal else ("reverses",)
    for name, value in values.items():
        if name in _NOT_TERMS:
            raise GatewayError(f"amend fills in {name} itself: leave it out.")
        if name in ("kind", "reversal"):
            raise GatewayError(f"amend cannot change the kind of a trade: {_REPORT_ANEW}.")
        if name in absent and value is not None:
            raise GatewayError(f"This kind of trade has no {name}: leave it out.")
    if values.get("cusip", message.cusip) != message.cusip:
        raise GatewayError(f"RTRS does not let a Modify change the cusip: {_REPORT_ANEW}.")
    named = {"yield_" if n == "yield" else n: v for n, v in values.items() if v is not None}
    for invalid in invalid_values(named):
        raise invalid


def _changed(old: MT515, values: dict[str, Any]) -> MT515:
    fields: dict[str, Any] = {_TEXTS[name]: values[name] for name in values.keys() & _TEXTS}
    fields |= {name: money_text(values[name]) for name in values.keys() & _MONEY}
    if "par" in values:
        fields["par"] = amount_text(values["par"])
    if "weighted_price" in values:
        fields["price_type"] = "WGTP" if values["weighted_price"] else None
    if values.keys() & {"trade_date", "trade_time"}:
        day = (
            format_date(values["trade_date"]) if "trade_date" in values else (old.traded or "")[:8]
        )
        time = (
            f"{values['trade_time']:%H%M%S}" if "trade_time" in values else (old.traded or "")[8:]
        )
        fields["traded"] = day + time
    if values.keys() & {"settlement_date", "when_issued"}:
        fields |= _settlement(old, values.get("settlement_date"), values)
    new = replace(old, **fields, **_parties(old, values))
    return replace(new, special_condition=_indicator(new, values), **_prices(new, values))


def _settlement(old: MT515, day: date | None, values: dict[str, Any]) -> dict[str, Any]:
    if day:
        return {"settlement_date": format_date(day), "settlement_code": None}
    if values.get("when_issued"):
        return {"settlement_date": None, "settlement_code": "WISS"}
    if "settlement_date" in values or not old.settlement_date:
        raise GatewayError("A trade needs a settlement_date: give one, or set when_issued=Y.")
    return {}


def _parties(old: MT515, values: dict[str, Any]) -> dict[str, Any]:
    own, contra = own_and_contra(old)
    assert own and contra  # or it would have been refused
    names = ("dealer", "participant", "capacity")
    own = replace(own, **{n: values[n] and str(values[n]) for n in names if n in values})
    theirs = {n: values[f"contra_{n}"] for n in names if f"contra_{n}" in values}
    contra = replace(contra, **{n: value and str(value) for n, value in theirs.items()})
    sells = values["side"] is Side.SELL if "side" in values else old.buy_sell == "SELL"
    buyer, seller = (contra, own) if sells else (own, contra)
    return {
        "buy_sell": "SELL" if sells else "BUYI",
        "parties": (replace(buyer, side="BUYR"), replace(seller, side="SELL")),
    }


def _prices(message: MT515, values: dict[str, Any]) -> dict[str, Any]:
    """As from a blotter, a yield is reported only where there is no price."""
    if not values.keys() & {"price", "yield", "settlement_amount"}:
        return {}
    was = message.regulatory_price or (None if message.price == "0," else message.price)
    price = amount_text(values["price"] or None) if "price" in values else was
    yield_ = amount_text(values["yield"]) if "yield" in values else message.yield_
    if price and values.get("yield") is not None:
        raise GatewayError(
            "A trade with a price reports no yield: set the price, or clear it with --set price=."
        )
    if not price and (message.settlement_amount or not yield_):
        raise GatewayError("That would leave the trade without a price: give one.")
    return {
        "price": "0," if message.settlement_amount else price,
        "yield_": None if price else yield_,
        "regulatory_price": price if is_inter_dealer(message) else None,
        "narrative_yield": None if price != was else message.narrative_yield,
    }


def _indicator(message: MT515, values: dict[str, Any]) -> str | None:
    indicator = message.special_condition
    for flag in values.keys() & conditions.FLAGS:
        place, digit, _ = conditions.FLAGS[flag]
        if bool(values[flag]) == conditions.has_flag(indicator, flag):
            continue
        was = indicator or "M000"
        if not re.fullmatch(r"M[0-9]{3}", was) or (values[flag] and was[place] != "0"):
            raise GatewayError(f"{flag} contradicts {was}: set special_condition instead.")
        indicator = was[:place] + (digit if values[flag] else "0") + was[place + 1 :]
        indicator = None if indicator == "M000" else indicator
    return indicator


def _require_allowed(trade: Standing, old: MT515, new: MT515, values: dict[str, Any]) -> None:
    """v3.0 section 1.3.3, and the codes X411 and X421."""
    (own, contra), (own_now, contra_now) = own_and_contra(old), own_and_contra(new)
    assert own and contra and own_now and contra_now
    fixed = {"participant": own.participant != own_now.participant}
    if contra.participant == "CUST":
        fixed["dealer"] = own.dealer != own_now.dealer
    elif contra.participant == "IDRO":
        fixed["contra_dealer"] = contra.dealer != contra_now.dealer
    for name in filter(fixed.get, fixed):
        raise GatewayError(f"RTRS does not let a Modify change the {name}: {_REPORT_ANEW}.")
    if contra.participant == "CUST" and values.get("capacity") == "AGEN" and not new.commission:
        raise GatewayError("An agency trade needs a commission: set it too, even if to 0.")
    before, after = terms_of(old), terms_of(new)
    if not (is_inter_dealer(old) and before and after):
        return
    is_over = trade.comparison in (Comparison.MATCHED, Comparison.PURGED)
    if is_over and match_data(None, before) != match_data(None, after):
        undo = "reverse" if trade.comparison is Comparison.MATCHED else "cancel"
        raise GatewayError(
            f"{trade.xref} is {trade.comparison}, so only its regulatory data can change: "
            f"{undo} the trade, and report it again."
        )
    moved = [name for name in _MONEY_FOLLOWS if getattr(before, name) != getattr(after, name)]
    if not is_over and before.street.regulatory_price != after.street.regulatory_price:
        moved.append("price")
    if moved and old.settlement_amount and "settlement_amount" not in values:
        raise GatewayError(
            f"The final money follows from the {moved[0]}: set settlement_amount too, and "
            "accrued_interest if that changes."
        )


def _require_no_new_error(trade: Standing, old: Report, new: Report) -> None:
    """An unsatisfactory Modify would take the trade off the feed."""
    now = datetime.now(EASTERN).replace(tzinfo=None, microsecond=0)
    at = max(now, trade.shown.traded or now)
    before, after = (check_rtrs(None, Policy(), [one], at, None).outcomes[0] for one in (old, new))
    if after.status in (Status.REFUSED, Status.UNSATISFACTORY):
        known = {one.code for one in before.findings}
        for one in after.findings:
            if one.code not in known and one.code[0] not in "QN":
                raise GatewayError(
                    f"Nothing was sent, since it would get {one.code}: {one.cause}. {one.cure}."
                )
