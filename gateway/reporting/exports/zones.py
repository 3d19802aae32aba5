"""A time of trade in any zone, to Eastern time."""

import re
from datetime import UTC, date, datetime, time, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Struct

from gateway.reference.cells import CellError
from gateway.reference.raw import RawTable
from gateway.reporting import cells
from protocol.business_days import EASTERN

_REGIONS = {
    "eastern": "America/New_York",
    "central": "America/Chicago",
    "mountain": "America/Denver",
    "pacific": "America/Los_Angeles",
}
_NAMES = {
    **dict.fromkeys(("utc", "gmt", "z", "zulu"), "UTC"),
    **_REGIONS,
    **{name[0] + end: key for name, key in _REGIONS.items() for end in ("t", "st", "dt")},
    **{key[8:].lower().replace("_", " "): key for key in _REGIONS.values()},
}
_find_name = re.compile(rf"(?<![a-z])(?:{'|'.join(n for n in _NAMES if n != 'z')})(?![a-z])").search
_find_times = re.compile(r"\b(?:times|timestamps|time ?zone)\b.{0,30}", re.IGNORECASE).search
_split = re.compile(
    r"(?:(?P<day>.*?\d),?[ T-]+)??"
    r"(?P<clock>(?:\d\d?:\d\d(?::\d\d(?:\.\d+)?)?|\d{6})(?: ?[AP]\.?M\.?)?)"
    r" ?(?:(?P<offset>[+-]\d\d(?::?\d\d)?)|(?P<zone>[A-Z][A-Z/_ ]*))?",
    re.ASCII | re.IGNORECASE,
).fullmatch


class Zone(Struct, frozen=True):
    rules: tzinfo
    season: str | None = None  # such as EST, which is true for only a part of the year

    def __str__(self) -> str:
        return str(self.rules)


class Stamp(Struct, frozen=True):
    """A cell that gives a time of day, and perhaps a date and a zone."""

    clock: time
    day: str | None
    zone: Zone | None


@cache
def _keys() -> dict[str, str]:
    return {key.lower(): key for key in available_timezones() if "/" in key}


def parse_zone(text: str) -> Zone:
    name = text.lower().removesuffix(" time")
    if not (key := _NAMES.get(name) or _keys().get(name)):
        raise CellError("is not a known time zone; write one like UTC or America/Chicago")
    return Zone(ZoneInfo(key), name.upper() if re.fullmatch(".[sd]t", name) else None)


def zone_named_in(heading: str) -> str | None:
    """Return the zone that a heading such as `Exec Time (UTC)` or `execTimeUtc` names."""
    found = _find_name(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return _NAMES[found[0]] if found else None


def zone_in_titles(table: RawTable) -> str | None:
    """Return the zone, if not Eastern, of a title such as `All times are UTC`."""
    texts = (_find_times(" ".join(row.cells)) for row in table.titles)
    zones = (zone_named_in(found[0]) for found in texts if found)
    return next((zone for zone in zones if zone not in (None, str(EASTERN))), None)


def parse_stamp(text: str) -> Stamp:
    if len(text) > 80 or not (match := _split(" ".join(text.split()))):
        raise CellError("has no time of day that can be read; write it like 2026-03-02 14:05:30")
    zone = None
    if offset := match["offset"]:
        try:
            zone = Zone(time.fromisoformat(f"00:00{offset}").tzinfo or UTC)
        except ValueError:
            raise CellError("has an impossible offset from UTC; write it like -05:00") from None
    elif match["zone"]:
        zone = parse_zone(match["zone"])
    if match["day"]:
        cells.day(match["day"])
    return Stamp(cells.time_of_day(match["clock"]), match["day"], zone)


def to_eastern(day: date, clock: time, zone: Zone) -> datetime:
    first, second = (datetime.combine(day, clock.replace(fold=n), zone.rules) for n in (0, 1))
    if first.astimezone(UTC).astimezone(zone.rules).time() != clock:
        raise CellError(f"never came in {zone.rules}, as daylight saving began then; correct it")
    readings = [one for one in (first, second) if zone.season in (None, one.tzname())]
    if not readings:
        raise CellError(
            f"is given in {zone.season}, but that day had {first.tzname()}; "
            f"give the zone as {zone.rules}, or the time with its offset from UTC"
        )
    if readings[0].utcoffset() != readings[-1].utcoffset():
        raise CellError(
            f"came twice in {zone.rules}, as daylight saving ended then; add its offset from UTC"
        )
    return readings[0].astimezone(EASTERN)
