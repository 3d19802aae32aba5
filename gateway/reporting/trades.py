"""A trade in typed values, and the MT515 that reports it (reporting specification v3.0, 4.2.2)."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum
from typing import Any, get_args

from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.core.records import SideKind
from gateway.reporting.mt515 import build_mt515
from gateway.reporting.reports import Report, reference_for
from protocol.business_days import EASTERN
from protocol.cusip import is_valid_cusip
from protocol.iso15022 import (
    MT515,
    MessageError,
    Party,
    encode_mt515,
    format_amount,
    format_datetime,
    parse_amount,
)


class Kind(StrEnum):
    CUSTOMER = "customer"
    IDRO = "idro"
    INTER_DEALER = "inter-dealer"  # bilateral
    SYNDICATE = "syndicate"  # the manager's takedown, which is a demand trade
    SYNDICATE_TARGET = "syndicate-target"
    QSR = "qsr"  # locked in
    QSR_TARGET = "qsr-target"


class Action(StrEnum):
    INSTRUCT = "INST"
    MODIFY = "MDFC"
    CANCEL = "CANC"
    DK = "TDDK"


class Side(StrEnum):
    """What the reporting dealer did."""

    BUY = "BUYI"
    SELL = "SELL"


class Capacity(StrEnum):
    PRINCIPAL = "PRIN"
    AGENT = "AGEN"


class InvalidTrade(GatewayError):
    """A value that cannot be reported as it is. `problem` ends with the cure."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"The trade's {name} {problem}.")
        self.name = name
        self.problem = problem


_XREF = (r"(?!NO?N?REF$)[!-~](?:[ -~]{0,14}[!-~])?", "a reference of 1 to 16 ASCII characters")
_PARTICIPANT = (r"[0-9]{4}", "an NSCC number of four digits")
_SYMBOL = (r"[A-Z0-9]{4,5}", "a dealer symbol such as ABCD")
_TEXTS = {
    "xref": _XREF,
    "previous_xref": _XREF,
    "reverses": _XREF,
    "dk_reason": (r"E[0-9]{3}", "a DK reason such as E005"),
    "participant": _PARTICIPANT,
    "contra_participant": _PARTICIPANT,
    "dealer": _SYMBOL,
    "contra_dealer": _SYMBOL,
    "submitter": (r"[A-Z0-9]{1,8}", "a submitter id"),
    "control_number": (r"[A-Z0-9]{1,16}", "a control number as the reply gave it"),
    "special_condition": (r"M[0-9]{3}", "an indicator such as M020"),
}
# Whole digits, decimals, and whether it may be negative: section 2.10.
_AMOUNTS = {
    "par": (9, 2, False),
    "price": (4, 8, False),
    "yield_": (3, 4, True),
    "commission": (6, 2, False),
    "concession": (12, 2, True),
    "settlement_amount": (12, 2, False),
    "accrued_interest": (12, 2, False),
}

# The kinds that go through RTTM.
_MATCHED = {
    Kind.INTER_DEALER: SideKind.BILATERAL,
    Kind.SYNDICATE: SideKind.SYNDICATE,
    Kind.SYNDICATE_TARGET: SideKind.SYNDICATE_TARGET,
    Kind.QSR: SideKind.QSR,
    Kind.QSR_TARGET: SideKind.QSR_TARGET,
}
_SIDE_KINDS = {Kind.CUSTOMER: SideKind.CUSTOMER, Kind.IDRO: SideKind.IDRO, **_MATCHED}
TRADE_KINDS = {side_kind: kind for kind, side_kind in _MATCHED.items()}
_FOR_BOTH_DEALERS = (Kind.SYNDICATE, Kind.QSR)
_INTER_DEALER_ONLY = (
    *("contra_participant", "contra_capacity", "settlement_amount", "accrued_interest"),
    *("concession", "reverses", "regulatory_only"),
)
_OMITTED: dict[Kind, tuple[str, ...]] = {
    Kind.CUSTOMER: ("contra_dealer", *_INTER_DEALER_ONLY),
    Kind.IDRO: ("commission", *_INTER_DEALER_ONLY),
    **dict.fromkeys(_MATCHED, ("commission", "contra_capacity")),
    **dict.fromkeys(_FOR_BOTH_DEALERS, ("commission",)),
}
_NEEDED: dict[Kind, tuple[str, ...]] = {
    Kind.CUSTOMER: (),
    Kind.IDRO: ("contra_dealer",),
    **dict.fromkeys(_MATCHED, ("contra_participant", "contra_dealer")),
}


def check_text(name: str, text: str | None) -> None:
    pattern, wanted = _TEXTS[name]
    if text is not None and not re.fullmatch(pattern, text):
        raise InvalidTrade(name, f"is not {wanted}; correct it")


def _amount(name: str, value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Decimal | int):
        raise InvalidTrade(name, "is not exact; give a Decimal or an int")
    whole, places, signed = _AMOUNTS[name]
    try:
        text = format_amount(Decimal(value))
        parse_amount(text, whole, places, signed=signed)
    except MessageError:
        sign = "" if signed else ", without a sign"
        problem = f"does not fit {whole} whole digits and {places} decimals{sign}; correct it"
        raise InvalidTrade(name, problem) from None
    return text


def _check_cusip(cusip: str, action: Action | None) -> None:
    # A trade that was reported with a wrong CUSIP can only be cancelled with that CUSIP.
    if not (is_valid_cusip(cusip) or action is Action.CANCEL):
        raise InvalidTrade("cusip", "fails its check digit; compare it to the source")


def invalid_values(values: Mapping[str, Any]) -> Iterator[InvalidTrade]:
    """Yield the fault of each value that no `Trade` could have, where `Trade` raises only one."""
    for name, value in values.items():
        try:
            if name in _TEXTS:
                check_text(name, value)
            elif name in _AMOUNTS:
                _amount(name, value)
            elif name == "cusip":
                _check_cusip(value, values.get("action"))
        except InvalidTrade as error:
            yield error


@dataclass(frozen=True, kw_only=True)
class Trade:
    """Raises `InvalidTrade` for what an MT515 cannot say. Nothing is rounded or left out to fit."""

    xref: str  # on a DK, the contra party's, from its match request
    side: Side
    cusip: str
    par: Decimal | int
    traded: datetime  # Eastern, if it has no zone
    dealer: str
    participant: str
    capacity: Capacity
    kind: Kind = Kind.CUSTOMER
    action: Action = Action.INSTRUCT
    price: Decimal | None = None  # without commission
    yield_: Decimal | None = None  # reported only where there is no price
    settlement_date: date | None = None
    when_issued: bool = False  # stands in for a settlement date that is not yet known
    commission: Decimal | None = None  # dollars for the whole trade
    contra_participant: str | None = None
    contra_dealer: str | None = None
    settlement_amount: Decimal | None = None
    accrued_interest: Decimal | None = None
    concession: Decimal | None = None
    special_condition: str | None = None
    weighted_price: bool = False
    previous_xref: str | None = None
    control_number: str | None = None  # RTTM's TID, for an inter-dealer trade
    submitter: str | None = None
    contra_capacity: Capacity | None = None  # a syndicate or QSR report speaks for both dealers
    reverses: str | None = None  # the X-REF, TID or match control number of the trade to undo
    dk_reason: str | None = None
    regulatory_only: bool = False  # a correction that goes to RTRS alone, and not to RTTM

    def __post_init__(self) -> None:
        for name, annotation in Trade.__annotations__.items():
            if name not in _AMOUNTS and not isinstance(getattr(self, name), annotation):
                expected, *_ = get_args(annotation) or [annotation]
                raise InvalidTrade(name, f"is not a {expected.__name__}; give one")
        for name in _TEXTS:
            if (text := getattr(self, name)) is not None:
                check_text(name, text)
        for name in _AMOUNTS:
            if (amount := getattr(self, name)) is not None:
                _amount(name, amount)
        for name in _OMITTED[self.kind]:
            if getattr(self, name):
                problem = f"is not for {self.kind} trades; leave it out, or correct the kind"
                raise InvalidTrade(name, problem)
        for name in _NEEDED[self.kind]:
            if getattr(self, name) is None:
                raise InvalidTrade(name, f"has no value, which {self.kind} trades need; give it")
        self._check_action()
        self._check_terms()

    def _check_action(self) -> None:
        dk = self.action is Action.DK
        for name in ("previous_xref", "control_number", "regulatory_only"):
            if (dk or self.action is Action.INSTRUCT) and getattr(self, name):
                problem = "is for a Modify or Cancel; leave it out, or give the action"
                raise InvalidTrade(name, problem)
        if self.previous_xref and self.action is Action.CANCEL:
            raise InvalidTrade("previous_xref", "is for a Modify; cancel by the present X-REF")
        if dk and self.kind not in _MATCHED:
            raise InvalidTrade("action", f"is not for {self.kind} trades; correct it, or the kind")
        if dk and self.dk_reason is None:
            raise InvalidTrade("dk_reason", "has no value, which a DK needs; give one such as E005")
        if self.dk_reason and not dk:
            raise InvalidTrade("dk_reason", "is for a DK; leave it out, or give the action")
        states_terms = self.action in (Action.INSTRUCT, Action.MODIFY)
        if states_terms and self.kind in _FOR_BOTH_DEALERS and self.contra_capacity is None:
            problem = f"has no value, which {self.kind} trades need; give it"
            raise InvalidTrade("contra_capacity", problem)

    def _check_terms(self) -> None:
        _check_cusip(self.cusip, self.action)
        if self.settlement_date is None and not self.when_issued:
            raise InvalidTrade("settlement_date", "has no value; give it, or set when_issued")
        dk_of_money = self.action is Action.DK and self.settlement_amount
        if not self.price and self.yield_ is None and not dk_of_money:
            raise InvalidTrade("price", "is missing or zero; give it, or a when-issued yield")
        if self.settlement_amount and not self.price and not dk_of_money:
            raise InvalidTrade("price", "is needed beside a settlement amount; give it")
        agency = self.kind is Kind.CUSTOMER and self.capacity is Capacity.AGENT
        if agency and self.commission is None and self.action is not Action.CANCEL:
            raise InvalidTrade("commission", "has no value on an agency trade; give it, even if 0")

    def _amount(self, name: str) -> str | None:
        value = getattr(self, name)  # which is known to fit
        return None if value is None else format_amount(Decimal(value))

    def _money(self, name: str) -> str | None:
        text = self._amount(name)
        return None if text is None or name in _OMITTED[self.kind] else f"USD{text}"

    def report(self) -> Report:
        """Return the MT515. Its SEME comes from its content: equal trades give equal bytes."""
        return Report(encode_trade(self))

    def _parties(self) -> tuple[Party, Party]:
        sells, dk = self.side is Side.SELL, self.action is Action.DK
        capacity = Capacity.AGENT if self.kind is Kind.IDRO else self.contra_capacity
        own = Party(
            side="SELL" if sells else "BUYR",
            participant=self.participant,
            dealer=self.dealer,
            capacity=None if dk else self.capacity.value,
        )
        literal = {Kind.CUSTOMER: "CUST", Kind.IDRO: "IDRO"}.get(self.kind)
        contra = Party(
            side="BUYR" if sells else "SELL",
            participant=literal or self.contra_participant,
            dealer=self.contra_dealer,
            capacity=capacity.value if capacity and not dk else None,
        )
        return own, contra

    def _message(self) -> MT515:
        matched = self.kind in _MATCHED
        traded = self.traded.astimezone(EASTERN) if self.traded.tzinfo else self.traded
        price = self._amount("price") if self.price else None
        final_money = self._money("settlement_amount") if self.settlement_amount else None
        return build_mt515(
            _SIDE_KINDS[self.kind],
            self.action.value,
            *self._parties(),
            to_rttm=matched and not self.regulatory_only,
            xref=self.xref,
            previous_xref=self.previous_xref,
            number=self.control_number,
            settlement_date=self.settlement_date,
            weighted_price=self.weighted_price,
            sender=self.participant,
            prepared=format_datetime(traded),  # the present time would make each run a new report
            traded=format_datetime(traded),
            price="0," if final_money else price,
            yield_=None if price or final_money else self._amount("yield_"),
            settlement_amount=final_money,
            par=self._amount("par"),
            cusip=self.cusip,
            dk_reason=self.dk_reason,
            reversal=self.reverses is not None,
            reversed_reference=self.reverses,
            special_condition=self.special_condition,
            regulatory_price=price if matched else None,
            concession=self._money("concession") if self.concession else None,
            commission=self._money("commission"),
            accrued_interest=self._money("accrued_interest"),
            originator=self.submitter or (None if matched else self.participant),
        )


def encode_trade(trade: Trade) -> bytes:
    message = trade._message()
    reference = reference_for(encode_mt515(message, ""))
    return encode_mt515(replace(message, reference=reference), "")
