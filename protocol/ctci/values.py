"""The text of a field as a number, date or time, and back (section 2.4).

Reading gives None for text that is blank or malformed. Writing raises if a digit would be lost.
"""

import re
from datetime import date, time
from decimal import Context, Decimal
from typing import NamedTuple

from protocol.ctci.errors import CtciError

_PLAIN = Context(prec=28)  # whatever the caller's own context is
# X(6)vX(6): blanks may stand for leading zeros, and for decimals after the third.
_YIELD = re.compile(r"(?=.{9,12}$)(?!.{6} ) *[0-9]+")


def is_digits(text: str, count: int) -> bool:
    return len(text) == count and text.isascii() and text.isdigit()


class Implied(NamedTuple):
    """An unsigned number with an implied decimal point: 9(whole)v9(decimals)."""

    name: str
    whole: int
    decimals: int

    def read(self, text: str) -> Decimal | None:
        if not is_digits(text, self.whole + self.decimals):
            return None
        return Decimal(f"{text[: self.whole]}.{text[self.whole :]}")

    def write(self, value: Decimal) -> str:
        if value.is_finite() and 0 <= value < 10**self.whole:
            scaled = int(value.scaleb(self.decimals, _PLAIN))
            if Decimal(scaled).scaleb(-self.decimals, _PLAIN) == value:
                return f"{scaled:0{self.whole + self.decimals}d}"
        raise CtciError(
            f"a {self.name} has {self.whole} digits, {self.decimals} decimals and no sign,"
            f" so cannot be {value}"
        )


VOLUME = Implied("volume", 7, 5)  # in bonds, not dollars
PRICE = Implied("price", 4, 6)
COMMISSION = Implied("commission", 2, 6)  # in points a bond
_UNSIGNED_YIELD = Implied("yield", 6, 6)


def read_yield(sign: str, text: str) -> Decimal | None:
    if sign not in ("", "-") or not _YIELD.fullmatch(text):
        return None
    return Decimal(f"{sign}0{text[:6].lstrip()}.{text[6:]}")


def write_yield(value: Decimal) -> tuple[str, str]:
    """Return the sign and the digits."""
    digits = _UNSIGNED_YIELD.write(value.copy_abs())
    return "-" if value < 0 else "", digits


def read_time(text: str) -> time | None:
    try:
        return time(int(text[:2]), int(text[2:4]), int(text[4:])) if is_digits(text, 6) else None
    except ValueError:
        return None


def write_time(value: time) -> str:
    return f"{value.hour:02d}{value.minute:02d}{value.second:02d}"


def read_date(text: str) -> date | None:
    try:
        return date(int(text[4:]), int(text[:2]), int(text[2:4])) if is_digits(text, 8) else None
    except ValueError:
        return None


def write_date(value: date) -> str:
    return f"{value.month:02d}{value.day:02d}{value.year:04d}"
