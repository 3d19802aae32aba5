"""What happens to every report before its rules: the journal, resends, and waiting for Open."""

from functools import lru_cache
from hashlib import blake2b

from msgspec.structs import replace

from gateway.base.instants import DAY
from gateway.core import routing, schedule, sessions
from gateway.core.context import DecisionContext
from gateway.core.effects import Journaled, ReplyQueued, ReportRemembered
from gateway.core.inputs import DecidePended, Report
from gateway.core.records import JournalEntry, Outcome
from gateway.core.rtrs import feedback, nscc_checks, portal
from gateway.core.rtrs.replies import Rejection, reject
from gateway.core.state import Counter
from gateway.core.trace import handlers, replies, rules
from protocol.ctci import CtciError
from protocol.ctci.envelope import find_sequence, read_envelope, too_long
from protocol.iso15022 import MT515, find_reference

RESEND_WINDOW = 7 * DAY


def receive(context: DecisionContext, report: Report) -> None:
    entry = _new_entry(context, report)
    if sessions.is_repeat(context, report):
        context.emit(Journaled(replace(entry, outcome=Outcome.RESEND)))
        return
    if replies.is_firm(context.state, report.account):
        _receive_ctci(context, entry, report)
        return
    remembered = report.password_matches and not report.oversize
    if remembered and _is_resend(context, entry, [fingerprint_of(entry.payload)]):
        return

    try:
        message = nscc_checks.admit(context, report)
    except Rejection as rejection:
        # The network answers at any hour, so a dealer learns of a bad password before Open.
        _reject(context, entry, rejection)
        if remembered and rejection.code == "E016":  # the operator may yet allow the account
            _forget(context, entry)
        return
    if schedule.takes_reports(context):
        _decide(context, entry, message)
    else:
        context.advance(Counter.PENDED)
        context.emit(Journaled(entry))


def _receive_ctci(context: DecisionContext, entry: JournalEntry, report: Report) -> None:
    """TRACE has its own hours, and answers at once: nothing of its waits for RTRS's Open."""
    most = context.policy.max_ctci_characters
    try:
        if report.oversize:
            raise too_long(most)
        if _is_resend(context, entry, _ctci_fingerprints(context, report)):
            return
        number = handlers.decide(context, entry, read_envelope(entry.payload, most))
    except (CtciError, rules.Rejection) as fault:
        replies.reject(context, entry, fault.reason if isinstance(fault, CtciError) else str(fault))
        context.emit(Journaled(replace(entry, outcome=Outcome.REJECTED)))
    else:
        context.emit(Journaled(replace(entry, outcome=Outcome.APPLIED, side_id=number)))


def _ctci_fingerprints(context: DecisionContext, report: Report) -> list[bytes]:
    """On a later day the same bytes are a new report, unless MQTT marks them as a repeat."""
    if report.form:  # it has no trailer number to tell it from another of the same terms
        return [report.form.reference.encode()]
    today, sequence = context.now.toordinal(), find_sequence(report.payload) or 0
    digest = blake2b(report.payload, digest_size=16).digest()
    ages = range(RESEND_WINDOW // DAY + 1 if report.redelivered else 1)
    # The date and the trailer's number come first, so that keys ascend.
    return [((today - age) * 10_000 + sequence).to_bytes(5) + digest for age in ages]


def _is_resend(context: DecisionContext, entry: JournalEntry, fingerprints: list[bytes]) -> bool:
    """Queue a resend's first replies again, or else remember the report's first fingerprint."""
    for fingerprint in fingerprints:
        if first := context.state.first_sending(entry.account, fingerprint, context.at):
            break
    else:
        expires_at = context.at + RESEND_WINDOW
        context.emit(ReportRemembered(entry.account, fingerprints[0], entry.id, expires_at))
        return False
    for reply in [] if entry.form else context.state.consumed_replies(entry.account, first):
        context.emit(ReplyQueued(context.advance(Counter.QUEUE_POSITION), reply))
    context.emit(Journaled(replace(entry, outcome=Outcome.RESEND)))
    return True


def _forget(context: DecisionContext, entry: JournalEntry) -> None:
    """The same bytes will be decided afresh, and not taken for a resend."""
    context.emit(ReportRemembered(entry.account, fingerprint_of(entry.payload), entry.id, 0))


def decide_pended(context: DecisionContext, given: DecidePended) -> None:
    entry = given.entry
    context.advance(Counter.PENDED, -1)
    try:
        message = nscc_checks.read(context, entry.payload)
    except Rejection as rejection:  # a limit was lowered while it waited
        _reject(context, entry, rejection)
    else:
        _decide(context, entry, message)


def fail(context: DecisionContext, failed: Report | DecidePended) -> None:
    """Answer a report whose decision raised. It is not remembered, so it can be sent again."""
    if isinstance(failed, Report):
        entry = _new_entry(context, failed)
        if replies.is_firm(context.state, entry.account):
            replies.reject(context, entry, "TRACE TEMPORARILY NOT AVAILABLE", look_up=False)
            context.emit(Journaled(replace(entry, outcome=Outcome.FAILED)))
            return
    else:
        entry = failed.entry
        context.advance(Counter.PENDED, -1)
        _forget(context, entry)
    rejection = Rejection("F002", "Internal error. Nothing was applied. Send the report again")
    _reject(context, entry, rejection, Outcome.FAILED)


def _new_entry(context: DecisionContext, report: Report) -> JournalEntry:
    journal_id = context.advance(Counter.JOURNAL)
    return JournalEntry(
        journal_id,
        context.received_at,
        report.account,
        report.payload,
        Outcome.PENDED,
        form=report.form,
    )


@lru_cache(nscc_checks.KEPT_DECODED)
def fingerprint_of(payload: bytes) -> bytes:
    # A sender's references usually ascend. With one in front, new keys land together in the index.
    reference = (find_reference(payload) or "").encode()
    return reference + blake2b(payload, digest_size=16).digest()


def _decide(context: DecisionContext, entry: JournalEntry, message: MT515) -> None:
    basis = entry.form.basis if entry.form else None
    try:
        if basis:
            portal.check_basis(context, basis, message)
        outcome, side_id = routing.route(context, entry, message)
    except Rejection as rejection:
        _reject(context, replace(entry, side_id=basis.side_id) if basis else entry, rejection)
    else:
        context.emit(Journaled(replace(entry, outcome=outcome, side_id=side_id)))
        if context.policy.outbox_notices:
            feedback.after_report(context, entry, message, outcome, side_id)


def _reject(
    context: DecisionContext,
    entry: JournalEntry,
    rejection: Rejection,
    outcome: Outcome = Outcome.REJECTED,
) -> None:
    reject(context, entry, rejection)
    context.emit(Journaled(replace(entry, outcome=outcome), rejection.limit))
