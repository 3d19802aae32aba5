"""Messages to bytes. A value that does not fit its field is refused, never rounded or cut."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date, time
from decimal import Decimal

from protocol.feed.memo import Memo
from protocol.feed.messages import (
    LOGIN_ACCEPTED_TEXT,
    MAX_DESCRIPTION_CHARACTERS,
    MAX_SEQUENCE,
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
    Open,
    Request,
    ServerMessage,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    Trade,
    TradeType,
    TransactionType,
    masked_par_text,
)

# "Sample Error Messages": the message type, and the tag that carries the text.
_ERROR_LAYOUTS = {
    ErrorKind.AUTHENTICATION_FAILED: ("E", 500),
    ErrorKind.SYSTEM_ERROR: ("E", 500),
    ErrorKind.NOT_AUTHENTICATED: ("E", 500),
    ErrorKind.FREQUENCY_VIOLATION: ("E", 500),
    ErrorKind.INVALID_SEQUENCE: ("E", 600),
    ErrorKind.INVALID_REQUEST: ("E", 700),
    ErrorKind.NOT_ACTIVE: ("X", 500),
}

_PLAIN = r"[!-+\--<>-~]"  # printable ASCII but for the space, the comma and "="
_is_control_number = re.compile(_PLAIN + "{1,16}").fullmatch
_is_cusip = re.compile(_PLAIN + "{9}").fullmatch
_is_unknown_value = re.compile(f"{_PLAIN}+(?: +{_PLAIN}+)*").fullmatch
_is_version = re.compile(r"[0-9]{1,2}\.[0-9]{1,2}").fullmatch
_find_unsafe = re.compile(r"[^ -+\--<>-~]").search
_TWO_DIGITS = [f"{number:02}" for number in range(60)]


def encode(message: ServerMessage | Request) -> bytes:
    """Return the message's line, with its CRLF. Times lose their fractions of a second."""
    match message:
        case Trade():
            line = _trade(message)
        case Heartbeat(timestamp):
            line = f"1=H,3={_time(timestamp)}"
        case Open(sequence, timestamp):
            line = f"1=O,2={_sequence(sequence)},3={_time(timestamp)}"
        case Close(sequence, timestamp):
            line = f"1=C,2={_sequence(sequence)},3={_time(timestamp)}"
        case LoginRequest():
            line = _login(message)
        case LoginAccepted(timestamp):
            line = f"1=L,3={_time(timestamp)},500={LOGIN_ACCEPTED_TEXT}"
        case SnapshotRequest(start, end):
            line = f"1=S,300={_sequence(start)},301={_sequence(end)}"
        case SnapshotBegin(timestamp):
            line = f"1=S,3={_time(timestamp)},600={SNAPSHOT_BEGIN_TEXT}"
        case SnapshotEnd(timestamp, last, more):
            line = (
                f"1=S,3={_time(timestamp)},600={SNAPSHOT_END_TEXT}"
                f",601={_sequence(last)},602={1 if more else 0}"
            )
        case ErrorMessage(timestamp, kind):
            if timestamp is None or kind not in _ERROR_LAYOUTS:
                raise FeedError("An error needs a timestamp and one of the specified kinds.")
            letter, tag = _ERROR_LAYOUTS[kind]
            line = f"1={letter},3={_time(timestamp)},{tag}={kind}"
        case _:
            raise FeedError(f"A {type(message).__name__} is not a feed message.")
    return f"{line}\r\n".encode()


def _login(request: LoginRequest) -> str:
    if not request.user or "," in request.user or not request.user.isprintable():
        raise FeedError("A user name must be printable text without a comma.")
    if not request.password or not request.password.isprintable():
        raise FeedError("A password must be one line of printable text.")
    return f"1=L,200={request.user},201={request.password}"


def _sequence(number: int, least: int = 0) -> int:
    if type(number) is not int or not least <= number <= MAX_SEQUENCE:
        raise FeedError(f"Sequence numbers here run from {least} to 16 digits, not {number!r}.")
    return number


def _time(value: time) -> str:
    return _TWO_DIGITS[value.hour] + _TWO_DIGITS[value.minute] + _TWO_DIGITS[value.second]


def _misfit(tag: int, value: object, wanted: str) -> FeedError:
    return FeedError(f"Tag {tag} ({TRADE_TAGS[tag]}) takes {wanted}, not {value!r}.")


# Each memo below maps a value to its whole field, comma first. An absent value maps to nothing.


def _date_field(tag: int, *, required: bool = False) -> Memo[date | None, str]:
    def write(value: date | None) -> str:
        if value is None and not required:
            return ""
        if not isinstance(value, date):
            raise _misfit(tag, value, "a date")
        return f",{tag}={value.year:04}{value.month:02}{value.day:02}"

    return Memo(write)


def _decimal_field(
    tag: int, digits: int, places: int, *, signed: bool = False
) -> Memo[Decimal | None, str]:
    limit = 10**digits
    wanted = f"a Decimal of the form {'[-]' * signed}{'n' * digits}.{'n' * places}"

    def write(value: Decimal | None) -> str:
        if value is None:
            return ""
        if isinstance(value, Decimal) and value.is_finite() and -limit < value < limit:
            text = f"{value:z.{places}f}"
            if Decimal(text) == value and (signed or value >= 0):
                return f",{tag}={text}"
        raise _misfit(tag, value, wanted)

    return Memo(write)


def _seldom_repeated_field(
    tag: int, digits: int, *, signed: bool = False
) -> Callable[[Decimal | None], str]:
    """Hashing a new Decimal costs more than printing it, and most have three places already."""
    is_ready = re.compile(rf"[0-9]{{1,{digits}}}\.[0-9]{{3}}").fullmatch
    any_other, start = _decimal_field(tag, digits, 3, signed=signed), f",{tag}="

    def write(value: Decimal | None) -> str:
        if type(value) is Decimal and is_ready(text := str(value)):
            return start + text
        return any_other[value]

    return write


def _letter_field(tag: int, letters: str, *, required: bool = True) -> Memo[str | None, str]:
    def write(value: str | None) -> str:
        if value is None and not required:
            return ""
        if value not in tuple(letters):
            raise _misfit(tag, value, " or ".join(letters))
        return f",{tag}={value}"

    return Memo(write)


def _write_version(value: str) -> str:
    if not _is_version(value):
        raise _misfit(25, value, "the form nn.nn")
    return f",25={value}"


def _write_description(value: str | None) -> str:
    """Our choice: subscribers split on every comma, so only plain ASCII goes out."""
    text = value or ""
    if _find_unsafe(text):
        text = "".join(map(_plain_character, text))
    text = text.strip()
    if len(text) > MAX_DESCRIPTION_CHARACTERS:
        raise _misfit(8, value, f"up to {MAX_DESCRIPTION_CHARACTERS} characters")
    return f",8={text}" if text else ""


def _plain_character(character: str) -> str:
    unaccented = unicodedata.normalize("NFKD", character)[0]
    return " " if _find_unsafe(unaccented) else unaccented


_TRADE_TYPE = _letter_field(5, "".join(TradeType))
_TRANSACTION_TYPE = _letter_field(6, "".join(TransactionType))
_DESCRIPTION = Memo(_write_description)
_DATED_DATE = _date_field(9)
_COUPON = _decimal_field(10, 3, 3)
_MATURITY_DATE = _date_field(11)
_ASSUMED_SETTLEMENT_DATE = _date_field(13)
_TRADE_DATE = _date_field(14, required=True)
_SETTLEMENT_DATE = _date_field(16)
_PAR = _decimal_field(17, 10, 2)
_price = _seldom_repeated_field(18, 4)
_yield = _seldom_repeated_field(19, 3, signed=True)
_BROKERS_BROKER = _letter_field(20, "SP", required=False)
_PUBLISH_DATE = _date_field(23, required=True)
_VERSION = Memo(_write_version)


def _trade(t: Trade) -> str:
    if t.settlement_date and t.assumed_settlement_date:
        raise FeedError("A trade has a settlement date or an assumed one, never both.")
    try:
        if not _is_control_number(t.control_number):
            raise _misfit(4, t.control_number, "1 to 16 plain characters")
        if not _is_cusip(t.cusip):
            raise _misfit(7, t.cusip, "9 plain characters")
        line = (
            f"1=T,2={_sequence(t.sequence, 1)},4={t.control_number}"
            f"{_TRADE_TYPE[t.trade_type]}{_TRANSACTION_TYPE[t.transaction_type]}"
            f",7={t.cusip}{_DESCRIPTION[t.description]}"
            f"{_DATED_DATE[t.dated_date]}{_COUPON[t.coupon]}{_MATURITY_DATE[t.maturity_date]}"
            f"{',12=Y' if t.when_issued else ''}"
            f"{_ASSUMED_SETTLEMENT_DATE[t.assumed_settlement_date]}"
            f"{_TRADE_DATE[t.trade_date]},15={_time(t.trade_time)}"
            f"{_SETTLEMENT_DATE[t.settlement_date]}"
            f"{_PAR[t.par] or ',17=' + masked_par_text(t.trade_date)}"
            f"{_price(t.price)}{_yield(t.yield_)}"
            f"{_BROKERS_BROKER[t.brokers_broker]}"
            f"{',21=Y' if t.weighted_price else ''}{',22=Y' if t.list_or_takedown else ''}"
            f"{_PUBLISH_DATE[t.publish_date]},24={_time(t.publish_time)}{_VERSION[t.version]}"
            f"{',26=Y' if t.price_unverified else ''}"
            f"{',27=Y' if t.ats else ''}{',28=Y' if t.ntbc else ''}"
        )
        return _with_unknown_tags(line, t.unknown_tags) if t.unknown_tags else line
    except (TypeError, AttributeError) as error:
        raise FeedError(f"A field of the trade has the wrong type: {error}.") from error


def _with_unknown_tags(line: str, unknown_tags: tuple[tuple[int, str], ...]) -> str:
    fields = {int(field.partition("=")[0]): field for field in line.split(",")}
    for tag, value in unknown_tags:
        if tag in TRADE_TAGS or tag in fields or not 1 < tag < 10**6:
            raise FeedError(f"Tag {tag} cannot be added to a trade.")
        if not _is_unknown_value(value):
            raise FeedError(f"Tag {tag} takes plain text, not {value!r}.")
        fields[tag] = f"{tag:d}={value}"
    return ",".join(fields[tag] for tag in sorted(fields))
