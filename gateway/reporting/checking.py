"""What RTRS would answer, from the gateway's own core, without sending or changing anything."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime

from msgspec import structs

from gateway.core.policy import Policy
from gateway.core.records import Form
from gateway.core.rttm.terms import TARGETS
from gateway.core.rttm.validation import by_tid, partner_of
from gateway.core.state import Counter
from gateway.reporting.assumed import Assumed
from gateway.reporting.outcomes import Outcome, Status, judge, read_answer, unreadable
from gateway.reporting.overlay_state import RESEND, OverlayState
from gateway.reporting.reports import Report
from gateway.reporting.xrefs import scope_of
from gateway.store.state import StoredState
from protocol.iso15022 import MT509, MT515, encode_mt515

_ALWAYS_UNCHECKED = ("the password in the header",)
_NEEDS_A_SITE = (
    "whether each CUSIP is a listed municipal security, and whether it is when-issued",
    "whether a price agrees with its yield",
    "whether the dealers, participants and submitters are known, and may act for each other",
    "anything that depends on trades outside these files, such as an X-REF already in use",
)
# What a correction of an unseen trade would earn only because the trade is unseen.
_OF_UNSEEN_TRADES = frozenset(("X921", "E998", "N913", "S90A"))
_OF_UNSEEN_ORIGINALS = frozenset(("Q06A",))
_NOT_REPORTED = (
    "Warning: DEST01 alone is matched but not reported to the MSRB. If this is a trade, add DEST02"
)
_CONTRA_NOT_REPORTED = (
    "Warning: the side that this matches was sent to DEST01 alone, so the trade is not public."
    " The contra party must add DEST02"
)


@dataclass(frozen=True)
class Checked:
    outcomes: list[Outcome]
    at: datetime  # the Eastern time of receipt that was assumed
    unchecked: tuple[str, ...]


def check_rtrs(
    store: sqlite3.Connection | None,
    policy: Policy,
    reports: Sequence[Report],
    at: datetime,
    user: str | None,
    form: Form | None = None,
) -> Checked:
    """Decide the reports in order over a snapshot of a site's store, if there is one.

    The site's simulated contra party answers, but no day is closed on the way to `at`. With no
    store, every CUSIP and party is taken as known.
    """
    unchecked: tuple[str, ...] = _ALWAYS_UNCHECKED
    below = Assumed() if store is None else StoredState(store)
    if isinstance(below, Assumed):
        unchecked += _NEEDS_A_SITE
    elif below.counter(Counter.PENDED):
        unchecked += ("the effect of the reports that wait at the site for its next Open",)
    with closing(OverlayState(below, policy, at, store)) as overlay:
        renamed = {sent: code for code, sent in policy.rules.codes.items()}
        dry_run = _DryRun(overlay, below, user, renamed, form)
        return Checked([dry_run.outcome(report) for report in reports], at, unchecked)


@dataclass
class _DryRun:
    overlay: OverlayState
    below: StoredState | Assumed
    user: str | None
    renamed: dict[str, str]  # each code, by the name under which the site sends it
    form: Form | None
    # The scopes and X-REFs of the trades whose Instruct is among the reports.
    instructed: set[tuple[str | None, str | None]] = field(default_factory=set)

    def outcome(self, report: Report) -> Outcome:
        message = report.message
        if message is None:
            return unreadable(report)
        account, payload = self.user or message.sender, report.wire()
        ignoring: frozenset[str] = frozenset()
        note = None
        if isinstance(self.below, Assumed):
            account = message.sender
            self.below.report = message
            ignoring = _OF_UNSEEN_ORIGINALS
            named = message.control_number or message.tid or message.match_number
            xrefs = {report.shown_xref} if message.record_type == "TDDK" else report.xrefs
            names = {(scope_of(message), xref) for xref in xrefs}
            if message.record_type == "INST":
                self.instructed |= names
            elif names & self.instructed:
                self.instructed |= names
                if named:  # no number that a real site gave is known here
                    payload = encode_mt515(_by_xref(message), "")
            elif names or named:
                ignoring |= _OF_UNSEEN_TRADES
                note = "Not checked against its trade, which is not in these files"
                if message.record_type == "MDFC":
                    payload = encode_mt515(_as_instruct(message), "")
                    ignoring |= {"X01G", "U01G"}

        replies = map(read_answer, self.overlay.replies(account, payload, form=self.form))
        answers = [one for one in replies if one and one.related_reference == message.reference]
        outcome = judge(report, answers, ignoring=ignoring, renamed=self.renamed)
        if self.overlay.resend_of is not None:
            note = RESEND
        elif outcome.status is not Status.REFUSED and (warning := self._warning(message, answers)):
            note = f"{note}. {warning}" if note else warning
        status = outcome.status if answers else Status.PENDED
        return replace(outcome, status=status, control_number=None, note=note)

    def _warning(self, message: MT515, answers: list[MT509]) -> str | None:
        """RTRS is as silent about a side that it never sees as about a clean one."""
        tid = next((answer.tid for answer in answers if answer.tid), None)
        if tid is None or message.record_type not in ("INST", "MDFC"):
            return None
        if "02" not in message.destinations:
            return _NOT_REPORTED
        side = by_tid(self.overlay, tid)
        partner = partner_of(self.overlay, side) if side else None
        if partner is None or partner.terms.street.reported or partner.kind in TARGETS.values():
            return None
        return _CONTRA_NOT_REPORTED


def _by_xref(message: MT515) -> MT515:
    return structs.replace(message, control_number=None, tid=None, match_number=None)


def _as_instruct(modify: MT515) -> MT515:
    """A Modify carries every term, so its content can be judged as that of a new trade."""
    unilateral = any(party.participant in ("CUST", "IDRO") for party in modify.parties)
    if not unilateral and (modify.receiver, modify.destinations) == ("NSCCREGO", ("02",)):
        modify = structs.replace(modify, receiver="NSCCTRRS", destinations=("01", "02"))
    # Under its SEME, so that it is taken for no other report's trade.
    return structs.replace(
        _by_xref(modify), record_type="INST", xref=modify.reference, previous_xref=None
    )
