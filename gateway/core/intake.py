"""What happens to every report before its rules: the journal, resends, and waiting for Open."""

from hashlib import blake2b

from msgspec.structs import replace

from gateway.base.instants import DAY
from gateway.core import portal, schedule, sessions
from gateway.core.context import Turn
from gateway.core.effects import Journaled, ReplyQueued, ReportRemembered
from gateway.core.inputs import Report
from gateway.core.records import JournalEntry, Outcome
from gateway.core.rtrs import feedback, nscc_checks, routing
from gateway.core.rtrs.replies import Rejection, reject
from gateway.core.state import Counter
from gateway.core.trace import handlers, replies, rules
from protocol.ctci import CtciError
from protocol.ctci.envelope import find_sequence, read_envelope, too_long
from protocol.iso15022 import MT515, find_reference

RESEND_WINDOW = 7 * DAY


def receive(turn: Turn, report: Report) -> None:
    entry = _new_entry(turn, report)
    if sessions.is_repeat(turn, report):
        turn.emit(Journaled(replace(entry, outcome=Outcome.RESEND)))
        return
    if replies.is_firm(turn.state, report.account):
        _receive_ctci(turn, entry, report)
        return
    remembered = report.password_matches and not report.oversize
    if remembered and _is_resend(turn, entry, [_fingerprint(entry.payload)]):
        return

    try:
        message = nscc_checks.admit(turn, report)
    except Rejection as rejection:
        # The network answers at any hour, so a dealer learns of a bad password before Open.
        _reject(turn, entry, rejection)
        return
    if schedule.takes_reports(turn):
        _decide(turn, entry, message)
    else:
        turn.advance(Counter.PENDED)
        turn.emit(Journaled(entry))


def _receive_ctci(turn: Turn, entry: JournalEntry, report: Report) -> None:
    """TRACE has its own hours, and answers at once: nothing of its waits for RTRS's Open."""
    most = turn.policy.max_ctci_characters
    try:
        if report.oversize:
            raise too_long(most)
        if _is_resend(turn, entry, _ctci_fingerprints(turn, report)):
            return
        number = handlers.decide(turn, entry, read_envelope(entry.payload, most))
    except (CtciError, rules.Rejection) as fault:
        replies.reject(turn, entry, fault.reason if isinstance(fault, CtciError) else str(fault))
        turn.emit(Journaled(replace(entry, outcome=Outcome.REJECTED)))
    else:
        turn.emit(Journaled(replace(entry, outcome=Outcome.APPLIED, side_id=number)))


def _ctci_fingerprints(turn: Turn, report: Report) -> list[bytes]:
    """On a later day the same bytes are a new report, unless MQTT marks them as a repeat."""
    today, sequence = turn.now.toordinal(), find_sequence(report.payload) or 0
    digest = blake2b(report.payload, digest_size=16).digest()
    ages = range(RESEND_WINDOW // DAY + 1 if report.redelivered else 1)
    # The date and the trailer's number come first, so that keys ascend.
    return [((today - age) * 10_000 + sequence).to_bytes(5) + digest for age in ages]


def _is_resend(turn: Turn, entry: JournalEntry, fingerprints: list[bytes]) -> bool:
    """Queue a resend's first replies again, or else remember the report's first fingerprint."""
    for fingerprint in fingerprints:
        if first := turn.state.first_sending(entry.account, fingerprint, turn.at):
            break
    else:
        expires_at = turn.at + RESEND_WINDOW
        turn.emit(ReportRemembered(entry.account, fingerprints[0], entry.id, expires_at))
        return False
    for reply in [] if entry.form else turn.state.consumed_replies(entry.account, first):
        turn.emit(ReplyQueued(turn.advance(Counter.QUEUE_POSITION), reply))
    turn.emit(Journaled(replace(entry, outcome=Outcome.RESEND)))
    return True


def decide_pended(turn: Turn, entry: JournalEntry) -> None:
    turn.advance(Counter.PENDED, -1)
    try:
        message = nscc_checks.read(turn, entry.payload)
    except Rejection as rejection:  # a limit was lowered while it waited
        _reject(turn, entry, rejection)
    else:
        _decide(turn, entry, message)


def fail(turn: Turn, failed: Report | JournalEntry) -> None:
    """Answer a report whose decision raised. It is not remembered, so it can be sent again."""
    if isinstance(failed, Report):
        entry = _new_entry(turn, failed)
        if replies.is_firm(turn.state, entry.account):
            replies.reject(turn, entry, "TRACE TEMPORARILY NOT AVAILABLE", look_up=False)
            turn.emit(Journaled(replace(entry, outcome=Outcome.FAILED)))
            return
    else:
        entry = failed
        turn.advance(Counter.PENDED, -1)
        turn.emit(ReportRemembered(entry.account, _fingerprint(entry.payload), entry.id, 0))
    rejection = Rejection("F002", "Internal error. Nothing was applied. Send the report again")
    _reject(turn, entry, rejection, Outcome.FAILED)


def _new_entry(turn: Turn, report: Report) -> JournalEntry:
    journal_id = turn.advance(Counter.JOURNAL)
    return JournalEntry(
        journal_id,
        turn.received_at,
        report.account,
        report.payload,
        Outcome.PENDED,
        form=report.form,
    )


def _fingerprint(payload: bytes) -> bytes:
    # A sender's references usually ascend. With one in front, new keys land together in the index.
    reference = (find_reference(payload) or "").encode()
    return reference + blake2b(payload, digest_size=16).digest()


def _decide(turn: Turn, entry: JournalEntry, message: MT515) -> None:
    basis = entry.form.basis if entry.form else None
    try:
        if basis:
            portal.check_basis(turn, basis, message)
        outcome, side_id = routing.route(turn, entry, message)
    except Rejection as rejection:
        _reject(turn, replace(entry, side_id=basis.side_id) if basis else entry, rejection)
    else:
        turn.emit(Journaled(replace(entry, outcome=outcome, side_id=side_id)))
        if turn.policy.outbox_notices:
            feedback.after_report(turn, entry, message, outcome, side_id)


def _reject(
    turn: Turn, entry: JournalEntry, rejection: Rejection, outcome: Outcome = Outcome.REJECTED
) -> None:
    reject(turn, entry, rejection)
    turn.emit(Journaled(replace(entry, outcome=outcome), rejection.limit))
