"""FIX 4.4 TradeCaptureReports as a table whose headings are tags, from the firm's own side.

Rejects are written as this table, in CSV, since nobody can mend a message and its checksum by hand.
"""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from gateway.base.errors import GatewayError
from gateway.reference.raw import Notices, RawRow, RawTable
from gateway.reference.sources import MAX_BYTES
from gateway.reporting.exports.fix_map import TAGS, changes
from gateway.reporting.exports.fix_messages import Message, read_messages
from gateway.reporting.exports.map_file import Map

_Fields = Sequence[tuple[str, str]]
_Tags = dict[str, list[str]]

# The standard header and trailer, which a resend may change.
_ENVELOPE = frozenset(
    map(str, (8, 9, 10, 34, 35, 43, 49, 50, 52, 56, 57, 97, 115, 116, 122, 128, 129, 142, 143, 369))
)
# The fields of a side (NoSides) that may be read. Any other may follow the last side.
_OF_A_SIDE = frozenset(
    map(str, (1, 11, 12, 13, 15, 37, 54, 58, 118, 159, 198, 238, 381, 479, 526, 528, 581))
)
_STRUCTURE = frozenset(map(str, (447, 448, 452, 453, 552, 570, 768, 769, 770)))
# Parties are headed by PartyRole: executing firm and clearing firm, then the contra's.
_CONTRA = {"448/1": "448/17", "448/4": "448/18", "528": "528/contra"}
_QUALIFIED = {"452": "448", "770": "769"}  # a party by its role, and a timestamp by its type


class History(Struct):
    """The reports of a run so far, whichever of its files they were in."""

    flagged: dict[bytes, bool] = {}  # each report, and whether any copy of it is a resend
    latest: dict[str, list[str]] = {}  # for each 571, the newest 571 and the time of its trade


def fix_table(
    path: Path,
    firm_map: Map,
    notices: Notices,
    max_bytes: int = MAX_BYTES,
    history: History | None = None,
) -> RawTable:
    named = [source.heading for source in firm_map.columns.values() if source.heading]
    if odd := [one for one in named if not re.fullmatch(r"[0-9]+(?:/\w+)?", one)]:
        raise GatewayError(
            f"{firm_map.path} names {odd[0]!r}, but {path} is FIX; give a tag's number instead."
        )
    header = list(dict.fromkeys((*TAGS, *named)))
    rows = _rows(path, header, firm_map, notices, max_bytes, history or History())
    return RawTable(path, header, 1, rows)


def _rows(
    path: Path, header: list[str], firm_map: Map, notices: Notices, max_bytes: int, history: History
) -> Iterator[RawRow]:
    own_ids = {
        tag: source.value.upper()
        for name, tag in (("participant", "448/4"), ("dealer", "448/1"), ("rpid", "448/1"))
        if (source := firm_map.columns.get(name)) and source.value
    }
    others: Counter[str] = Counter()
    resends = 0
    flagged, latest = history.flagged, history.latest
    seen: set[str] = set()
    for message in read_messages(path, max_bytes):
        flat = dict(message.fields)
        if not message.fault and flat.get("35") != "AE":
            others[flat.get("35", "")[:8]] += 1
            continue
        if not message.fault:
            # Only a correction that keeps its 571 can rightly come twice, to restore earlier terms.
            keeps_id = flat.get("572") in (None, flat.get("571"))
            may_recur = keeps_id and changes(defaultdict(str, flat))
            resent = not may_recur or "Y" in (flat.get("43"), flat.get("97"))
            body = [field for field in message.fields if field[0] not in _ENVELOPE]
            key = hashlib.sha256(repr(body).encode()).digest()
            if key in flagged and (resent or flagged[key]):
                flagged[key] &= resent
                resends += 1
                continue
            flagged[key] = resent
        tags, fault = _tags(message, own_ids)
        seen.update(tags)
        texts = dict.fromkeys(header, "")
        bad = {}
        for tag in tags.keys() & texts.keys():
            texts[tag] = " | ".join(values := dict.fromkeys(tags[tag]))
            if len(values) > 1:
                bad[header.index(tag)] = "has several values; keep one, or map another tag"
        if fault:
            texts["35"] = "?"  # so that rejects do not send it until somebody has checked it
        elif moved := _follow(texts, latest):
            notices.warnings.append(f"{path}, row {message.line}: {moved}.")
        yield RawRow(message.line, list(texts.values()), True, fault, bad or None)
    if others:
        counts = ", ".join(f"{count} of 35={kind}" for kind, count in others.most_common(20))
        notices.skipped.append(f"{path}: skipped {others.total()} other FIX messages ({counts}).")
    if resends:
        notices.skipped.append(
            f"{path}: skipped {resends} resent FIX reports that were already read."
        )
    for name, source in firm_map.columns.items():
        if seen and source.heading and source.heading not in seen:
            notices.warnings.append(
                f"{firm_map.path} takes {name} from {source.heading}, which is nowhere in {path}."
            )
    if unread := seen - {*header, *firm_map.ignore, *_ENVELOPE, *_STRUCTURE}:
        names = ", ".join(sorted(unread, key=lambda tag: (len(tag), tag))[:50])
        notices.skipped.append(
            f"{path}: these FIX tags are not read: {names}. Map them, or list them under ignore."
        )


def _follow(texts: dict[str, str], latest: dict[str, list[str]]) -> str | None:
    """Point 572 at its trade's newest report, since some senders always name the first."""
    traded = texts["769/1"] or texts["60"]
    trade = latest.get(texts["572"] or texts["571"]) if changes(texts) else None
    if not trade:
        trade = latest[texts["572"]] = [texts["571"], traded]
        latest.pop("", None)
    elif texts["572"] or trade[0] != texts["571"]:
        texts["572"] = trade[0]
    latest[texts["571"]] = trade
    if changes(texts) != {"Modify"}:
        return None
    before, trade[:] = trade[1], (texts["571"], traded)
    if traded[:17] == before[:17]:
        return None
    return f"this replace moves the time of trade from {before} to {traded}; check that it should"


def _tags(message: Message, own_ids: dict[str, str]) -> tuple[_Tags, str | None]:
    fields, fault = message.fields, message.fault
    whole = _grouped(fields)
    if not fault and whole["8"] != ["FIX.4.4"]:
        fault = f"the message is {whole['8'][0]}, whose tags may differ; have it sent as FIX.4.4"
    starts = [index for index, (tag, _) in enumerate(fields) if tag == "54"]
    count = str(len(starts))
    if not fault and whole.get("552", [count]) != [count]:
        fault = f"NoSides (552) is {whole['552'][0]}, but the message has {count}; correct one"
    if len(starts) < 2:
        return whole, fault
    sides = [_grouped(fields[a:b]) for a, b in zip(starts, [*starts[1:], None], strict=True)]
    own = _own_side(sides, own_ids)
    if own is None or len(sides) > 2:
        return whole, fault or (
            "nothing says which side (54) is yours alone; give the executing firm (452=1) of "
            'one side in the map, such as dealer = { value = "ABCD" }'
        )
    shared = _grouped(fields[: starts[0]])
    shared |= {t: v for t, v in whole.items() if t not in _OF_A_SIDE and t[:3] != "448"}
    contra = sides[sides[0] is own]
    return shared | {_CONTRA[t]: contra[t] for t in _CONTRA if t in contra} | own, fault


def _own_side(sides: list[_Tags], own_ids: dict[str, str]) -> _Tags | None:
    for tag, name in own_ids.items():
        if len(found := [side for side in sides if name in side.get(tag, ())]) == 1:
            return found[0]
    # Otherwise the other side must be a customer's, which no firm executes or clears.
    firms = [side for side in sides if "448/1" in side or "448/4" in side]
    found = firms or [side for side in sides if "528" in side]
    if len(found) != 1 or own_ids.get("448/1") not in (
        None,
        *found[0].get("448/1", own_ids.values()),
    ):
        return None
    return found[0]


def _grouped(fields: _Fields) -> _Tags:
    tags: _Tags = defaultdict(list)
    for tag, value in fields:
        tags[tag].append(value)
        if (of := _QUALIFIED.get(tag)) and of in tags:
            tags[f"{of}/{value}"].append(tags[of][-1])
    return dict(tags)
