"""What deciding some reports is likely to ask of the store, so that it can be looked up together.

It is only a guess, and changes no result: the store still answers whatever else it is asked.
"""

from collections.abc import Iterable
from typing import NamedTuple

from gateway.core import intake
from gateway.core.inputs import Report
from gateway.core.parties import own_and_contra
from gateway.core.policy import Policy
from gateway.core.rtrs import nscc_checks
from gateway.core.rtrs.validation import xref_scope
from gateway.core.rttm import validation as rttm
from gateway.core.state import State
from gateway.core.trace.replies import is_firm
from protocol.iso15022 import MessageError

FEWEST_REPORTS = 4  # below which it saves nothing
MOST_REPORTS = nscc_checks.KEPT_DECODED


class Keys(NamedTuple):
    fingerprints: list[tuple[str, bytes]]  # each after its account
    xrefs: list[tuple[str, str]]  # each after its scope
    cusips: list[str]


def keys_of(state: State, policy: Policy, reports: Iterable[Report]) -> Keys:
    fingerprints, xrefs, cusips = keys = Keys([], [], [])
    for report in reports:
        if report.oversize or not report.password_matches or is_firm(state, report.account):
            continue
        fingerprints.append((report.account, intake.fingerprint_of(report.payload)))
        try:
            message = nscc_checks.decoded(report.payload, policy.max_block_depth)
        except MessageError:
            continue
        own, _ = own_and_contra(message)
        if own and message.xref and message.cusip and message.record_type == "INST":
            to_rttm = message.receiver == "NSCCTRRS"
            scope = rttm.xref_scope(own.participant) if to_rttm else xref_scope(own.dealer)
            xrefs.append((scope, message.xref))
            cusips.append(message.cusip)
    return keys
