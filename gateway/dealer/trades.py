"""A trade in typed values, and the MT515 that reports it (reporting specification v3.0, 4.2.2)."""

import re
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum

from msgspec.structs import replace

from gateway.dealer.reports import Report, reference_for
from gateway.errors import GatewayError
from protocol.business_days import EASTERN
from protocol.cusip import is_valid_cusip
from protocol.iso15022 import (
    MT515,
    MessageError,
    Party,
    encode_mt515,
    format_amount,
    format_date,
    format_datetime,
    parse_amount,
)


class Kind(StrEnum):
    CUSTOMER = "customer"
    IDRO = "idro"
    INTER_DEALER = "inter-dealer"  # bilateral


class Action(StrEnum):
    INSTRUCT = "INST"
    MODIFY = "MDFC"
    CANCEL = "CANC"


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
_INTER_DEALER_ONLY = ("contra_participant", "settlement_amount", "accrued_interest", "concession")
_OMITTED = {
    Kind.CUSTOMER: ("contra_dealer", *_INTER_DEALER_ONLY),
    Kind.IDRO: ("commission", *_INTER_DEALER_ONLY),
    Kind.INTER_DEALER: ("commission",),
}
_NEEDED = {
    Kind.CUSTOMER: (),
    Kind.IDRO: ("contra_dealer",),
    Kind.INTER_DEALER: ("contra_participant", "contra_dealer"),
}


@dataclass(frozen=True, kw_only=True)
class Trade:
    """Raises `InvalidTrade` for what an MT515 cannot say. Nothing is rounded or left out to fit."""

    xref: str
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

    def __post_init__(self) -> None:
        choices = {"side": Side, "capacity": Capacity, "kind": Kind, "action": Action}
        for name, choice in choices.items():
            if not isinstance(getattr(self, name), choice):
                raise InvalidTrade(name, f"is not a {choice.__name__}; give one of its members")
        for name, (pattern, wanted) in _TEXTS.items():
            if (text := getattr(self, name)) is not None and not re.fullmatch(pattern, text):
                raise InvalidTrade(name, f"is not {wanted}; correct it")
        for name in _AMOUNTS:
            self._amount(name)
        for name in _OMITTED[self.kind]:
            if getattr(self, name):
                problem = f"is not for {self.kind} trades; leave it out, or correct the kind"
                raise InvalidTrade(name, problem)
        for name in _NEEDED[self.kind]:
            if getattr(self, name) is None:
                raise InvalidTrade(name, f"has no value, which {self.kind} trades need; give it")
        for name in ("previous_xref", "control_number"):
            if self.action is Action.INSTRUCT and getattr(self, name):
                raise InvalidTrade(name, "is for corrections; leave it out, or give the action")
        if self.previous_xref and self.action is Action.CANCEL:
            raise InvalidTrade("previous_xref", "is for a Modify; cancel by the present X-REF")
        self._check_terms()

    def _check_terms(self) -> None:
        # A trade that was reported with a wrong CUSIP can only be cancelled with that CUSIP.
        if not (is_valid_cusip(self.cusip) or self.action is Action.CANCEL):
            raise InvalidTrade("cusip", "fails its check digit; compare it to the source")
        if self.settlement_date is None and not self.when_issued:
            raise InvalidTrade("settlement_date", "has no value; give it, or set when_issued")
        if not self.price and self.yield_ is None:
            raise InvalidTrade("price", "is missing or zero; give it, or a when-issued yield")
        if self.settlement_amount and not self.price:
            raise InvalidTrade("price", "is needed beside a settlement amount; give it")
        agency = self.kind is Kind.CUSTOMER and self.capacity is Capacity.AGENT
        if agency and self.commission is None and self.action is not Action.CANCEL:
            raise InvalidTrade("commission", "has no value on an agency trade; give it, even if 0")

    def _amount(self, name: str) -> str | None:
        value = getattr(self, name)
        if value is None:
            return None
        if not isinstance(value, Decimal | int):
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

    def _money(self, name: str) -> str | None:
        text = self._amount(name)
        return None if text is None or name in _OMITTED[self.kind] else f"USD{text}"

    def report(self) -> Report:
        """Return the MT515. Its SEME comes from its content: equal trades give equal bytes."""
        message = self._message()
        reference = reference_for(encode_mt515(message, ""))
        return Report(encode_mt515(replace(message, reference=reference), ""))

    def _parties(self) -> tuple[Party, Party]:
        sells = self.side is Side.SELL
        own = Party(
            side="SELL" if sells else "BUYR",
            participant=self.participant,
            dealer=self.dealer,
            capacity=self.capacity.value,
        )
        literal = {Kind.CUSTOMER: "CUST", Kind.IDRO: "IDRO"}.get(self.kind)
        contra = Party(
            side="BUYR" if sells else "SELL",
            participant=literal or self.contra_participant,
            dealer=self.contra_dealer,
            capacity=Capacity.AGENT.value if self.kind is Kind.IDRO else None,
        )
        return (contra, own) if sells else (own, contra)

    def _message(self) -> MT515:
        matched, cancel = self.kind is Kind.INTER_DEALER, self.action is Action.CANCEL
        traded = self.traded.astimezone(EASTERN) if self.traded.tzinfo else self.traded
        price = self._amount("price") if self.price else None
        final_money = self._money("settlement_amount") if self.settlement_amount else None
        return MT515(
            sender=self.participant,
            receiver="NSCCTRRS" if matched else "NSCCREGO",
            function="CANC" if cancel else "NEWM",
            prepared=format_datetime(traded),  # the present time would make each run a new report
            transaction_type="TRLK" if self.kind is Kind.IDRO else "CASH",
            xref=self.xref,
            previous_xref="NOREF" if cancel else self.previous_xref,
            tid=self.control_number if matched else None,
            control_number=None if matched else self.control_number,
            traded=format_datetime(traded),
            settlement_date=format_date(self.settlement_date) if self.settlement_date else None,
            settlement_code=None if self.settlement_date else "WISS",
            price="0," if final_money else price,
            yield_=None if price else self._amount("yield_"),
            market="OTMU",
            settlement_amount=final_money,
            buy_sell=self.side.value,
            price_type="WGTP" if self.weighted_price else None,
            record_type=self.action.value,
            payment="APMT",
            parties=self._parties(),
            par=self._amount("par"),
            cusip=self.cusip,
            destinations=("01", "02") if matched else ("02",),
            special_condition=self.special_condition,
            regulatory_price=price if matched else None,
            reporting_only="RPTO",
            concession=self._money("concession") if self.concession else None,
            commission=self._money("commission"),
            accrued_interest=self._money("accrued_interest"),
            originator=self.submitter or (None if matched else self.participant),
        )
