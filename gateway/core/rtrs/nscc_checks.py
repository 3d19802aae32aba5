"""The checks that NSCC's network makes before RTRS sees a report (v3.0 sections 1.4.3 and 4.1)."""

from collections.abc import Callable
from functools import lru_cache

from gateway.core.context import DecisionContext
from gateway.core.inputs import Report
from gateway.core.reference import Role
from gateway.core.rtrs import portal
from gateway.core.rtrs.replies import Rejection
from gateway.core.rtrs.terms import settlement_date, unknown_form
from protocol.iso15022 import MT515, MessageError, decode_mt515, parse_datetime
from protocol.iso15022.errors import TooDeep

KEPT_DECODED = 64  # reports, from `look_ahead` until they are decided

_DESTINATIONS = {
    "NSCCREGO": ({"02"},),
    "NSCCTRRS": ({"01"}, {"01", "02"}),
}
_SETTLEMENT_INDICATORS = (("RPTO", None), (None, "STRD"), (None, "CPRO"))


def _is_a_time(text: str | None) -> bool:
    try:
        parse_datetime(text or "")
    except MessageError:
        return False
    return True


# What v3.0 makes mandatory in every kind of report ("Format Conventions", and section 4.2.2). A
# value whose format has an RTRS code need only be there: RTRS judges it. So too a report that lacks
# 23G, BUSE, PROC or a party gets X93A.
# fmt: off
_MANDATORY: tuple[tuple[str, Callable[[MT515], object], str], ...] = (
    ("F999", lambda r: _is_a_time(r.prepared),
     "Field 98C PREP must give the time of preparation as YYYYMMDDHHMMSS"),
    ("E013", lambda r: r.transaction_type in ("CASH", "TRLK", "TRDC"),
     "Field 22F TRTR must be GSCC/CASH, GSCC/TRLK or GSCC/TRDC"),
    ("E006", lambda r: r.traded is not None,
     "Field 98C TRAD, the trade date and time, is missing"),
    ("E008", lambda r: r.price is not None or r.yield_ is not None or unknown_form(r, "DEAL"),
     "Field 90A DEAL is missing: give a price, a yield, or 0, for neither"),
    ("F999", lambda r: r.payment == "APMT",
     "Field 22H PAYM must be APMT"),
    ("E005", lambda r: r.par is not None or r.units is not None,
     "Field 36B CONF, the par, is missing"),
    ("E004", lambda r: r.cusip is not None,
     "Field 35B, the CUSIP after /US/, is missing"),
    ("E208", lambda r: (r.reporting_only, r.settlement_type) in _SETTLEMENT_INDICATORS,
     "Field 22F SETR must be one of RPTO, GSCC/STRD and GSCC/CPRO"),
)
# fmt: on


@lru_cache(KEPT_DECODED)
def decoded(payload: bytes, max_depth: int) -> MT515:
    return decode_mt515(payload, max_depth=max_depth)


def read(context: DecisionContext, payload: bytes) -> MT515:
    try:
        message = decoded(payload, context.policy.max_block_depth)
    except MessageError as error:
        limit = "block_depth" if isinstance(error, TooDeep) else None
        raise Rejection("F999", str(error), limit=limit) from None
    if not message.reference:
        raise Rejection("F999", "The sender's reference, field 20C SEME, is missing")
    return message


def admit(context: DecisionContext, report: Report) -> MT515:
    """Return the report's MT515, or raise `Rejection`."""
    if report.oversize:
        limit = context.policy.max_payload_bytes
        raise Rejection("F999", f"The message is longer than {limit} bytes, and was discarded")
    message = read(context, report.payload)
    if not report.password_matches:
        raise Rejection("E016", "The password in the header is wrong", message)
    if context.is_dealer(report.account):
        portal.check_dealer(context, report.account, message)
    elif not _may_send_for(context, report.account, message.sender):
        raise Rejection("E016", "This account may not send for the sender in the header", message)
    if message.receiver not in _DESTINATIONS:
        raise Rejection("E212", "The receiver must be NSCCREGO or NSCCTRRS", message)
    # SETR is mandatory in its block, which DTCC's inter-dealer samples 2, 3, 4 and 9 leave out.
    needs_no_setr = (
        message.receiver == "NSCCTRRS"
        and b":16R:SETDET" not in report.payload
        and not any(party.participant in ("CUST", "IDRO") for party in message.parties)
    )
    for code, holds, text in _MANDATORY:
        if not holds(message) and not (code == "E208" and needs_no_setr):
            raise Rejection(code, text, message)
    settlement_date(message)
    if (message.receiver, message.record_type, message.destinations) == ("NSCCTRRS", "TDDK", ()):
        return message  # only RTTM takes a DK, and DTCC's sample of one has no DEST
    if set(message.destinations) not in _DESTINATIONS[message.receiver]:
        raise Rejection("E205", "NSCCREGO takes DEST02 alone, and NSCCTRRS needs DEST01", message)
    return message


def _may_send_for(context: DecisionContext, name: str, sender: str) -> bool:
    account = context.state.account(name)
    if account and account.role is Role.BUREAU:
        return sender in context.state.participants_of(name)
    return sender == name
