"""What happens to every report before its rules: the journal, resends, and waiting for Open."""

from hashlib import blake2b

from msgspec.structs import replace

from gateway.core import portal, schedule
from gateway.core.effects import Journaled, ReplyQueued, ReportRemembered
from gateway.core.inputs import Report
from gateway.core.instants import DAY
from gateway.core.records import JournalEntry, Outcome
from gateway.core.rtrs import feedback, network, routing
from gateway.core.rtrs.replies import Rejection, reject
from gateway.core.state import Counter
from gateway.core.turn import Turn
from protocol.iso15022 import MT515, find_reference

RESEND_WINDOW = 7 * DAY


def receive(turn: Turn, report: Report) -> None:
    entry = _new_entry(turn, report)
    fingerprint = _fingerprint(report.payload)
    if report.password_matches and not report.oversize:
        first = turn.state.first_sending(report.account, fingerprint, turn.at)
        if first is not None:
            owed = [] if report.form else turn.state.consumed_replies(report.account, first)
            for reply in owed:
                turn.emit(ReplyQueued(turn.advance(Counter.QUEUE_POSITION), reply))
            turn.emit(Journaled(replace(entry, outcome=Outcome.RESEND)))
            return
        turn.emit(ReportRemembered(report.account, fingerprint, entry.id, turn.at + RESEND_WINDOW))

    try:
        message = network.admit(turn, report)
    except Rejection as rejection:
        # The network answers at any hour, so a dealer learns of a bad password before Open.
        _reject(turn, entry, rejection)
        return
    if schedule.takes_reports(turn):
        _decide(turn, entry, message)
    else:
        turn.advance(Counter.PENDED)
        turn.emit(Journaled(entry))


def decide_pended(turn: Turn, entry: JournalEntry) -> None:
    turn.advance(Counter.PENDED, -1)
    try:
        message = network.read(turn, entry.payload)
    except Rejection as rejection:  # a limit was lowered while it waited
        _reject(turn, entry, rejection)
    else:
        _decide(turn, entry, message)


def fail(turn: Turn, failed: Report | JournalEntry) -> None:
    """Answer a report whose decision raised. It is not remembered, so it can be sent again."""
    if isinstance(failed, Report):
        entry = _new_entry(turn, failed)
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
