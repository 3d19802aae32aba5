"""The queue's persistent sessions (MQTT 3.1.1, sections 3.1.2.4 and 4.3.3)."""

from hashlib import blake2b

from gateway.core import inputs
from gateway.core.context import DecisionContext
from gateway.core.effects import PacketReceived, SessionEnded

_MOST_SESSIONS = 100  # of an account: some clients make up a client id for each run


def keep(context: DecisionContext, session: inputs.KeepSession) -> None:
    others = [one for one in context.state.client_ids(session.account) if one != session.client_id]
    for oldest in others[_MOST_SESSIONS - 1 :]:
        context.emit(SessionEnded(session.account, oldest))
    context.emit(session)


def is_repeat(context: DecisionContext, report: inputs.Report) -> bool:
    """Tell whether a QoS 2 publish has come before (MQTT-4.3.3-2), or else note that it has now.

    MQTT goes by the id alone. But a client that has lost its state uses the id for another report.
    """
    if report.packet is None:
        return False
    key = (report.account, report.packet.client_id, report.packet.packet_id)
    digest = blake2b(report.payload + bytes([report.password_matches]), digest_size=16).digest()
    if context.state.unreleased_digest(*key) == digest:
        return True
    context.emit(PacketReceived(*key, digest))
    return False
