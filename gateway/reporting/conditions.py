"""A blotter's flags, as digits of the Special Condition Indicator (v3.0 section 4.3.2)."""

import re

from gateway.reference.cells import CellError, parse_flag
from gateway.reference.table import Column, Row

# Each flag: its place in Mccc, its digit, and what it says.
FLAGS = {
    "list_price": (2, "2", "a list offering price or takedown"),
    "ats": (3, "1", "an ATS trade"),
    "ntbc": (3, "2", "a trade with non-transaction-based compensation (NTBC)"),
}


def _list_price(text: str) -> bool | None:
    """Some exports have the offering price itself under this heading, which flags nothing."""
    try:
        return parse_flag(text)
    except CellError:
        if re.fullmatch(r"\$?[0-9]+(?:[.,][0-9]+)?", text):
            return None
        raise


COLUMNS = (
    Column("ats", parse_flag, aliases=("ats flag", "ats indicator")),
    Column("ntbc", parse_flag, aliases=("ntbc flag", "ntbc indicator")),
    Column("list_price", _list_price, aliases=("list price flag", "list offering price", "lop")),
)


def has_flag(indicator: str | None, flag: str) -> bool:
    place, digit, _ = FLAGS[flag]
    return (indicator or "")[place : place + 1] == digit


def indicator_of(row: Row) -> str | None:
    """Merge the flags with the column special_condition, and refuse any contradiction."""
    values = row.values
    stated: str | None = values.get("special_condition")
    if values.keys().isdisjoint(FLAGS) or not re.fullmatch(r"M[0-9]{3}", stated or "M000"):
        return stated
    if values.get("ats") and values.get("ntbc"):
        problem = "marks both ATS, for inter-dealer trades, and NTBC, for customers'; clear one"
        raise row.error("ats", problem)
    merged = stated
    for flag, (place, digit, meaning) in FLAGS.items():
        if (is_set := values.get(flag)) is None or is_set == has_flag(stated, flag):
            continue
        merged = merged or "M000"
        # M12c and M92c do not exist.
        if merged[place] != "0" or (flag == "list_price" and merged[1] != "0"):
            verb = "says" if is_set else "denies"
            problem = f"{verb} that this is {meaning}, against special_condition {stated}"
            raise row.error(flag, f"{problem}; correct one of them")
        merged = merged[:place] + digit + merged[place + 1 :]
    return merged
