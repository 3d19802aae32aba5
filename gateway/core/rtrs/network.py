"""The checks that NSCC's network makes before RTRS sees a report (v3.0 sections 1.4.3 and 4.1)."""

from gateway.core import portal
from gateway.core.inputs import Report
from gateway.core.reference import Role
from gateway.core.rtrs.replies import Rejection
from gateway.core.turn import Turn
from protocol.iso15022 import MT515, MessageError, decode_mt515
from protocol.iso15022.errors import TooDeep

_DESTINATIONS = {
    "NSCCREGO": ({"02"},),
    "NSCCTRRS": ({"01"}, {"01", "02"}),
}


def read(turn: Turn, payload: bytes) -> MT515:
    try:
        message = decode_mt515(payload, max_depth=turn.policy.max_block_depth)
    except MessageError as error:
        limit = "block_depth" if isinstance(error, TooDeep) else None
        raise Rejection("F999", str(error), limit=limit) from None
    if not message.reference:
        raise Rejection("F999", "The sender's reference, field 20C SEME, is missing")
    return message


def admit(turn: Turn, report: Report) -> MT515:
    """Return the report's MT515, or raise `Rejection`."""
    if report.oversize:
        limit = turn.policy.max_payload_bytes
        raise Rejection("F999", f"The message is longer than {limit} bytes, and was discarded")
    message = read(turn, report.payload)
    if not report.password_matches:
        raise Rejection("E016", "The password in the header is wrong", message)
    if turn.is_dealer(report.account):
        portal.check_dealer(turn, report.account, message)
    elif not _may_send_for(turn, report.account, message.sender):
        raise Rejection("E016", "This account may not send for the sender in the header", message)
    if message.receiver not in _DESTINATIONS:
        raise Rejection("E212", "The receiver must be NSCCREGO or NSCCTRRS", message)
    if (message.receiver, message.record_type, message.destinations) == ("NSCCTRRS", "TDDK", ()):
        return message  # only RTTM takes a DK, and DTCC's sample of one has no DEST
    if set(message.destinations) not in _DESTINATIONS[message.receiver]:
        raise Rejection("E205", "NSCCREGO takes DEST02 alone, and NSCCTRRS needs DEST01", message)
    return message


def _may_send_for(turn: Turn, name: str, sender: str) -> bool:
    account = turn.state.account(name)
    if account and account.role is Role.BUREAU:
        return sender in turn.state.participants_of(name)
    return sender == name
