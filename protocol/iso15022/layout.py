"""The rows from which a message type's table is written. `engine` reads and writes by them."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from msgspec import Struct


class Unknown(Struct, frozen=True, gc=False):
    """A field or subqualifier that the table lacks. It is kept, and written back where it was."""

    path: str  # such as "GENL/LINK", or "CONFDET/70E::TPRO" for a subqualifier
    text: str


def join_path(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name


@dataclass(frozen=True, slots=True)
class Field:
    """The attribute `name` holds the text after `prefix`."""

    name: str
    prefix: str
    max_length: int | None = None
    mark: tuple[str, str] | None = None  # an attribute and value that this prefix stands for
    continued_in: str | None = None  # the attribute that holds any further lines


class Shape(Enum):
    VALUE = auto()
    FLAG = auto()  # True when present
    REPEATED = auto()  # a tuple of values
    REST = auto()  # free text to the end of the narrative, slashes included


@dataclass(frozen=True, slots=True)
class Sub:
    """A narrative's subqualifier: a slash, four letters, then its value."""

    name: str
    code: str
    shape: Shape = Shape.VALUE


@dataclass(frozen=True, slots=True)
class Narrative:
    """A field of subqualifiers, on lines of 35 characters."""

    prefix: str
    max_lines: int
    subs: tuple[Sub, ...]
    missing_slash: re.Pattern[str] | None = None  # matches where a slash may be left out


class Block:
    """A `16R` to `16S` sequence. It is written only if something is in it.

    Its values belong to the enclosing record, unless `each` names an attribute and a record type:
    then every occurrence of the block is one more record in that attribute's tuple.

    An outer block that is `dispensable` says nothing of the trade, so a message may end before it.
    """

    def __init__(
        self,
        name: str,
        *rows: "Field | Narrative | Block",
        each: tuple[str, type[Struct]] | None = None,
        dispensable: bool = False,
    ) -> None:
        self.name = name
        self.dispensable = dispensable
        self.rows = rows
        self.each = each
        sole = rows[0] if len(rows) == 1 and not each else None
        self.sole_field = sole if isinstance(sole, Field) else None
        self.start, self.end = f":16R:{name}", f":16S:{name}"
