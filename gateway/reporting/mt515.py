"""Lays a trade out as an MT515 (reporting specification v3.0, 4.2.2), and checks nothing.

`Trade` checks a dealer's values first. The portal must be able to cancel a trade however wrong it
is, and the market generator has no time for checks.
"""

from datetime import date
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from gateway.core.records import SideKind
from gateway.core.rttm.terms import INDICATORS
from protocol.iso15022 import MT515, Party, format_amount, format_date, format_money

# TRTR, ITYP and TTCO: section 1.6.
_INDICATORS = {
    SideKind.CUSTOMER: ("CASH", None, None),
    SideKind.IDRO: ("TRLK", None, None),
    **INDICATORS,
}


def amount_text(value: Decimal | None) -> str | None:
    return None if value is None else format_amount(value)


def money_text(value: Decimal | None) -> str | None:
    return None if value is None else format_money(value)


def build_mt515(
    kind: SideKind,
    record_type: str,
    own: Party,
    contra: Party,
    *,
    to_rttm: bool,
    xref: str | None,
    settlement_date: date | None,
    weighted_price: bool,
    previous_xref: str | None = None,
    number: str | None = None,
    **fields: Any,
) -> MT515:
    """`number` is the trade's TID or control number. A DK's `xref` is the contra party's.

    `fields`, which must include `sender`, go into the message as they are.
    """
    sells, cancel, dk = own.side == "SELL", record_type == "CANC", record_type == "TDDK"
    transaction_type, issue_type, target_type = _INDICATORS[kind]
    inter_dealer = kind in INDICATORS
    if dk:
        contra, xref, number = replace(contra, xref=xref), "NONREF", None
    return MT515(
        receiver="NSCCTRRS" if to_rttm else "NSCCREGO",
        function="CANC" if cancel else "NEWM",
        transaction_type=transaction_type,
        xref=xref,
        previous_xref="NOREF" if cancel else previous_xref,
        tid=number if inter_dealer else None,
        control_number=None if inter_dealer else number,
        settlement_date=format_date(settlement_date) if settlement_date else None,
        settlement_code=None if settlement_date else "WISS",
        market="OTMU",
        buy_sell="SELL" if sells else "BUYI",
        price_type="WGTP" if weighted_price else None,
        record_type=record_type,
        target_type=target_type,
        payment="APMT",
        parties=(contra, own) if sells else (own, contra),
        # "All records other than DK may reflect a DEST02 value."
        destinations=("01",) if dk else ("01", "02") if to_rttm else ("02",),
        issue_type=issue_type,
        reporting_only="RPTO",
        **fields,
    )
