"""The text of amounts, dates and times (reporting specification v3.0, section 4.1)."""

from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache

from protocol.iso15022.errors import MessageError

_AMOUNT_WIDTH = 15


def parse_amount(text: str, whole: int = 14, places: int = 14, *, signed: bool = False) -> Decimal:
    """Read `1234,5`: a decimal comma with a digit before it, and `N` for minus if `signed`.

    The value must fit `whole` digits and `places` decimals. It is never rounded to fit.
    """
    minus = text[:1] == "N"
    digits, comma, decimals = text[minus:].partition(",")
    is_plain = digits and comma and text.isascii() and (digits + decimals).isdigit()
    if not is_plain or (minus and not signed) or len(text) - minus > _AMOUNT_WIDTH:
        raise MessageError("an amount must be digits with a decimal comma, such as 99,625 or 5000,")
    digits, decimals = digits.lstrip("0") or "0", decimals.rstrip("0")
    if len(digits) > whole or len(decimals) > places:
        raise MessageError(f"the amount must fit {whole} whole digits and {places} decimals")
    amount = Decimal(f"{digits}.{decimals}")
    return -amount if minus and amount else amount


def parse_money(text: str, whole: int = 12, *, signed: bool = False) -> Decimal:
    """Read `USD12,5`. The sign may follow the currency, as RTRS has it, or lead, as SWIFT does."""
    if text.startswith("NUSD"):
        text = "USDN" + text[4:]
    if not text.startswith("USD"):
        raise MessageError("an amount of money must start with USD")
    return parse_amount(text[3:], whole, 2, signed=signed)


@lru_cache(maxsize=64)
def parse_date(text: str) -> date:
    if len(text) == 8 and text.isascii() and text.isdigit():
        try:
            return date.fromisoformat(text)
        except ValueError:
            pass
    raise MessageError("a date must be a real one, written YYYYMMDD")


@lru_cache(maxsize=256)
def parse_datetime(text: str) -> datetime:
    if len(text) == 14 and text.isascii() and text.isdigit() and text[8:10] != "24":
        try:
            return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
        except ValueError:
            pass
    raise MessageError("a date and time must be real ones, written YYYYMMDDHHMMSS")


def format_amount(amount: Decimal) -> str:
    digits, _, decimals = str(amount).partition(".")
    if len(plain := digits + decimals) < _AMOUNT_WIDTH and plain.isdigit():  # no sign or exponent
        return f"{digits},{decimals.rstrip('0')}"
    if not amount.is_finite() or abs(amount.adjusted()) > _AMOUNT_WIDTH:
        raise MessageError(f"{amount} does not fit the 15 characters of an amount")
    digits, _, decimals = f"{amount.copy_abs():f}".partition(".")
    text = f"{digits},{decimals.rstrip('0')}"
    if len(text) > _AMOUNT_WIDTH:
        raise MessageError(f"{amount} does not fit the 15 characters of an amount")
    return f"N{text}" if amount < 0 else text


def format_money(amount: Decimal) -> str:
    return f"USD{format_amount(amount)}"


@lru_cache(maxsize=64)
def format_date(day: date) -> str:
    return f"{day.year * 10000 + day.month * 100 + day.day:08}"


@lru_cache(maxsize=256)
def format_datetime(moment: datetime) -> str:
    return f"{format_date(moment)}{moment.hour * 10000 + moment.minute * 100 + moment.second:06}"
