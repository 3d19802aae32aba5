"""The simulated contra party, which lets one firm rehearse alone.

It stands in only for a participant that has no account here. It answers a match request with an
ordinary MT515, which goes through the same handlers as any other.
"""

from decimal import Decimal

from msgspec.structs import asdict, replace

from gateway.core.context import DecisionContext
from gateway.core.effects import SideStored
from gateway.core.inputs import SimulateContra
from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Outcome, Side, SideKind, Stage
from gateway.core.rtrs.replies import Rejection, format_tid
from gateway.core.rttm import handlers
from gateway.core.rttm.keys import MATCHES
from gateway.core.rttm.matching import updated
from gateway.core.rttm.replies import NOBODY, as_contra_sees, contra_accounts
from gateway.core.rttm.terms import INDICATORS
from protocol.iso15022 import MT515, format_amount

_PAR_DIFFERENCE = Decimal(1000)


def respond(context: DecisionContext, given: SimulateContra) -> None:
    side = context.state.side(given.side_id)
    assert side is not None
    # Whatever follows stores the side again only to match or DK it, and both clear this too.
    context.emit(SideStored(updated(side, awaits_simulation=False)))
    mode = context.policy.rttm.simulated_contra
    if (
        mode == "ignore"
        or side.kind not in (SideKind.BILATERAL, SideKind.SYNDICATE)
        or side.rttm.stage is not Stage.UNMATCHED
        or contra_accounts(context, side.terms)
    ):
        return
    report = _report(context, side, mode)
    own, contra = own_and_contra(report)
    assert own and contra
    entry = JournalEntry(0, context.at, NOBODY, b"", Outcome.APPLIED)
    try:
        handlers.decide(context, entry, report, replace(own, capacity="PRIN"), contra)
    except Rejection:
        return  # as a real contra party's would be, such as for a par that has grown too large


def _report(context: DecisionContext, side: Side, mode: str) -> MT515:
    terms, seen = side.terms, asdict(as_contra_sees(context, side, "INST", None))
    report = MT515(**{name: seen[name] for name in MT515.__struct_fields__})
    report = replace(report, sender=report.receiver, receiver=report.sender)
    if mode == "dk":
        return replace(report, record_type="TDDK", dk_reason="E998")
    assert terms.par
    transaction_type, issue_type, target_type = INDICATORS[MATCHES[side.kind]]
    return replace(
        report,
        xref="SIM" + (report.reference or "")[3:],
        transaction_type=transaction_type,
        issue_type=issue_type,
        target_type=target_type,
        par=format_amount(terms.par + _PAR_DIFFERENCE) if mode == "differ" else report.par,
        destinations=("01", "02") if terms.street.reported else ("01",),
        special_condition=terms.special_condition,
        reversed_reference=_reversed(context, side),
        originator=report.sender,
    )


def _reversed(context: DecisionContext, side: Side) -> str | None:
    """Name the reversed trade as the contra party could: by its match control number."""
    named = side.terms.street.reversed_reference
    original = context.state.side_by_xref(side.xref_scope, named) if named else None
    return format_tid(original.rttm.match_number) if original else named
