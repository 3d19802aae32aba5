"""Rows that a report writer adds to a table. In doubt a row is data, and its faults are named."""

import re
from collections.abc import Sequence

_is_total = re.compile(
    r"(?:(?:[a-z ]{1,40} )?(?:sub-? ?)?totals?|sum|count)"
    r"(?: (?:par|amount|(?:row|record|trade|buy|sell)s?|for [a-z ]{1,40}))?"
    r"(?: ?[:(] ?[0-9,]*(?: [a-z]+)?\)?)?",
    re.IGNORECASE,
).fullmatch
_is_figure = re.compile(r"[-+($ ]*[0-9][0-9,.' ]*[%)]?(?: [a-z]+)?|\$? *-", re.IGNORECASE).fullmatch
_starts_footer = re.compile(
    r"[-*=_ (]*(?:(?:generated|printed|exported|created|prepared|run|report|page|end of|source"
    r"|notes?|confidential|disclaimer|copyright|(?:record|row|trade) count)(?:[ :]|$)"
    r"|[0-9,]+ (?:row|record|trade)s?\b)",
    re.IGNORECASE,
).match
_is_rule_or_prose = re.compile(r"[-=_*+ ]{3,}|(?:[^\s\d]+ +){3,}[^\s\d]+").fullmatch
_find_cusip = re.compile(r"\b[0-9]{3}[0-9A-Z]{5}[0-9]\b", re.IGNORECASE).search


def summary_kind(cells: Sequence[str], values_read: int) -> str | None:
    """Name what a row is, if it is not data. `values_read` of its cells suited their columns."""
    filled = [cell for cell in cells if cell]
    labels = [cell for cell in filled if not _is_figure(cell)]
    if len(labels) == 1 and _is_total(labels[0]) and not any(map(_find_cusip, filled)):
        return "a row of totals"
    if not filled or values_read > 1 or any(map(_find_cusip, filled)):
        return None
    if all(map(_is_rule_or_prose, filled)) or (len(filled) <= 3 and _starts_footer(filled[0])):
        return "a footer"
    return None
