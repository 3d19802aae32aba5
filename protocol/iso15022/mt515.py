"""MT515, the trade report (reporting specification v3.0, section 4.2)."""

import re

from msgspec import Struct

from protocol.iso15022.engine import MAX_DEPTH, Codec
from protocol.iso15022.layout import Block, Field, Narrative, Shape, Sub, Unknown

# The specification spells "no reference" both ways.
NO_REFERENCE = (None, "", "NONREF", "NOREF")


class Party(Struct, frozen=True, kw_only=True, gc=False):
    """The buyer or the seller."""

    side: str | None = None  # BUYR or SELL
    participant: str | None = None  # an NSCC number, CUST or IDRO
    xref: str | None = None
    previous_xref: str | None = None  # only in an advice that the X-REF has changed
    trader: str | None = None
    branch_sequence: str | None = None
    dealer: str | None = None  # CORR: the symbol of the dealer that effected the trade
    correspondent_of_correspondent: str | None = None
    capacity: str | None = None  # PRIN or AGEN
    unknown: tuple[Unknown, ...] = ()


class MT515(Struct, frozen=True, kw_only=True, gc=False):
    """A trade report. Each value is its text on the wire, or None if the field is absent.

    Amounts keep their decimal comma, and dates their eight digits. The header's password is no
    part of the record, so that it cannot reach a log.
    """

    sender: str
    receiver: str  # NSCCREGO or NSCCTRRS
    reference: str | None = None  # SEME
    function: str | None = None  # NEWM or CANC
    prepared: str | None = None
    transaction_type: str | None = None  # CASH, TRLK or TRDC
    xref: str | None = None
    previous_xref: str | None = None
    tid: str | None = None
    turnaround_number: str | None = None
    control_number: str | None = None
    match_number: str | None = None
    traded: str | None = None
    settlement_date: str | None = None
    settlement_code: str | None = None  # WISS
    price: str | None = None
    yield_: str | None = None
    market: str | None = None  # OTMU for municipal securities
    settlement_amount: str | None = None  # money keeps its currency: USD10206,89
    buy_sell: str | None = None  # BUYI or SELL, as the reporting dealer sees it
    price_type: str | None = None  # WGTP
    record_type: str | None = None  # INST, MDFC, CANC or TDDK
    target_type: str | None = None  # TSQS, TTQS, TSAB or TTAB
    payment: str | None = None  # APMT
    parties: tuple[Party, ...] = ()
    par: str | None = None
    units: str | None = None
    cusip: str | None = None
    description: str | None = None
    dk_reason: str | None = None
    destinations: tuple[str, ...] = ()  # 01 is RTTM, 02 the MSRB
    issue_type: str | None = None
    order_time: str | None = None
    settlement_adjustment: str | None = None
    reversal: bool = False
    special_condition: str | None = None
    price_override: bool = False
    reversed_reference: str | None = None
    narrative_yield: str | None = None
    regulatory_price: str | None = None
    reporting_only: str | None = None  # RPTO
    settlement_type: str | None = None  # STRD or CPRO
    concession: str | None = None
    commission: str | None = None
    accrued_interest: str | None = None
    originator: str | None = None  # MEOR
    unknown: tuple[Unknown, ...] = ()

    def party(self, side: str) -> Party | None:
        """Return the buyer (`BUYR`) or the seller (`SELL`), if the report names exactly one."""
        found = None
        for party in self.parties:
            if party.side == side:
                if found:
                    return None
                found = party
        return found


def trade_blocks(*more: Sub) -> tuple[Block, ...]:
    """Return the table. The MT518 shares it, with `more` subqualifiers in its TPRO."""
    return (
        Block(
            "GENL",
            Field("reference", "20C::SEME//", 16),
            Field("function", "23G:"),
            Field("prepared", "98C::PREP//"),
            Field("transaction_type", "22F::TRTR/GSCC/"),
            Block("LINK", Field("xref", "20C::MAST//", 16)),
            Block("LINK", Field("previous_xref", "20C::PREV//", 16)),
            Block("LINK", Field("tid", "20C::LIST//", 16)),
            Block("LINK", Field("turnaround_number", "20C::BASK//", 16)),
            Block("LINK", Field("control_number", "20C::TRRF//", 16)),
            Block("LINK", Field("match_number", "20C::COMM//", 16)),
            Block("LINK"),
        ),
        Block(
            "CONFDET",
            Field("traded", "98C::TRAD//"),
            Field("settlement_date", "98A::SETT//"),
            Field("settlement_code", "98B::SETT//"),
            Field("price", "90A::DEAL//PRCT/"),
            Field("yield_", "90A::DEAL//YIEL/"),
            Field("market", "94B::TRAD/GSCC/"),
            Field("settlement_amount", "19A::SETT//"),
            Field("buy_sell", "22H::BUSE//"),
            Field("price_type", "22F::PRIC/GSCC/"),
            Field("record_type", "22F::PROC/GSCC/"),
            Field("target_type", "22F::TTCO/GSCC/"),
            Field("payment", "22H::PAYM//"),
            Block(
                "CONFPRTY",
                Field("participant", "95R::BUYR/GSCC/PART", 30, mark=("side", "BUYR")),
                Field("participant", "95R::SELL/GSCC/PART", 30, mark=("side", "SELL")),
                Field("xref", "20C::PROC//", 16),
                Narrative(
                    "70C::PACO//", 4, (Sub("trader", "TDID"), Sub("branch_sequence", "BRCH"))
                ),
                Narrative(
                    "70E::DECL//",
                    10,
                    (
                        Sub("previous_xref", "PREV"),
                        Sub("dealer", "CORR"),
                        Sub("correspondent_of_correspondent", "COCO"),
                    ),
                    # The specification's own example is CORRATGNCOCOAABB.
                    missing_slash=re.compile(r"/CORR\w{4,5}?(?=COCO)"),
                ),
                Field("capacity", "22F::TRCA//"),
                each=("parties", Party),
            ),
            Field("par", "36B::CONF//FAMT/"),
            Field("units", "36B::CONF//UNIT/"),
            Field("cusip", "35B:/US/", 31, continued_in="description"),
            Narrative(
                "70E::TPRO//",
                10,
                (
                    Sub("dk_reason", "DKRS"),
                    *more,
                    Sub("destinations", "DEST", Shape.REPEATED),
                    Sub("issue_type", "ITYP"),
                    Sub("order_time", "ORDT"),
                    Sub("settlement_adjustment", "SDAD"),
                    Sub("reversal", "RVSL", Shape.FLAG),
                    Sub("special_condition", "SPXR"),
                    Sub("price_override", "POVR", Shape.FLAG),
                    Sub("reversed_reference", "RCTL"),
                    Sub("narrative_yield", "YIEL"),
                    Sub("regulatory_price", "RGDP"),
                ),
            ),
        ),
        Block(
            "SETDET",
            Field("reporting_only", "22F::SETR//"),
            Field("settlement_type", "22F::SETR/GSCC/"),
            Block("AMT", Field("concession", "19A::SPCN//")),
            Block("AMT", Field("commission", "19A::EXEC//")),
            Block("AMT", Field("accrued_interest", "19A::ACRU//")),
            Block("AMT"),
        ),
        Block("OTHRPRTY", Field("originator", "95Q::MEOR//", 35), dispensable=True),
        Block("OTHRPRTY", dispensable=True),
    )


_CODEC = Codec("515/000/GSCC", MT515, *trade_blocks(), needs_option=True)


def decode_mt515(data: bytes, *, max_depth: int = MAX_DEPTH) -> MT515:
    """Read one report, or raise `MessageError` with the line at fault."""
    return _CODEC.decode(data, max_depth)


def encode_mt515(report: MT515, password: str) -> bytes:
    return _CODEC.encode(report, password)


def locate_in_mt515(data: bytes, name: str, side: str = "") -> tuple[str, int | None] | None:
    """Return the field and line of an attribute of the report, or of its party `side`."""
    return _CODEC.locate(data, name, f"95R::{side}" if side else "")
