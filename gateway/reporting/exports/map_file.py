"""A map: which of a firm's columns gives each of a blotter's, and how."""

import tomllib
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path

from msgspec import Struct

from feedhandler.support.encoding import to_text
from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError
from gateway.reference.header import Column
from gateway.reporting import blotter
from gateway.reporting.exports.zones import Zone, parse_zone
from gateway.reporting.trace import blotter as trace_blotter

MAX_MAP_BYTES = 64 * 1024
MUNICIPAL: Sequence[Column] = blotter.COLUMNS
CORPORATE: Sequence[Column] = trace_blotter.COLUMNS
TIME_COLUMNS = ("traded", "trade_date", "trade_time")
# A corporate blotter takes these municipal names too.
CORPORATE_NAMES = {"xref": "reference", "previous_xref": "previous_reference"}

_ONLY_IN_MAPS = (Column("traded", str), Column("time_zone", parse_zone))
_NUMBERS = (
    *("par", "volume", "price", "yield", "commission", "seller_commission", "buyer_commission"),
    *("settlement_amount", "accrued_interest", "concession"),
)


class Source(Struct, frozen=True):
    """Where one column comes from: a heading, or else a constant `value`."""

    heading: str | None = None
    value: str = ""
    values: dict[str, str] = {}
    times: Decimal | None = None
    zone: Zone | None = None


class Map(Struct, frozen=True):
    path: Path
    columns: dict[str, Source] = {}
    ignore: tuple[str, ...] = ()

    def layouts(self) -> list[Sequence[Column]]:
        """Return each kind of blotter that has all the columns which the map names."""
        return [
            one
            for one in (MUNICIPAL, CORPORATE)
            if self.sources(one).keys() <= _parsers(one).keys()
        ]

    def sources(self, layout: Sequence[Column]) -> dict[str, Source]:
        names = CORPORATE_NAMES if layout is CORPORATE else {}
        return {names.get(name, name): source for name, source in self.columns.items()}

    def check_values(self, layout: Sequence[Column]) -> None:
        """Refuse a constant or a code's meaning once, and not in each row."""
        parsers = _parsers(layout)
        for name, source in self.sources(layout).items():
            for text in filter(None, (source.value, *source.values.values())):
                try:
                    parsers[name](text)
                except CellError as error:
                    raise GatewayError(f"{self.path}, {name}: {text!r} {error}.") from None


class _Mistake(Exception):
    pass


def read_map(path: Path) -> Map:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_MAP_BYTES + 1)
        if len(data) > MAX_MAP_BYTES:
            raise _Mistake("a map may be 64 KiB at most; check that this is the map")
        text = "\n".join(to_text(data).replace("\xa0", " ").splitlines())  # as pasted from a page
        return _map(path, tomllib.loads(text, parse_float=Decimal))
    except OSError as error:
        raise GatewayError(f"Cannot read {path} ({error.strerror}): check the path.") from None
    except (ValueError, RecursionError) as error:
        raise GatewayError(f"{path} is not TOML ({error}); correct it.") from None
    except _Mistake as error:
        raise GatewayError(f"{path}: {error}.") from None


def _parsers(*layouts: Sequence[Column]) -> dict[str, Callable[[str], object]]:
    return {one.name: one.parse for layout in (*layouts, _ONLY_IN_MAPS) for one in layout}


def _require_known(names: Iterable[str], known: Iterable[str], what: str, cure: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            near = get_close_matches(name.lower(), known, 1, 0.75)
            raise _Mistake(f"{name!r} is not {what}; {f'write {near[0]}' if near else cure}")


def _map(path: Path, document: dict[str, object]) -> Map:
    cure = "a map has ignore, and below it [columns]"
    _require_known(document, ("ignore", "columns"), "a key of a map", cure)
    ignore, columns = document.get("ignore", []), document.get("columns", {})
    if not isinstance(ignore, list) or not isinstance(columns, dict):
        raise _Mistake('write ignore as a list, such as ["Desk"], and [columns] as a table')
    if "ignore" in columns:
        raise _Mistake("ignore is below [columns]; move it above")
    cure = "put the blotter's name on the left, and your heading on the right"
    _require_known(columns, _parsers(MUNICIPAL, CORPORATE), "a column of a blotter", cure)
    sources = {name: _source(name, given) for name, given in columns.items()}
    for one, other in (
        ("traded", "trade_date"),
        ("traded", "trade_time"),
        *CORPORATE_NAMES.items(),
    ):
        if one in sources and other in sources:
            raise _Mistake(f"{one} and {other} give the same thing; delete one")
    if (
        len({source.zone for source in sources.values() if source.zone}) + ("time_zone" in sources)
        > 1
    ):
        raise _Mistake("the time of trade is given two zones; keep one")
    result = Map(path, sources, tuple(_text("ignore", heading) for heading in ignore))
    if not result.layouts():
        municipal = next(n for n in result.sources(CORPORATE) if n not in _parsers(CORPORATE))
        corporate = next(n for n in sources if n not in _parsers(MUNICIPAL))
        raise _Mistake(
            f"{municipal} is for municipal trades and {corporate} for corporate ones; delete one"
        )
    return result


def _text(name: str, given: object) -> str:
    if isinstance(given, list | dict):
        raise _Mistake(f"{name} has a list or a table where text belongs; put text in quotes")
    return str(given).strip()


def _source(name: str, given: object) -> Source:
    if not isinstance(given, dict):
        given = {"from": given}
    keys = ("from", "values", "times", "zone", "value")
    _require_known(given, keys, f"a key of {name}", f"use {', '.join(keys[:-1])} or value")
    if "value" in given:
        if extra := given.keys() - {"value", "zone"}:
            raise _Mistake(f"{name} has both a constant value and {min(extra)}; delete one")
    elif not _text(name, given.get("from", "")):
        raise _Mistake(f"{name} has no heading; give one with from, or a constant with value")
    values, times, zone = given.get("values", {}), given.get("times"), None
    if not isinstance(values, dict):
        raise _Mistake(f'the values of {name} are not a table; write them like {{ BOT = "Buy" }}')
    if times is not None:
        if name not in _NUMBERS:
            raise _Mistake(f"{name} is not an amount; delete its times")
        if type(times) not in (int, Decimal) or not 1e-9 <= float(str(times)) <= 1e9:
            raise _Mistake(f"times, in {name}, is not a usable factor; write it like 1000")
    if "zone" in given:
        if name not in TIME_COLUMNS:
            raise _Mistake(f"{name} takes no zone; give it to traded, trade_date or trade_time")
        try:
            zone = parse_zone(_text(name, given["zone"]))
        except CellError as error:
            raise _Mistake(f"the zone {given['zone']!r} {error}") from None
    return Source(
        _text(name, given["from"]) if "from" in given else None,
        _text(name, given.get("value", "")),
        {code.strip(): _text(name, meaning) for code, meaning in values.items()},
        None if times is None else Decimal(str(times)),
        zone,
    )
