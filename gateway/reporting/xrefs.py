"""Whose trade an X-REF names."""

from gateway.core.parties import own_and_contra
from gateway.core.rtrs.validation import xref_scope as dealers_scope
from gateway.core.rttm.validation import xref_scope as participants_scope
from protocol.iso15022 import MT515


def scope_of(message: MT515) -> str | None:
    """Return within what its X-REF is unique (v3.0 section 4.3.2).

    That is the effecting dealer, which for an IDRO is the correspondent. Inter-dealer trades have
    X-REFs of their own, for each participant. A DK names its contra party's.
    """
    own, contra = own_and_contra(message)
    if own is None or contra is None:
        return None
    if contra.participant in ("CUST", "IDRO"):
        return dealers_scope((contra if contra.participant == "IDRO" else own).dealer)
    return participants_scope((contra if message.record_type == "TDDK" else own).participant)
