"""What differs for a report from the portal: a dealer's own login, and a form that is stale."""

from hashlib import blake2b

import msgspec

from gateway.core.context import DecisionContext
from gateway.core.parties import own_and_contra
from gateway.core.records import Basis, Side
from gateway.core.rtrs.replies import Rejection
from protocol.iso15022 import MT515

STALE = "The trade was changed after the form was opened"
NO_LONGER_ALLEGED = "The alleged trade has since been matched, changed or withdrawn"


def basis_of(side: Side) -> Basis:
    """A match, or a new code, changes nothing that a correction could overwrite."""
    stated = msgspec.json.encode((side.kind, side.terms, side.cancelled))
    return Basis(side.id, blake2b(stated, digest_size=8).hexdigest())


def check_basis(context: DecisionContext, basis: Basis, report: MT515) -> None:
    side = context.state.side(basis.side_id)
    if side is None or basis_of(side) != basis:
        raise Rejection("E030", STALE, report)


def check_dealer(context: DecisionContext, symbol: str, report: MT515) -> None:
    """Hold a dealer's own login to what v3.0 section 1.3.3 allows a non-participant."""
    own, contra = own_and_contra(report)
    dealer = context.state.dealer(symbol)
    if dealer is None or own is None or contra is None or own.dealer != symbol:
        problem = "A dealer reports only under its own symbol, which the site must know"
    elif contra.participant == "IDRO" and contra.dealer == symbol:
        problem = "Only the clearing broker reports an IDRO, not its correspondent"
    elif report.receiver != "NSCCREGO" or (
        contra.participant not in ("CUST", "IDRO") and report.record_type != "MDFC"
    ):
        problem = "A dealer may change only the regulatory data of an inter-dealer trade"
    elif report.record_type == "INST" and report.sender != dealer.participant:
        problem = "The participant is not the one that clears for this dealer"
    else:
        return
    raise Rejection("E016", problem, report)
