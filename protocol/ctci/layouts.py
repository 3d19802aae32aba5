"""Every fixed-width line, as a table of names and widths that serves reading and writing."""

from collections.abc import Sequence
from itertools import accumulate
from operator import itemgetter

from protocol.ctci.errors import CtciError

Column = tuple[str | None, int]  # a filler has no name: it is written blank, and never read


class Layout:
    def __init__(self, *columns: Column) -> None:
        ends = list(accumulate(width for _, width in columns))
        self.width = ends[-1]
        self.spans = {
            name: slice(end - width, end)
            for (name, width), end in zip(columns, ends, strict=True)
            if name
        }
        self._cut = itemgetter(*self.spans.values())
        self._format = "".join(f"%-{width}s" if name else " " * width for name, width in columns)

    def read(self, line: str, number: int) -> list[str]:
        """Return the fields in order. Blanks may be missing from the line's end, or added to it."""
        if len(line) > self.width and line[self.width :].strip():
            raise CtciError(f"line {number} is longer than {self.width} characters", line=number)
        return list(map(str.rstrip, self._cut(line)))

    def write(self, *values: str) -> str:
        line = self._format % values
        if len(line) != self.width or not (line.isascii() and line.isprintable()):
            raise self._fault(values)
        return line

    def _fault(self, values: Sequence[str]) -> CtciError:
        for (name, span), value in zip(self.spans.items(), values, strict=True):
            if len(value) > (width := span.stop - span.start):
                return CtciError(f"{name} is longer than {width} characters")
            if not (value.isascii() and value.isprintable()):
                return CtciError(f"{name} is not printable ASCII")
        raise AssertionError("every value fits")


_BOND: tuple[Column, ...] = (
    ("as_of", 1),
    ("side", 1),
    ("reference", 20),
    ("volume", 12),
    ("symbol", 14),
    ("cusip", 9),
)
_MONEY: tuple[Column, ...] = (
    ("price", 10),
    ("yield_sign", 1),
    ("yield_", 12),
    ("seller_commission", 8),
    ("buyer_commission", 8),
)
_PARTIES: tuple[Column, ...] = (
    ("modifier", 3),
    ("override", 1),
    ("cpid", 4),
    ("cpgu", 4),
    ("cp_clearing", 4),
    ("rpid", 4),
    ("rpgu", 4),
    ("rp_clearing", 4),
    ("seller_capacity", 1),
    ("buyer_capacity", 1),
    (None, 2),
    ("execution_time", 6),
    ("memo", 10),
    ("special_price", 1),
    (None, 1),
    ("special_memo", 50),
    ("contra_branch", 8),
    ("trade_date", 8),
    ("reversal", 1),
    ("agu", 1),
)
_TARGET: tuple[Column, ...] = (("target_reference", 20), ("target_control_number", 10))
_NOTIFIED: tuple[Column, ...] = (
    ("control_number", 10),
    ("status", 1),
    *_BOND,
    ("when_issued", 1),
    *_MONEY,
)

# Where a trade's values part: at the When-Issued column, and at the end of its first line.
BOND_END = len(_BOND)
FIRST_LINE_END = len(_BOND) + len(_MONEY)

ENTRY = Layout(("function", 1), *_BOND, (None, 1), *_MONEY)  # Exhibit 3.1
CANCEL = Layout(("function", 1), *_TARGET)  # Exhibit 3.2
NO_WAS = Layout(("function", 1), *_TARGET, *_BOND, (None, 1), *_MONEY)  # Exhibit 3.3
SECOND_LINE = Layout(*_PARTIES, (None, 12))

BCEN = Layout(*_NOTIFIED)  # Exhibits 5.1 and 5.2: BCAL is the same
BCAN = Layout(*_TARGET)  # Exhibit 5.3
BCNW = Layout(*_TARGET, *_NOTIFIED)  # Exhibit 5.4.1
NOTIFIED_SECOND_LINE = Layout(*_PARTIES, ("append_modifier", 3), (None, 3))
