"""Writes the usual message with a function that is compiled, once, from the type's table.

Walking a table costs several times what its few present fields do. So each row becomes the lines
of Python that one would write for it by hand:

    if (value := record.function) is not None:
        lines.append(f':23G:{value}')

The usual message has nothing unknown, no continuation lines and no value that is too long. Any
other gets None here and is left to the engine, so this module changes no result. The source is made
from the table alone, never from a message.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from protocol.iso15022.layout import Block, Field, Narrative, Shape
from protocol.iso15022.narrative import fold_narrative

WriteLines = Callable[[Any], list[str] | None]

_Source = Iterator[str]


def compile_writer(message_type: str, top: Block) -> WriteLines:
    narratives: list[Narrative] = []
    body = [
        "if record.unknown: return None",
        "lines = []",
        *_rows(top, "record", narratives),
        "return lines",
    ]
    source = "\n".join(["def write(record):", *_indented(body)])
    names: dict[str, Any] = {"fold_narrative": fold_narrative, "narratives": narratives}
    exec(compile(source, f"<writer of {message_type}>", "exec"), names)
    write: WriteLines = names["write"]
    return write


def _indented(source: Iterable[str]) -> _Source:
    return (f"    {line}" for line in source)


def _rows(block: Block, record: str, narratives: list[Narrative]) -> _Source:
    """`record` is the name of the variable that holds the block's values."""
    for row in block.rows:
        if isinstance(row, Field):
            yield from _field(row, record)
        elif isinstance(row, Narrative):
            narratives.append(row)
            yield from _narrative(row, record, f"narratives[{len(narratives) - 1}]")
        elif row.sole_field:
            yield from _field(row.sole_field, record, row)
        elif row.each:
            one = f"one_of_{row.each[0]}"
            yield f"for {one} in {record}.{row.each[0]}:"
            yield f"    if {one}.unknown: return None"
            yield f"    lines.append({row.start!r})"
            yield from _indented(_rows(row, one, narratives))
            yield f"    lines.append({row.end!r})"
        elif row.rows:
            yield f"lines.append({row.start!r})"
            yield from _rows(row, record, narratives)
            yield f"if lines[-1] == {row.start!r}: lines.pop()"
            yield f"else: lines.append({row.end!r})"


def _field(row: Field, record: str, alone_in: Block | None = None) -> _Source:
    marked = f" and {record}.{row.mark[0]} == {row.mark[1]!r}" if row.mark else ""
    yield f"if (value := {record}.{row.name}) is not None{marked}:"
    if row.max_length:
        yield f"    if len(value) > {row.max_length}: return None"
    if row.continued_in:
        yield f"    if {record}.{row.continued_in}: return None"
    line = "f" + repr(f":{row.prefix}{{value}}")
    if alone_in:
        yield f"    lines += ({alone_in.start!r}, {line}, {alone_in.end!r})"
    else:
        yield f"    lines.append({line})"


def _narrative(row: Narrative, record: str, itself: str) -> _Source:
    yield "pieces, rest = [], []"
    for sub in row.subs:
        yield f"if (value := {record}.{sub.name}) is not None and value is not False:"
        yield {
            Shape.VALUE: f"    pieces.append({sub.code!r} + value)",
            Shape.FLAG: f"    pieces.append({sub.code!r})",
            Shape.REPEATED: f"    for each in value: pieces.append({sub.code!r} + each)",
            Shape.REST: f"    rest.append({sub.code!r} + value)",
        }[sub.shape]
    yield f"if pieces or rest: lines += fold_narrative({itself}, pieces, rest)"
