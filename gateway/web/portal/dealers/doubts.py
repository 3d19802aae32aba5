"""`rtrs-dealer`'s warnings, as a page gives them."""

from gateway.reporting.reports import reference_for
from gateway.reporting.warnings import Doubt

# The trade is right here without these, so they are told, and hold nothing up.
_ONLY_NSCC_MINDS = ("reference", "final money")
_SUBJECTS = {"xref": "reference", "settlement_amount": "trade"}


def may_be_wrong(doubt: Doubt) -> bool:
    return doubt.kind not in _ONLY_NSCC_MINDS


def mark(doubt: Doubt, typed: str | None) -> str:
    """A form's warning is accepted for the value that drew it, and not for the next one typed."""
    return reference_for(f"{doubt.kind} {typed}".encode())


def sentence(doubt: Doubt) -> str:
    return f"The {_SUBJECTS.get(doubt.column, doubt.column.replace('_', ' '))} {doubt.problem}."
