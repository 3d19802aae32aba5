"""Reads a replay file to be played, and proves it a whole day before a line of it is served."""

from array import array
from contextlib import closing
from dataclasses import dataclass
from datetime import date, time
from itertools import accumulate
from pathlib import Path

from feedhandler.files.replay import Replay
from feedhandler.files.text import FileError, Text
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import Close, Open, Trade, encode
from protocol.feed.files import Missing, ReplayChecker
from protocol.feed.reader import decode_numbered

_Numbered = dict[int, tuple[bytes, int | None]]  # each line, and its second of the day if it reads


@dataclass(frozen=True, slots=True)
class Recording:
    day: date
    lines: list[bytes]  # by sequence number, from Open to Close, with their endings
    seconds: "array[int]"  # of the day at which each is due. They never go back
    notes: list[str]  # how it differs from the file


def read_recording(path: Path, undated_as: date | None = None) -> Recording:
    """Raises `FileError`. `undated_as` dates a day that neither a trade nor its name does."""
    text = Text(path)
    replay = Replay(text)
    with closing(text.lines()) as source:
        numbered: _Numbered = {
            sequence: (line + b"\r\n", _second_of(message))
            for _, sequence, line, message in replay.entries(enumerate(source, 1))
        }
    checkers = [*replay.days.values(), *replay.tradeless]
    if not replay.days and not any(checker.close for checker in checkers):
        raise FileError(
            f"{path} holds no day of the feed: give a replay file, such as `rtrs-feed fetch "
            "replay` saves. A comprehensive file has no messages to play."
        )
    if len(checkers) > 1:
        raise FileError(f"{path} holds {len(checkers)} days: give the replay file of one.")
    notes = _mend(numbered, checkers[0], cut=text.unended or text.gzip_cut)
    if problem := checkers[0].problem:
        raise FileError(f"{path} {problem}; fetch it again, since only a whole day is played.")
    if text.gzip_cut:
        raise FileError(f"{path} is a gzip that is cut short: fetch it again.")
    notes += [
        f"{problem.removesuffix('; fetch it again.')}: such a line is played as it is if it has "
        "a sequence number, and left out if not"
        for problem in replay.problems()
    ]
    day = checkers[0].day
    if day is None:
        named = replay.named_empty_day()
        day = named[0] if named else undated_as
        if day is None:
            raise FileError(f"{path} has no trade to tell its date: give --as-date.")
        numbered = _without_trades(path, replay.tradeless_lines)
    entries = [numbered[sequence] for sequence in range(len(numbered))]
    seconds = accumulate((second or 0 for _, second in entries), max)
    return Recording(day, [line for line, _ in entries], array("l", seconds), notes)


def _mend(numbered: _Numbered, checker: ReplayChecker, *, cut: bool) -> list[str]:
    """Supply the Open and Close that a capture of trades alone lacks, and say so.

    A file that has its Open and no Close is no such capture: it has lost its end.
    """
    missing = checker.missing
    if not numbered or missing[:1] != [Missing(0, 0)]:
        return []
    supplied: list[Open | Close] = [Open(0, min(OPEN_TIME, _time_at(numbered, 1) or OPEN_TIME))]
    if checker.close is None and not cut:
        last = max(numbered)
        supplied.append(Close(last + 1, max(CLOSE_TIME, _time_at(numbered, last) or CLOSE_TIME)))
    notes = []
    for message in supplied:
        line = encode(message)
        checker.add(message.sequence, line, message)
        numbered[message.sequence] = (line, _second_of(message))
        notes.append(f"it has no {type(message).__name__}, so {line.decode().strip()} is supplied")
    return notes


def _without_trades(path: Path, lines: list[bytes]) -> _Numbered:
    """The reader yields no line that it cannot date."""
    numbered: _Numbered = {}
    for line in lines:
        if isinstance(message := decode_numbered(line), Open | Close):
            numbered[message.sequence] = (line + b"\r\n", _second_of(message))
    if sorted(numbered) != [0, 1]:
        raise FileError(f"{path} has no trade that can be decoded: fetch it again.")
    return numbered


def _time_at(numbered: _Numbered, sequence: int) -> time | None:
    second = numbered[sequence][1]
    return None if second is None else time(second // 3600, second // 60 % 60, second % 60)


def _second_of(message: object) -> int | None:
    if not isinstance(message, Trade | Open | Close):
        return None
    at = message.publish_time if isinstance(message, Trade) else message.timestamp
    return at.hour * 3600 + at.minute * 60 + at.second
