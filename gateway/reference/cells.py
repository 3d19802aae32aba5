"""The text of one cell to a value. Text that could mean two things is refused."""

import re
from collections.abc import Callable, Mapping
from datetime import date
from decimal import Context, Decimal
from functools import lru_cache
from typing import TypeVar

from protocol import cusip_check_digit

T = TypeVar("T")


class CellError(ValueError):
    """What is wrong with a cell and its cure, worded to follow the cell's text."""


_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTHS = {n[:size]: i for i, n in enumerate(_MONTH_NAMES, 1) for size in (3, 9)} | {"sept": 9}
_MIDNIGHT = r"(?:[ t]+(?:0?0:00(?::00(?:\.0+)?)?(?:z|[+-]00:?00)?|12:00(?::00(?:\.0+)?)? ?am))?"
_DATE_FORMS = [
    re.compile(form + _MIDNIGHT, re.ASCII).fullmatch
    for form in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?:\.0+)?",
        r"(?P<m>\d\d?)([-/])(?P<d>\d\d?)\2(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)[- ]?(?P<m>[a-z]{3,9})\.?[- ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
_ISO = "write it as yyyy-mm-dd"
_is_number = re.compile(r"[+-]?(?:[0-9]{1,20}(?:[.,][0-9]{0,20})?|[.,][0-9]{1,20})").fullmatch
_is_whole = re.compile(r"([0-9]+)(?:\.0{1,2})?").fullmatch
_find_control = re.compile(r"[\x00-\x1f\x7f-\x9f]").search
_is_cusip = re.compile(r"[0-9A-Z*@#]{9}").fullmatch
_is_spreadsheet_number = re.compile(r"[0-9][0-9.,]*(?:E[+-]?[0-9]+)?").fullmatch


@lru_cache(maxsize=32_768)
def parse_date(text: str, near_year: int | None = None) -> date:
    """Read ISO, `yyyymmdd`, US order or a month's name, with or without a time of midnight.

    A year of two digits is the one nearest to `near_year`, and without that is refused.
    """
    folded = " ".join(text.lower().split())
    for form in _DATE_FORMS:
        if match := form(folded):
            break
    else:
        if re.fullmatch(r"[0-9]{5}(?:\.0+)?", text):
            raise CellError(f"looks like a spreadsheet's serial number for a date; {_ISO}")
        if ":" in text:
            raise CellError(f"has a time of day or a time zone, which may move the date; {_ISO}")
        raise CellError(f"is not a date in a known order; {_ISO}")
    year, day = int(match["y"]), int(match["d"])
    if len(match["y"]) == 2:
        if near_year is None:
            raise CellError(f"does not give its century; {_ISO}")
        year += (near_year - year + 50) // 100 * 100
    month = int(match["m"]) if match["m"].isdigit() else _MONTHS.get(match["m"], 0)
    if match.start("m") == 0 and month > 12 >= day:
        raise CellError(f"has its day first, so the file's other dates may too; {_ISO}")
    if not 1800 < year < 3000:
        raise CellError(f"is in the year {year}; {_ISO}, or leave it empty if it is unknown")
    try:
        return date(year, month, day)
    except ValueError:
        raise CellError(f"is not on the calendar; {_ISO}") from None


def without_float_noise(text: str) -> str:
    """Undo binary floating point: 99.499999999999986 was 99.5. Other text is left as it is."""
    if len(text) < 16 or not _is_number(text):
        return text
    number = Decimal(text.replace(",", "."))
    short = number.normalize(Context(prec=14))
    if short == number or len(number.as_tuple().digits) < 15 or len(short.as_tuple().digits) > 11:
        return text
    return f"{short:f}"


def parse_small_number(text: str) -> Decimal:
    """Read a rate or a price. These stay under a thousand, so a comma is a decimal mark."""
    if not _is_number(text):
        if "E" in text.upper() and _is_spreadsheet_number(text.upper()):
            raise CellError("may have been rounded by a spreadsheet; write it in full, like 5.125")
        raise CellError("is not a number; write it like 5.125")
    return Decimal(without_float_noise(text).replace(",", "."))


def parse_percent(text: str) -> Decimal:
    """Read `5.25` or `5.25%` as 5.25."""
    return parse_small_number(text.removesuffix("%").rstrip())


def choice(words: Mapping[str, T], cure: str) -> Callable[[str], T]:
    """Make a parser for one of `words`, whose keys are lower case without spaces or hyphens."""

    @lru_cache(maxsize=64)
    def parse(text: str) -> T:
        whole = _is_whole(text)
        key = whole[1] if whole else re.sub(r"(?<=\w)[\s_-]+", "", text.lower())
        if key not in words:
            raise CellError(f"is not understood; write {cure}")
        return words[key]

    return parse


parse_flag = choice(
    dict.fromkeys(("y", "yes", "t", "true", "1"), True)
    | dict.fromkeys(("n", "no", "f", "false", "0"), False),
    "Y or N",
)


def free_text(max_characters: int) -> Callable[[str], str]:
    """Make a parser for free text, which it puts on one line."""

    def parse(text: str) -> str:
        text = " ".join(text.split())
        if _find_control(text):
            raise CellError("holds a control character; delete it")
        if len(text) > max_characters:
            raise CellError(f"has {len(text)} characters; shorten it to {max_characters}")
        return text

    return parse


def identifier(pattern: str, wanted: str) -> Callable[[str], str]:
    """Make a parser for a code that matches `pattern` once it is in capitals."""
    matches = re.compile(pattern).fullmatch

    def parse(text: str) -> str:
        code = _code(text)
        if not matches(code):
            raise CellError(f"is not {wanted}; correct it")
        return code

    return parse


def parse_nscc_number(text: str) -> str:
    """Read a clearing number. They all have four digits, so lost zeros can be put back."""
    whole = _is_whole(_code(text))
    digits = whole[1].lstrip("0") if whole else ""
    if not 1 <= len(digits) <= 4:
        raise CellError("is not an NSCC number; write its four digits, such as 0123")
    return digits.zfill(4)


def parse_unchecked_cusip(text: str) -> str:
    """Read the nine characters of a CUSIP, whatever its check digit."""
    cusip = _code(text)
    if _is_cusip(cusip):
        return cusip
    if _is_cusip(joined := re.sub("[ -]", "", cusip)):
        return joined
    if _is_spreadsheet_number(cusip):
        raise CellError(
            "looks like a CUSIP that a spreadsheet turned into a number; "
            "format the column as text and enter it again from the source"
        )
    raise CellError("is not a CUSIP; write all nine characters, check digit included")


def parse_cusip(text: str) -> str:
    cusip = parse_unchecked_cusip(text)
    if cusip_check_digit(cusip[:8]) != cusip[8]:
        raise CellError("fails its check digit, so a character is wrong; compare it to the source")
    return cusip


def _code(text: str) -> str:
    # A leading apostrophe is how a spreadsheet is told to keep text. Only ASCII changes case,
    # since other letters can turn into ASCII ones.
    return text.removeprefix("'").upper() if text.isascii() else text
