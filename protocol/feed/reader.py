"""Bytes to messages: tags in any order, unknown ones kept, and no value ever guessed.

Nearly every line is a trade with known tags in ascending order, and one regular expression
reads that. Any other line is split into tags. Both ways share the conversion of each value.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from typing import Any, TypeVar

from protocol.feed.memo import Memo
from protocol.feed.messages import (
    LOGIN_ACCEPTED_TEXT,
    MASK_CHANGED_ON,
    MASKED_PAR_TEXT,
    OLD_MASKED_PAR_TEXT,
    SNAPSHOT_BEGIN_TEXT,
    SNAPSHOT_END_TEXT,
    TRADE_TAGS,
    Close,
    ErrorKind,
    ErrorMessage,
    FeedError,
    Heartbeat,
    LoginAccepted,
    LoginRequest,
    Numbered,
    Open,
    Request,
    ServerMessage,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    TradeType,
    TransactionType,
)
from protocol.text import decode_text

V = TypeVar("V")

_SEQUENCE = "[0-9]{1,16}"
_DATE = "[0-9]{8}"
_TIME = "[0-9]{6}"
_AMOUNT = r"[0-9.]{1,20}"
_FLAG = "[YN]"

# Appendix A, "Trade Message Fields and Format": each tag, whether it is always present, and
# what we read in it.
_TRADE_LAYOUT = (
    (2, True, _SEQUENCE),
    (4, True, "[^, ]{1,16}"),
    (5, True, "[DPS]"),
    (6, True, "[IMCR]"),
    (7, True, "[^, ]{9}"),
    (8, False, "[^, ][^,]*+(?<! )"),
    (9, False, _DATE),
    (10, False, _AMOUNT),
    (11, False, _DATE),
    (12, False, _FLAG),
    (13, False, _DATE),
    (14, True, _DATE),
    (15, True, _TIME),
    (16, False, _DATE),
    (17, True, f"{_AMOUNT}|{re.escape(MASKED_PAR_TEXT)}"),
    (18, False, _AMOUNT),
    (19, False, f"-?{_AMOUNT}"),
    (20, False, "[SP]"),
    (21, False, _FLAG),
    (22, False, _FLAG),
    (23, True, _DATE),
    (24, True, _TIME),
    (25, True, "[0-9.]{1,8}"),
    (26, False, _FLAG),
    (27, False, _FLAG),
    (28, False, _FLAG),
)
_match_usual_trade = re.compile(
    "1=T"
    + "".join(
        f",{tag}=({form})" if required else f"(?:,{tag}=({form})|)"
        for tag, required, form in _TRADE_LAYOUT
    )
).fullmatch
# The description is free text, and the control number is any 16 characters.
_FORMS = {tag: re.compile(form, re.DOTALL) for tag, _, form in _TRADE_LAYOUT} | {
    4: re.compile(".{1,16}", re.DOTALL),
    8: re.compile(".+", re.DOTALL),
}
_match_field = re.compile(" *([0-9]{1,6})=(.*)", re.DOTALL).fullmatch
_is_sequence = re.compile(_SEQUENCE).fullmatch
_is_time = re.compile(_TIME).fullmatch
_is_decimal = re.compile(r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)").fullmatch
_find_sequence = re.compile(f"(?:^|,)2=({_SEQUENCE}),").search
_ERROR_KINDS = {kind.value: kind for kind in ErrorKind}


def decode(line: bytes) -> ServerMessage:
    """Read one line from a server, with or without its ending. Raises only `FeedError`."""
    text = decode_text(line).rstrip("\r\n")
    try:
        if usual := _match_usual_trade(text):
            return _trade(usual.groups())
        return _server_message(_fields(text))
    except FeedError as error:
        if claimed := _find_sequence(text):
            error.sequence = int(claimed[1])
        raise


def decode_numbered(line: bytes) -> Numbered | None:
    """Read a trade, an Open or a Close. Any other line, readable or not, gives None."""
    try:
        message = decode(line)
    except FeedError:
        return None
    return message if isinstance(message, Numbered) else None


def decode_request(line: bytes) -> Request:
    """Read one line from a subscriber. Raises only `FeedError`, which never quotes the line."""
    text = decode_text(line).removesuffix("\n").removesuffix("\r")
    # Our choice: the password is the rest of the line, so that it may hold commas.
    head, _, password = text.partition(",201=")
    fields = _fields(head)
    if fields.get(1) == "L":
        if 200 not in fields or not password:
            raise FeedError("A login needs a user name in tag 200, then a password in tag 201.")
        return LoginRequest(fields[200], password)
    if fields.get(1) == "S":
        return SnapshotRequest(_sequence(fields, 300), _sequence(fields, 301))
    raise FeedError("A request is a login (1=L) or a snapshot request (1=S).")


def readable_request(line: bytes) -> Request | None:
    try:
        return decode_request(line)
    except FeedError:
        return None


def _fields(text: str) -> dict[int, str]:
    """Split a line into tags. A tag with an empty value counts as absent."""
    fields: dict[int, str] = {}
    tag = None
    for position, piece in enumerate(text.rstrip(", ").split(","), 1):
        if field := _match_field(piece):
            tag = int(field[1])
            if tag in fields:
                raise FeedError(f"Field {position} repeats an earlier tag.")
            fields[tag] = field[2]
        elif tag is not None and (tag == 8 or fields.get(1) in ("E", "X")):
            fields[tag] += "," + piece  # a comma in free text
        else:
            raise FeedError(f"Field {position} is not of the form tag=value.")
    return {tag: stripped for tag, value in fields.items() if (stripped := value.strip(" "))}


def _server_message(fields: dict[int, str]) -> ServerMessage:
    match fields.get(1):
        case "T":
            return trade_from_tags(fields)
        case "H":
            return Heartbeat(_timestamp(fields))
        case "O":
            return Open(_sequence(fields, 2), _timestamp(fields))
        case "C":
            return Close(_sequence(fields, 2), _timestamp(fields))
        case "L" if fields.get(500, "").upper() == LOGIN_ACCEPTED_TEXT:
            return LoginAccepted(_timestamp(fields))
        case "S" if fields.get(600, "").upper() == SNAPSHOT_BEGIN_TEXT:
            return SnapshotBegin(_timestamp(fields))
        case "S" if fields.get(600, "").upper() == SNAPSHOT_END_TEXT:
            return SnapshotEnd(_timestamp(fields), _sequence(fields, 601), fields.get(602) == "1")
        case "E" | "X":
            return _error(fields)
        case "L" | "S" if 500 in fields or 600 in fields:
            return _error(fields)
    raise FeedError("Tag 1 does not name a message that a server sends.")


def _error(fields: dict[int, str]) -> ErrorMessage:
    text = fields.get(500) or fields.get(600) or fields.get(700) or ""
    kind = _ERROR_KINDS.get(text.upper(), ErrorKind.UNKNOWN)
    timestamp = None
    with suppress(FeedError):
        timestamp = _timestamp(fields)
    return ErrorMessage(timestamp, kind, text if kind is ErrorKind.UNKNOWN else "")


def _sequence(fields: dict[int, str], tag: int) -> int:
    if not _is_sequence(fields.get(tag, "")):
        raise FeedError(f"Tag {tag} must be a sequence number of up to 16 digits.")
    return int(fields[tag])


def _timestamp(fields: dict[int, str]) -> time:
    if not _is_time(fields.get(3, "")):
        raise FeedError("Tag 3 must be a time, as hhmmss.")
    timestamp: time = _TIMES[fields[3]]
    return timestamp


def trade_from_tags(fields: dict[int, str]) -> Trade:
    """Check each tag's text against its form, and build the trade."""
    missing = [str(tag) for tag, required, _ in _TRADE_LAYOUT if required and tag not in fields]
    if missing:
        raise FeedError(f"The trade is incomplete: it lacks tag {', '.join(missing)}.")
    if fields[17] == OLD_MASKED_PAR_TEXT and fields[14] < f"{MASK_CHANGED_ON:%Y%m%d}":
        fields = fields | {17: MASKED_PAR_TEXT}  # the trade date tells which threshold applied
    for tag, value in fields.items():
        if tag in _FORMS and not _FORMS[tag].fullmatch(value):
            raise FeedError(f"Tag {tag} ({TRADE_TAGS[tag]}) cannot be {value[:40]!r}.")
    unknown_tags = tuple(sorted(item for item in fields.items() if item[0] not in TRADE_TAGS))
    return _trade([fields.get(tag) for tag, _, _ in _TRADE_LAYOUT], unknown_tags)


def _values(name: str, convert: Callable[[str], V]) -> Memo[str | None, Any]:
    def read(text: str | None) -> V | None:
        try:
            return None if text is None else convert(text)
        except ValueError:
            raise FeedError(f"{text} is not {name}.") from None

    return Memo(read, max_entries=32_768)


def _amount(text: str) -> Decimal | None:
    if text == MASKED_PAR_TEXT:
        return None
    if not _is_decimal(text):  # Decimal's own check depends on the caller's context
        raise ValueError(text)
    return Decimal(text)


_DATES = _values("a date", date.fromisoformat)
_TIMES = _values("a time", lambda text: time(int(text[:2]), int(text[2:4]), int(text[4:])))
_AMOUNTS = _values("a number", _amount)
_TRADE_TYPES = {member.value: member for member in TradeType}
_TRANSACTION_TYPES = {member.value: member for member in TransactionType}


def _trade(values: Sequence[Any], unknown_tags: tuple[tuple[int, str], ...] = ()) -> Trade:
    """Build a trade from texts that have their tags' forms, in the layout's order."""
    (
        sequence, control_number, trade_type, transaction_type, cusip, description, dated_date,
        coupon, maturity_date, when_issued, assumed_settlement_date, trade_date, trade_time,
        settlement_date, par, price, yield_, brokers_broker, weighted_price, list_or_takedown,
        publish_date, publish_time, version, price_unverified, ats, ntbc,
    ) = values  # fmt: skip
    # Each keyword costs as much as a conversion, so those that are seldom set are left out.
    # CPython builds a display of up to 15 keys in one step, and a longer one key by key.
    fields = {
        "sequence": int(sequence),
        "control_number": control_number,
        "trade_type": _TRADE_TYPES[trade_type],
        "transaction_type": _TRANSACTION_TYPES[transaction_type],
        "cusip": cusip,
        "description": description,
        "dated_date": _DATES[dated_date],
        "coupon": _AMOUNTS[coupon],
        "maturity_date": _DATES[maturity_date],
        "trade_date": _DATES[trade_date],
        "trade_time": _TIMES[trade_time],
        "settlement_date": _DATES[settlement_date],
        "par": _AMOUNTS[par],
        "price": _AMOUNTS[price],
        "yield_": _AMOUNTS[yield_],
    }
    fields["publish_date"] = _DATES[publish_date]
    fields["publish_time"] = _TIMES[publish_time]
    fields["version"] = version
    if when_issued or assumed_settlement_date or list_or_takedown:
        fields["when_issued"] = when_issued == "Y"
        fields["assumed_settlement_date"] = _DATES[assumed_settlement_date]
        fields["list_or_takedown"] = list_or_takedown == "Y"
    if ats or ntbc or brokers_broker:
        fields["ats"] = ats == "Y"
        fields["ntbc"] = ntbc == "Y"
        fields["brokers_broker"] = brokers_broker
    if weighted_price or price_unverified or unknown_tags:
        fields["weighted_price"] = weighted_price == "Y"
        fields["price_unverified"] = price_unverified == "Y"
        fields["unknown_tags"] = unknown_tags
    return Trade(**fields)
