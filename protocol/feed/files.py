"""Replay and comprehensive files: their names, a comprehensive row, and a replay file's proof.

See "Replay File", "Comprehensive Trade Files" and Appendix A of the subscription specification.
"""

import csv
import re
from array import array
from bisect import bisect_right
from collections.abc import Iterable
from datetime import date
from zlib import crc32

from msgspec import Struct
from msgspec.structs import replace

from protocol.business_days import BusinessCalendar
from protocol.feed.messages import TRADE_TAGS, Close, FeedError, Open, Trade
from protocol.feed.reader import decode, trade_from_tags
from protocol.feed.writer import encode
from protocol.text import decode_text, unmarked

COMPREHENSIVE_KINDS = ("T1", "T5", "T20")
# "Using the Transaction Data": every tag but the message type, sequence and transaction type.
COMPREHENSIVE_TAGS = tuple(tag for tag in TRADE_TAGS if tag not in (1, 2, 6))
COMPREHENSIVE_WIDTH = len(COMPREHENSIVE_TAGS)

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_COLUMN_KEYS = [str(tag).encode() for tag in COMPREHENSIVE_TAGS]
_DESCRIPTION, _TRADE_DATE, _TRADE_TIME, _PUBLISH_DATE = map(
    COMPREHENSIVE_TAGS.index, (8, 14, 15, 23)
)
_HEADINGS = (  # "Sample Comprehensive Trade File Header"
    "RTRS Control Number", "Trade Type", "CUSIP", "Security Description", "Dated Date", "Coupon",
    "Maturity Date", "When Issued", "Assumed Settlement Date", "Trade Date", "Time of Trade",
    "Settlement Date", "Par Traded", "Dollar Price", "Yield", "Brokers Broker", "Weighted Price",
    "LOP or Takedown", "Publish Date", "Publish Time", "Version", "Unable to Verify Dollar Price",
    "Alternative Trading System", "Non-Transaction-Based Compensation",
)  # fmt: skip
# A number as a spreadsheet shows it. "1E15" alone could be a hexadecimal control number.
_is_reformatted = re.compile(
    r"[0-9]+(?:[.,][0-9]+)+(?:E[-+]?[0-9]+)?|[0-9]+\.?E[-+][0-9]+|#+", re.IGNORECASE
).fullmatch
# "Revision History": tag 26 came in November 2012, and tags 27 and 28 in July 2016. Each is the
# fewest cells of a row that was published before the end of that month.
_OLD_WIDTHS = (("201212", COMPREHENSIVE_WIDTH - 3), ("201608", COMPREHENSIVE_WIDTH - 2))
# "Timeline for Comprehensive File Publication": the fewest calendar days after the trade date.
_LEAST_AGE_DAYS = {"T1": 1, "T5": 7, "T20": 28}
_find_message = re.compile(rb"(?:^|[\n,])1=[OTC],").search
_MAX_NAMED = 5


def replay_name(day: date) -> str:
    """The name of the replay file of the messages published on `day`."""
    return f"replay.{day.isoformat()}.log"


def comprehensive_name(kind: str, day: date) -> str:
    """The name of the "T1", "T5" or "T20" file of the trade date `day`."""
    if kind not in COMPREHENSIVE_KINDS:
        raise FeedError(f"A comprehensive file is T1, T5 or T20, not {kind!r}.")
    return f"{kind}-{day.day:02}{_MONTHS[day.month - 1]}{day.year:04}.TXT"


def starts_like(kind: str, opening: bytes) -> bool:
    """Tell whether a download's first bytes can be those of a file of this kind."""
    text = unmarked(opening).strip()
    if kind not in COMPREHENSIVE_KINDS:
        return _find_message(text) is not None
    if not text:  # a day without trades
        return True
    first = text.splitlines()[0]
    return first.count(b",") >= COMPREHENSIVE_WIDTH // 2 and not _find_message(first)


def comprehensive_problem(
    kind: str, day: date, trades: Iterable[Trade], calendar: BusinessCalendar
) -> str | None:
    """Why these are not rows of the `kind` file of `day`, to follow its name. None if they are."""
    latest = None
    for trade in trades:
        latest = max(trade.trade_date, latest or date.min)
        if trade.trade_date == day and (trade.publish_date - day).days < _LEAST_AGE_DAYS[kind]:
            return f"was produced on {trade.publish_date}, too early for a T+{kind[1:]} file"
    if latest and latest != day and calendar.on_or_after(latest) != day:
        return f"holds the trades of {latest}"
    return None


def encode_comprehensive(trade: Trade) -> bytes:
    """Return the trade's row, with its CRLF. Each value is written as it is on the feed."""
    line = encode(replace(trade, sequence=1, unknown_tags=()))
    values = dict(field.split(b"=") for field in line[:-2].split(b","))
    return b",".join([values.get(key, b"") for key in _COLUMN_KEYS]) + b"\r\n"


def decode_comprehensive(line: bytes, separator: str = ",") -> Trade:
    """Read one row, quoted or not. Raises only `FeedError`.

    A row has no sequence number or transaction type: it reads as an Instruct numbered 0.
    """
    cells = align_comprehensive(split_comprehensive(line, separator), separator)
    tags = {
        tag: value
        for tag, cell in zip(COMPREHENSIVE_TAGS, cells, strict=False)
        if (value := cell.strip())
    }
    if any(cell.strip() for cell in cells[COMPREHENSIVE_WIDTH:]):
        raise FeedError(f"There are values beyond the {COMPREHENSIVE_WIDTH} columns.")
    for tag in (4, 7):  # a CUSIP such as 123456E12 reads as a number too
        if _is_reformatted(tags.get(tag, "")):
            raise FeedError(f"A spreadsheet has turned the {TRADE_TAGS[tag]} into {tags[tag]}.")
    tags[2], tags[6] = "0", "I"
    return trade_from_tags(tags)


def split_comprehensive(line: bytes, separator: str = ",") -> list[str]:
    """Return a line's cells. The MSRB quotes nothing, but programs that save its files do."""
    text = decode_text(line).rstrip("\r\n")
    if '"' in text:
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            pass  # a quotation mark that is part of a description
    return text.split(separator)


def is_comprehensive_header(cells: list[str]) -> bool:
    """Tell whether `cells` start like the "Sample Comprehensive Trade File Header".

    One that has most of its headings counts too, in any order, so that a move can be named.
    """
    if len(cells) <= _DESCRIPTION or len(cells[1]) == 1:  # a row's trade type
        return False
    columns = [_COLUMN_OF.get(_letters(cell)) for cell in cells]
    return (
        columns[: _DESCRIPTION + 1] == [*range(_DESCRIPTION + 1)]
        or len(set(columns) - {None}) > COMPREHENSIVE_WIDTH // 2
    )


def misplaced_heading(cells: list[str]) -> str | None:
    """Return a heading of the sample that `cells` have in another column, if there is one."""
    for column, cell in enumerate(cells):
        if _COLUMN_OF.get(_letters(cell), column) != column:
            return cell.strip()
    return None


def _letters(heading: str) -> str:
    return re.sub("[^a-z]", "", heading.lower())


_COLUMN_OF = {_letters(heading): column for column, heading in enumerate(_HEADINGS)}


def align_comprehensive(cells: list[str], separator: str = ",") -> list[str]:
    """Return `cells` with a description that held unquoted separators joined up again.

    An archive's row gets empty cells for the columns that came after it.
    """
    shifts = range(len(cells) - _OLD_WIDTHS[0][1] + 1)
    extra = next((shift for shift in shifts if _is_aligned(cells, shift)), None)
    if extra is None:
        extra, least = max(len(cells) - COMPREHENSIVE_WIDTH, 0), COMPREHENSIVE_WIDTH
    else:
        published = cells[_PUBLISH_DATE + extra].strip()
        widths = (width for before, width in _OLD_WIDTHS if published < before)
        least = next(widths, COMPREHENSIVE_WIDTH)
    if (width := len(cells) - extra) < least:
        raise FeedError(f"There are {width} cells, and a comprehensive file has {least}.")
    end = _DESCRIPTION + extra + 1
    added = [""] * (COMPREHENSIVE_WIDTH - width)
    return [*cells[:_DESCRIPTION], separator.join(cells[_DESCRIPTION:end]), *cells[end:], *added]


def _is_aligned(cells: list[str], extra: int) -> bool:
    """Tell whether the trade date, its time and the publish date are `extra` cells to the right."""
    traded, at, published = (
        cells[column + extra].strip() for column in (_TRADE_DATE, _TRADE_TIME, _PUBLISH_DATE)
    )
    return len(traded) >= 8 and len(published) >= 8 and 5 <= len(at) <= 6


class Missing(Struct, frozen=True):
    """Messages `first` to `last` of a day. With no Close, `last` is None: the end is unknown."""

    first: int
    last: int | None

    def __str__(self) -> str:
        if self.last is None:
            return f"messages from {self.first} to the Close"
        if self.last == self.first:
            return f"message {self.first}" if self.first else "the Open (message 0)"
        return f"messages {self.first} to {self.last}"


class ReplayChecker:
    """Takes one day's lines, in any order, and says whether they are the whole day.

    It holds four bytes a line, to tell a repeated line from a contradiction.
    """

    def __init__(self) -> None:
        self.day: date | None = None  # of the first trade: Open and Close carry no date
        self.close: int | None = None  # the Close's sequence number
        self.undecodable: list[int] = []  # numbers whose lines are there, but cannot be read
        self._contradicted: list[int] = []
        self._other_day: date | None = None
        self._starts: list[int] = []  # of each run of consecutive numbers, ascending
        self._runs: list[array[int]] = []  # the checksums of each run's lines
        self._end = -1  # the number after the last run

    def feed(self, line: bytes) -> int | None:
        """Take a line. Return its sequence number, or None if it has none or is a repeat."""
        line = line.rstrip(b"\r\n")
        try:
            message = decode(line)
        except FeedError as error:
            claimed = error.sequence
            return claimed if claimed is not None and self.add(claimed, line, None) else None
        if isinstance(message, Trade | Open | Close) and self.add(message.sequence, line, message):
            return message.sequence
        return None

    def add(self, sequence: int, line: bytes, message: Trade | Open | Close | None) -> bool:
        """Take a line that the caller has decoded, or could not. Return whether it is new."""
        if sequence == self._end:
            self._runs[-1].append(crc32(line))
            self._end += 1
        elif not self._add_elsewhere(sequence, crc32(line)):
            return False
        if type(message) is Trade:
            if message.publish_date != self.day:
                if self.day is None:
                    self.day = message.publish_date
                else:
                    self._other_day = message.publish_date
        elif message is None:
            self.undecodable.append(sequence)
        elif type(message) is Close:
            self.close = sequence if self.close is None else min(self.close, sequence)
        return True

    def _add_elsewhere(self, sequence: int, checksum: int) -> bool:
        index = bisect_right(self._starts, sequence)
        if index:
            run, offset = self._runs[index - 1], sequence - self._starts[index - 1]
            if offset < len(run):
                if run[offset] != checksum:
                    self._contradicted.append(sequence)
                return False
            if offset == len(run):
                run.append(checksum)
                return True
        self._starts.insert(index, sequence)
        self._runs.insert(index, array("I", [checksum]))
        self._end = max(self._end, sequence + 1)
        return True

    @property
    def missing(self) -> list[Missing]:
        """The ranges that have not been seen, in order. Open is message 0."""
        ranges, expected = [], 0
        for start, run in zip(self._starts, self._runs, strict=True):
            if start > expected and (self.close is None or start <= self.close):
                ranges.append(Missing(expected, start - 1))
            expected = start + len(run)
        if self.close is None:
            ranges.append(Missing(expected, None))
        return ranges

    @property
    def complete(self) -> bool:
        """Whether Open, every number and Close are there, and nothing contradicts them."""
        return self.problem is None

    @property
    def problem(self) -> str | None:
        """What is wrong, to follow the file's name: "has a hole: it lacks message 7"."""
        if missing := self.missing:
            named = ", ".join(map(str, missing[:_MAX_NAMED]))
            if len(missing) > _MAX_NAMED:
                named += f" and {len(missing) - _MAX_NAMED:,} more ranges"
            return f"{'is cut short' if self.close is None else 'has a hole'}: it lacks {named}"
        if self._contradicted:
            return f"has two different messages numbered {self._contradicted[0]}"
        if self.close != self._end - 1:
            return f"has messages after its Close, which is message {self.close}"
        if self._other_day:
            return f"mixes the messages of {self.day} and {self._other_day}"
        return None
