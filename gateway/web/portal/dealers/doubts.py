"""`rtrs-dealer`'s warnings, as a page gives them."""

from gateway.reporting.warnings import Doubt

# The trade is right here without these, so they are told, and hold nothing up.
_ONLY_NSCC_MINDS = ("reference", "final money")
_SUBJECTS = {"xref": "reference", "settlement_amount": "trade"}


def may_be_wrong(doubt: Doubt) -> bool:
    return doubt.kind not in _ONLY_NSCC_MINDS


def sentence(doubt: Doubt) -> str:
    return f"The {_SUBJECTS.get(doubt.column, doubt.column.replace('_', ' '))} {doubt.problem}."
