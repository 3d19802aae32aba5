"""Invented securities and dealers. Any likeness to a real issuer or firm is chance."""

from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from itertools import islice
from random import Random
from string import ascii_uppercase

from gateway.core.reference import Call, CouponKind, Dealer, Security
from protocol import BusinessCalendar, cusip_check_digit

BUREAU = "SB01"
FIRST_PARTICIPANT = 1563
MAX_PARTICIPANTS = 10_000 - FIRST_PARTICIPANT
_DEALERS_PER_PARTICIPANT = 3
_MIN_YEARS_LEFT = 4
_CALL_PROTECTION_YEARS = 10

_CUSIP_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # I and O are never issued
_CUSIP_CHARACTERS = "0123456789" + _CUSIP_LETTERS
_STEMS = (
    "ALDER", "BRAMBLE", "CINDER", "DUNLIN", "EMBER", "FENNEL", "GANNET", "HAZEL", "IVORY",
    "JUNIPER", "KESTREL", "LARCH", "MARLIN", "NETTLE", "OSPREY", "PLOVER", "QUILL", "ROWAN",
    "SORREL", "TEASEL", "UMBER", "VETCH", "WILLET", "YARROW",
)  # fmt: skip
_PLACES = ("FORD", "MERE", "WICK", "HOLT", " FALLS", " RIDGE", " HARBOR", " VALLEY", " CNTY")
_STATES = ("CALIF", "TEX", "N Y", "FLA", "ILL", "PA", "OHIO", "MASS", "WASH", "COLO", "GA", "MICH")
_PURPOSES = (
    "GO", "UNI SCH DIST GO", "WTR & SWR REV", "HOSP AUTH REV", "ARPT REV", "PUB PWR DIST REV",
    "HSG FIN AGY REV", "TRANSN AUTH SALES TAX REV", "CMNTY COLLEGE DIST GO",
)  # fmt: skip
_FIRMS = ("Securities", "Capital Markets", "& Co", "Municipal Partners")
_COUPONS = tuple(map(Decimal, ("5", "4", "3", "5.25", "4.25", "4.125", "3.5", "5.5", "2.5")))
_COUPON_WEIGHTS = (52, 22, 8, 5, 3, 3, 3, 2, 2)

# Series take these kinds in rotation, so that even a small market has every sort.
# None is a fixed-rate new issue.
_FIXED = CouponKind.FIXED
_KINDS = (_FIXED, None, CouponKind.ZERO, CouponKind.VARIABLE, *[_FIXED] * 12)
_KINDS += (_FIXED, _FIXED, CouponKind.ZERO, CouponKind.VARIABLE, *[_FIXED] * 12)


def invent_securities(seed: int, day: date, count: int) -> list[Security]:
    """Return bonds with four years or more to run. New issues first settle soon after `day`."""
    return list(islice(_securities(Random(f"securities {seed}"), day, count), count))


def invent_dealers(seed: int, participants: int) -> list[Dealer]:
    random = Random(f"dealers {seed}")
    codes = random.sample(range(26**3), min(participants * _DEALERS_PER_PARTICIPANT, 26**3))
    dealers = []
    for index, code in enumerate(codes):
        participant = str(FIRST_PARTICIPANT + index % participants)
        stem = random.choice(_STEMS)
        symbol = stem[0] + "".join(ascii_uppercase[code // 26**place % 26] for place in range(3))
        name = f"{stem.title()} {random.choice(_FIRMS)}"
        dealers.append(Dealer(symbol, participant, name, submitters=(participant, BUREAU)))
    return dealers


def _securities(random: Random, day: date, count: int) -> Iterator[Security]:
    calendar = BusinessCalendar()
    longest_series = max(1, min(12, count // 40))
    issuers: set[str] = set()
    while True:
        # The letter keeps a spreadsheet from reading the CUSIP as a number; E would not.
        letter = random.choice(_CUSIP_LETTERS.replace("E", ""))
        issuer = f"{random.randrange(100_000):05}{letter}"
        if issuer in issuers:
            continue
        sort = _KINDS[len(issuers) % len(_KINDS)]
        issuers.add(issuer)
        if sort is None:
            dated = calendar.add(day, random.randint(8, 14))
        else:
            dated = calendar.on_or_after(day - timedelta(days=random.randint(60, 6 * 365)))
        yield from _series(random, issuer, sort or _FIXED, dated, day, longest_series)


def _series(
    random: Random, issuer: str, kind: CouponKind, dated: date, day: date, longest: int
) -> Iterator[Security]:
    """Yield one issue's serial bonds, which share a dated date, coupon dates and a par call."""
    place = random.choice(_STEMS) + random.choice(_PLACES)
    description = f"{place} {random.choice(_STATES)} {random.choice(_PURPOSES)} SER {dated.year}"
    description += {CouponKind.ZERO: " CAP APPREC", CouponKind.VARIABLE: " VAR RATE"}.get(kind, "")
    months = dated.year * 12 + dated.month - 1 + random.randint(3, 6)
    first_coupon = date(months // 12, months % 12 + 1, random.choice((1, 1, 15)))
    call = Call(first_coupon.replace(year=first_coupon.year + _CALL_PROTECTION_YEARS), Decimal(100))
    years = sorted(random.sample(range(1, 25), random.randint((longest + 1) // 2, longest)))
    for index, year in enumerate(years):
        maturity = first_coupon.replace(year=day.year + _MIN_YEARS_LEFT + year)
        base = issuer + _CUSIP_LETTERS[index] + random.choice(_CUSIP_CHARACTERS)
        fixed = kind is _FIXED
        coupon = Decimal(0) if kind is CouponKind.ZERO else None
        yield Security(
            cusip=base + cusip_check_digit(base),
            description=description,
            dated_date=dated,
            coupon=random.choices(_COUPONS, _COUPON_WEIGHTS)[0] if fixed else coupon,
            maturity_date=maturity,
            first_coupon_date=first_coupon if fixed else None,
            calls=(call,) if fixed and call.day < maturity else (),
            first_settlement_date=dated,
            kind=kind,
        )
