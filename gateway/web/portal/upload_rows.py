"""A blotter's rows, before and after they are sent.

They wait in the gateway's memory between requests, so they are kept in compressed packs.
"""

import asyncio
import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import accumulate
from sqlite3 import Connection
from typing import Generic, NamedTuple, TypeVar

from feedhandler.support.spreadsheet import csv_text
from gateway.core import inputs
from gateway.core.reference import Account
from gateway.reporting.outcomes import Finding, Status

T = TypeVar("T")

PAGE_ROWS = 200
_ROWS_A_PACK = 100
_COLUMNS = (
    *("row", "reference", "action", "side", "security", "quantity", "price"),
    *("answer", "codes", "reasons", "notes"),
)

HELD_BACK, TO_CHECK, ALREADY_SENT, ACCEPTED = "held back", "to check", "already sent", "accepted"
LATE = "late"  # to TRACE, which has no questionable
# Worst first.
TONES: dict[str, str] = {
    Status.REFUSED: "bad",
    Status.UNSATISFACTORY: "bad",
    HELD_BACK: "warn",
    TO_CHECK: "warn",
    Status.QUESTIONABLE: "warn",
    LATE: "warn",
    Status.PENDED: "warn",
    Status.SATISFACTORY: "good",
    ACCEPTED: "good",
    ALREADY_SENT: "",
}
_REPORTED = (Status.QUESTIONABLE, LATE, Status.SATISFACTORY, ACCEPTED)


class Choice(NamedTuple):
    """A reason not to send some rows, which is the user's to weigh."""

    name: str
    label: str  # follows "3 rows"
    ticked: bool = False


WARNED = Choice("warned", "with a warning that a term may be wrong", ticked=True)


class Row(NamedTuple):
    number: int
    xref: str | None
    action: str
    side: str
    cusip: str | None
    par: Decimal | None
    price: Decimal | None
    status: str  # one of TONES
    findings: tuple[Finding, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    link: str | None = None  # to its trade
    report: inputs.Report | None = None  # if it can be sent
    needs: frozenset[Choice] = frozenset()  # it is sent only if all of these are ticked


class Answer(NamedTuple):
    status: str
    findings: tuple[Finding, ...]
    link: str | None


# Gives None if the report was only a resend of one from a queue.
ReadAnswer = Callable[[Connection, Account, inputs.Report], Answer | None]


class Packs(Generic[T]):
    def __init__(self, items: Sequence[T]) -> None:
        self._packs = [
            zlib.compress(pickle.dumps(items[start : start + _ROWS_A_PACK]))
            for start in range(0, len(items), _ROWS_A_PACK)
        ]

    def __len__(self) -> int:
        return len(self._packs)

    def __getitem__(self, index: int) -> list[T]:
        items: list[T] = pickle.loads(zlib.decompress(self._packs[index]))
        return items

    def __iter__(self) -> Iterator[T]:
        return self.between(0, len(self) * _ROWS_A_PACK)

    def between(self, start: int, stop: int) -> Iterator[T]:
        for index in range(start // _ROWS_A_PACK, -(-stop // _ROWS_A_PACK)):
            first = index * _ROWS_A_PACK
            yield from self[index][max(start - first, 0) : stop - first]


class Table:
    """Rows as they are shown: the worst first."""

    def __init__(self, rows: list[Row]) -> None:
        counts, ranks = Counter(row.status for row in rows), list(TONES)
        self.counts = {status: counts[status] for status in TONES if counts[status]}
        self.total = len(rows)
        rows = sorted(rows, key=lambda row: (ranks.index(row.status), not row.warnings))
        self._rows = Packs([row._replace(report=None) for row in rows])

    def page(self, status: str | None, skipped: int) -> tuple[list[Row], int]:
        """Return a page of the rows of that status, or of all, and how many there are."""
        ends = dict(zip(self.counts, accumulate(self.counts.values()), strict=True))
        count, end = (self.counts[status], ends[status]) if status else (self.total, self.total)
        start = min(end - count + skipped, end)
        return list(self._rows.between(start, min(start + PAGE_ROWS, end))), count

    def as_csv(self, status: str | None) -> Iterator[bytes]:
        yield csv_text([_COLUMNS]).encode()
        for skipped in range(0, self.counts[status] if status else self.total, PAGE_ROWS):
            yield csv_text(map(_cells, self.page(status, skipped)[0])).encode()


def behind(row: int) -> Finding:
    return Finding("", f"Its trade's row, {row}, is refused", "Mend that", 0)


def finding_cells(findings: Sequence[Finding]) -> tuple[str, str]:
    """Return the codes and the reasons, for a CSV."""
    codes = " ".join(one.code for one in findings if one.code)
    return codes, " ".join(f"{one.cause}. {one.cure}." for one in findings)


def _cells(row: Row) -> tuple[object, ...]:
    terms = (row.number, row.xref, row.action, row.side, row.cusip, row.par, row.price)
    return *terms, row.status, *finding_cells(row.findings), " ".join(row.warnings + row.notes)


class Preview:
    def __init__(self, rows: list[Row], notes: list[str], as_of: int = 0) -> None:
        """`rows` are in the file's order, `notes` of the whole file, and `as_of` a journal id."""
        self.rows, self.notes, self.as_of = Packs(rows), notes, as_of
        self.table = Table([_as_offered(row) for row in rows])
        sendable = [row for row in rows if row.report]
        self.ready = sum(not row.needs for row in sendable)
        self.choices = dict(sorted(Counter(one for row in sendable for one in row.needs).items()))


@dataclass(slots=True)
class Upload:
    """What a session keeps of its latest blotter."""

    token: str
    name: str
    preview: Preview
    chosen: frozenset[Choice] | None = None  # fixed once sending begins, so that it can resume
    packs_sent: int = 0
    reports_sent: int = 0
    answers: Table | None = None
    sending: asyncio.Lock = field(default_factory=asyncio.Lock)


def _as_offered(row: Row) -> Row:
    goes = all(choice.ticked for choice in row.needs)
    return row if goes or TONES[row.status] == "bad" else row._replace(status=HELD_BACK)


def is_sent(row: Row, chosen: frozenset[Choice]) -> bool:
    return row.report is not None and row.needs <= chosen


def answered(
    store: Connection,
    read_answer: ReadAnswer,
    account: Account,
    rows: Packs[Row],
    chosen: frozenset[Choice],
) -> Table:
    """Return what became of each row. The answers are those given, and not the preview's."""

    def final(row: Row) -> Row:
        if row.report is None:
            return row
        if not is_sent(row, chosen):
            return row._replace(status=HELD_BACK)
        answer = read_answer(store, account, row.report) or Answer(ALREADY_SENT, (), row.link)
        if row.status == TO_CHECK and answer.status in _REPORTED:
            answer = answer._replace(status=TO_CHECK)
        return row._replace(**answer._asdict(), notes=())

    return Table([final(row) for row in rows])
