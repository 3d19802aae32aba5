"""Finds a cell that is not read, yet says something that would change its row's report.

A cell makes a claim, such as that the trade is cancelled. It stops its row only if the columns
that are read say otherwise. Short or everyday words count only under a heading on their subject,
since DK may be a trader and Chicago a branch.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError
from gateway.reference.table import Row, heading_key
from gateway.reporting.cells import is_dealer_symbol
from gateway.reporting.conditions import FLAGS, has_flag
from gateway.reporting.exports.zones import parse_zone
from gateway.reporting.trades import Action, Kind
from protocol.business_days import EASTERN
from protocol.ctci.values import PRICE

_CANCEL = r"cancel(?:l?ed|lation)?|canc|cxl[de]*|cncl|void(?:ed)?|bust(?:ed)?|deleted?|reversed"
_AMEND = r"amend(?:ed|ment)?|amd|correct(?:ed|ion)|modif(?:y|ied)|replaced?|mdfc|rebill(?:ed)?"
_NO = r"|n|no|f|false|0+|none|na|nil|off|blank|(?:not|non|un)(?!transaction).*"
_YES = r"y|yes|t|true|10*|x"
_BETWEEN_DEALERS = r"interdealer(?:trade)?|dealertodealer|d2d"
_CUSTOMER = r"cust(?:omer)?(?:trade)?|client"
_NTBC = r"ntbc|nontransactionbased.*"
_STATUS = r"status|stat|state|action|event|activity|lifecycle|(?:trans\w*|txn|msg|message) type"
_TYPE = r"type|kind|category|class|counter ?party|contra|cpty|cp"
_CONTRA_FIRM = r"(?:contra|counter ?party|cpty) (?:broker|dealer|firm|mpid|ebs|nscc|clearing)"
_FREE_TEXT = r"notes?|comments?|remarks?|memo|reason"
_ZONE = r"time ?zone|tz|^zone$|(?:utc|gmt) offset"
_NOT_A_FLAG = r"(?!.*\b(?:fee|amount|amt|deadline|can|allow\w*|eligible|last)\b)"
_OTHERWISE = rf"(?!(?:{_NO})$).+"

# A claim; words of the heading; and the whole cell, in lower case, without spaces or punctuation.
_RULES = [
    (claim, re.compile(rf"\b(?:{heading})\b").search, re.compile(cell).fullmatch)
    for claim, heading, cell in (
        ("cancel", "", _CANCEL),
        ("cancel", _STATUS, rf"(?!not|un|non).*(?:{_CANCEL}).*|[cx]|del|can|reversal|dk(?:e?d)?"),
        ("cancel", rf"^{_NOT_A_FLAG}.*\b(?:{_CANCEL})", _OTHERWISE),
        ("cancel", _FREE_TEXT, r"(?:cancell?ed|cxld|voided|busted).*"),
        ("cancel", r"^(?:is )?(?:active|live)(?: flag)?$", r"n|no|f|false|0"),
        ("amend", "", _AMEND),
        ("amend", _STATUS, rf"(?!not|un|non).*(?:{_AMEND}).*|mod|corr|correct"),
        ("amend", rf"^{_NOT_A_FLAG}.*\b(?:{_AMEND})", _YES),  # any row may say when it was modified
        ("zone", _ZONE, r".+"),
        ("idro", "", r"idro"),
        ("inter-dealer", "", _BETWEEN_DEALERS),
        ("inter-dealer", _TYPE, r"(?:broker)?dealer|broker|bd|street(?:side)?|qsr.*|takedown"),
        ("inter-dealer", r"^(?:type|kind)$|(?:counter ?party|contra|cpty|cp) type", r"d|syndicate"),
        ("inter-dealer", r"inter ?dealer|d2d|dealer trade|street ?side", _YES),
        ("customer", rf"^(?!.*(?:order|acc)).*\b(?:{_TYPE})", _CUSTOMER),
        ("contra firm", _CONTRA_FIRM, rf"(?!(?:{_CUSTOMER}|c)$){_OTHERWISE}"),
        ("ats", "", r"ats"),
        ("ats", rf"^{_NOT_A_FLAG}.*\b(?:ats|alternative trading)", _OTHERWISE),
        ("ntbc", "", _NTBC),
        ("ntbc", r"ntbc|non transaction", _OTHERWISE),
        ("ntbc", r"compensation|comp|fee based|wrap", rf"{_YES}|feebased|wrap(?:fee)?"),
        ("list_price", "", r"listofferingprice"),
        ("list_price", r"list (?:offer\w*|price|px)|lop|take ?down", r"y|yes|t|true|x|lop"),
        ("list_price", r"(?:list|lop|take ?down) .*(?:flag|ind\w*)", _YES),
        ("yield", r"(?:price|px|quote) (?:type|basis)", r"y|yld|yield.*|yt[mwc]"),
        ("weighted_price", r"weighted|wap", r"y|yes|t|true|x"),
        ("indicator", r"special|condition|cond|spxr|indicator", r"m(?!000)[0-9]{3}"),
    )
]
_is_zone = re.compile(r"(?:America|US|Europe|Asia|Pacific|Etc)/[A-Za-z_]+|UTC|GMT").fullmatch
_is_eastern = re.compile(
    r"(?:us|america)?(?:e[sd]?t|est5edt|estedt|eastern(?:standard|daylight)?(?:time)?(?:uscanada)?"
    r"|newyork|nyc?|detroit|toronto)"
).fullmatch
_offset = re.compile(r"(?:UTC|GMT)? ?-0?([45])(?::?00)?").fullmatch
_names_contra = re.compile(r"counterparty|contraparty|contra|cpty|cp").fullmatch

_HIGHEST_YIELD = 25

_SAYS = {
    "cancel": ("says that the trade is cancelled", "action"),
    "amend": ("says that the trade is amended", "action"),
    "zone": ("is not the zone in which the time is read", "time_zone"),
    "idro": ("says that this is an IDRO", "kind"),
    "inter-dealer": ("says that the trade is between dealers", "kind"),
    "customer": ("says that the trade is with a customer", "kind"),
    "contra firm": ("may be a dealer, but the row has no kind", "contra_dealer, with kind"),
    "yield": ("says that the price is a yield", "yield, in place of price"),
    "weighted_price": ("says that the price is a weighted average", "weighted_price"),
    "indicator": ("is a special condition that the row lacks", "special_condition"),
} | {flag: (f"says that this is {meaning}", flag) for flag, (_, _, meaning) in FLAGS.items()}


def contradictions(row: Row, indicator: str | None, zone: str | None) -> Iterator[GatewayError]:
    """`zone` is the one that a map gives for the time of trade."""
    for heading, text in row.ignored.items():
        for claim in _claims(heading, text[:80]):
            if claim == "zone":
                agrees = _is_in_zone(row.values, text, zone)
            else:
                agrees = _agrees(claim, row.values, text, indicator)
            if not agrees:
                says, column = _SAYS[claim]
                if column == "kind" and "cpid" in row.positions:
                    column = "cpid"
                elif column == "weighted_price" and "cpid" in row.positions:
                    column = "modifier"
                yield row.error(
                    heading,
                    f"{says}, and this column is not read; give it as {column}, or list the "
                    "column under ignore in a map",
                )
                break


@lru_cache(maxsize=1024)
def _rules_for(heading: str) -> list[tuple[str, Any]]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", heading)
    words = " ".join(re.findall(r"[a-z0-9]+", spaced.lower())) or "unnamed"
    return [(claim, cell) for claim, on_subject, cell in _RULES if on_subject(words)]


@lru_cache(maxsize=4096)
def _claims(heading: str, text: str) -> list[str]:
    key = heading_key(text)
    claims = [claim for claim, matches in _rules_for(heading) if matches(key)]
    if _is_zone(text):
        claims.append("zone")
    if is_dealer_symbol(text) and _names_contra(heading_key(heading)):
        claims.append("contra firm")
    return claims


def _agrees(claim: str, values: dict[str, Any], text: str, indicator: str | None) -> bool:
    action = values.get("action")
    undoes = action in (Action.CANCEL, Action.DK, "cancel", "reversal") or "reverses" in values
    if claim == "cancel":
        return undoes or bool(values.get("reversal"))
    if claim == "amend":
        return undoes or action in (Action.MODIFY, "modify")
    if claim == "yield":  # a bond bought on yield has a dollar price too, and no yield is so high
        price = values.get("price", 0)
        price = PRICE.read(price) if isinstance(price, str) else price  # TRACE's is its digits
        return undoes or "yield" in values or (price or 0) > _HIGHEST_YIELD
    if claim == "weighted_price":
        return undoes or bool(values.get(claim)) or values.get("modifier") == "W"
    if "rpid" in values or "cpid" in values:  # TRACE has no kinds, and no field for these flags
        wrong = "inter-dealer" if values.get("cpid") == "C" else "customer"
        return claim != wrong
    kind = values.get("kind", Kind.CUSTOMER)
    if claim in FLAGS:
        applies = {"ats": kind is not Kind.CUSTOMER, "ntbc": kind is Kind.CUSTOMER}.get(claim, True)
        # Where the kind is only assumed, an ATS puts it in doubt.
        return undoes or has_flag(indicator, claim) or not (applies or "kind" not in values)
    return {
        "idro": kind is Kind.IDRO,
        "inter-dealer": kind is not Kind.CUSTOMER,
        "customer": kind in (Kind.CUSTOMER, Kind.IDRO),
        "contra firm": "kind" in values,
        "indicator": undoes or text.upper() == indicator,
    }[claim]


def _is_in_zone(values: dict[str, Any], text: str, zone: str | None) -> bool:
    if zone not in (None, str(EASTERN)):
        with suppress(CellError):
            return str(parse_zone(text).rules) == zone
        return False
    if (offset := _offset(text)) and "trade_date" in values and "trade_time" in values:
        traded = datetime.combine(values["trade_date"], values["trade_time"], EASTERN)
        return f"{traded:%z}" == f"-0{offset[1]}00"
    return bool(_is_eastern(heading_key(text)))
