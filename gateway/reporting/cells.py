"""The cells that every blotter has. Text that could mean two things is refused, never guessed."""

import re
from datetime import date, datetime, time
from decimal import Decimal

from gateway.reference.cells import (
    CellError,
    choice,
    parse_date,
    parse_percent,
    without_float_noise,
)
from gateway.reference.table import Column, Row
from gateway.reporting.trades import Capacity, Side
from protocol.business_days import EASTERN

REFERENCE_HEADINGS = ("trade id", "trade ref", "reference", "ticket")
SIDE_HEADINGS = ("buy/sell", "b/s", "direction")
PAR_HEADINGS = ("par amount", "par value", "face", "face amount")
TIME_HEADINGS = ("time", "time of trade", "execution time", "exec time")
TRADE_DATE_HEADINGS = ("t/d",)
SETTLEMENT_DATE_HEADINGS = ("settle date", "settlement", "settles", "s/d")
NEW_WORDS = ("new", "active")
MODIFY_WORDS = ("modify", "amend", "amended", "correct", "corrected")
CANCEL_WORDS = ("cancel", "canc", "cxl", "cancelled", "canceled")

# A spreadsheet stores 3.5% as 0.035. A yield below this must carry its percent sign.
_LEAST_BARE_YIELD = Decimal("0.2")
_FIRST_BARE_HOUR = 6  # 1:30 is more likely a lost PM than a trade at night

# Each way to write dollars: its pattern, and the marks that only group digits.
_DOLLARS = [
    (re.compile(pattern, re.ASCII).fullmatch, grouping)
    for pattern, grouping in (
        (r"\d+(?:[.,]\d\d?|\.\d\d00+|\.)?|\.\d\d?", ""),
        (r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", ","),
        (r"[1-9]\d{0,2}(?:(?:\.\d{3})+,\d\d?|(?:\.\d{3}){2,})", "."),
        (r"[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d\d?)?", " "),
        (r"[1-9]\d{0,2}(?:'\d{3})+(?:\.\d\d?)?", "'"),
        (r"\d{4,}\.\d\d0", ""),
    )
]
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?(?:([ap])\.?m\.?)?(?: et)?|(\d\d)(\d\d)(\d\d)()",
    re.ASCII,
).fullmatch
_in_32nds = re.compile(r"([0-9]{1,3})-([0-9]{2})(\+?)").fullmatch  # a plus adds a 64th
is_dealer_symbol = re.compile(r"(?!CUST|NONE)[A-Z]{4}").fullmatch
_is_rounded = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]+", re.IGNORECASE).fullmatch


def _without_currency(text: str) -> str:
    return " ".join(re.sub(r"^(?:US)?\$|^USD|USD$|\$$", "", text, flags=re.IGNORECASE).split())


def dollars(text: str) -> Decimal:
    bracketed = text.startswith("(") and text.endswith(")")
    digits = _without_currency(text[1:-1] if bracketed else text.removeprefix("-"))
    if digits == "-" and "$" in text:  # zero, in a spreadsheet's accounting format
        return Decimal(0)
    digits = without_float_noise(digits)
    for matches, grouping in _DOLLARS:
        if matches(digits):
            amount = Decimal(digits.replace(grouping, "").replace(",", "."))
            return -amount if bracketed or text.startswith("-") else amount
    if re.fullmatch(r"[0-9]+[.,][0-9]{3}", digits):
        raise CellError("could be thousands or a fraction; write it like 25000 or 25.00")
    if re.fullmatch(r"[0-9.,]+ ?(?:K|M|MM)", digits.upper()):
        raise CellError("is abbreviated, and M can be a thousand or a million; write every digit")
    if _is_rounded(digits):
        raise CellError("may have been rounded by a spreadsheet; write every digit")
    raise CellError("is not an amount of dollars; write it like 25000 or $25,000.00")


def price(text: str) -> Decimal:
    text = _without_currency(text)
    if re.fullmatch(r"[1-9],[0-9]{3}", text):
        raise CellError("could be thousands or a fraction; write the price of 100 par, like 99.625")
    if quote := _in_32nds(text):
        if int(quote[2]) > 31:
            raise CellError("has more than 31 32nds; write it like 99-16 or 99.5")
        return int(quote[1]) + Decimal(int(quote[2]) * 2 + len(quote[3])) / 64
    return parse_percent(text)


def day(text: str) -> date:
    """Read a trade or settlement date, which is never so far off that its century is in doubt."""
    return parse_date(text, datetime.now(EASTERN).year)


def time_of_day(text: str) -> time:
    match = _CLOCK(" ".join(text.lower().split()))
    if not match:
        raise CellError("is not a time of day; write Eastern time like 14:05:30 or 2:05:30 PM")
    hours, minutes, seconds, half = match.groups()[:4] if match[1] else match.groups()[4:]
    hour = int(hours)
    if not half and len(hours) == 1 and hour < _FIRST_BARE_HOUR:
        raise CellError("could be morning or afternoon; add AM or PM, or write it like 14:05:30")
    if hour > 23 or int(minutes) > 59 or int(seconds or 0) > 59 or (half and not 0 < hour <= 12):
        raise CellError("is not on the clock; write it like 14:05:30")
    if half:
        hour = hour % 12 + 12 * (half == "p")
    return time(hour, int(minutes), int(seconds or 0))


def reference(text: str) -> str:
    if _is_rounded(text) or re.fullmatch(r"[0-9]+\.0|[0-9]{1,3}(?:,[0-9]{3})+", text):
        raise CellError(
            "looks like a reference that a spreadsheet turned into a number; "
            "format the column as text and enter it again from the source"
        )
    return text.removeprefix("'")


side = choice(
    dict.fromkeys(("b", "buy", "buyi", "bought", "purchase"), Side.BUY)
    | dict.fromkeys(("s", "sell", "sold", "sale"), Side.SELL),
    "Buy or Sell, for what the dealer did",
)
capacity = choice(
    dict.fromkeys(("p", "prin", "principal"), Capacity.PRINCIPAL)
    | dict.fromkeys(("a", "agen", "agent", "agency"), Capacity.AGENT),
    "Principal or Agent",
)


TRADE_TIME = Column("trade_time", time_of_day, True, TIME_HEADINGS, date_column="trade_date")


def day_first(row: Row, column: str) -> date | None:
    """Return what a date is if its file puts the day first, or None if it cannot be that."""
    day: date = row.values[column]
    if not re.match(r'(?:=")?[0-9]{1,2}[-/][0-9]', row.raw.cells[row.positions[column]]):
        return day
    return date(day.year, day.day, day.month) if day.day <= 12 else None


def require_plain_yield(row: Row) -> None:
    rate = row.values.get("yield")
    if rate and abs(rate) < _LEAST_BARE_YIELD and "%" not in row.cells["yield"]:
        raise row.error("yield", "could be a fraction or a percentage; write it like 3.5%")
