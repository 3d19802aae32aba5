"""Writes a message's fields with a function that is compiled, once, from the type's table.

Walking a table costs several times what its few present fields do. So each row becomes the lines
of Python that one would write for it by hand:

    if (value := record.function) is not None:
        lines.append(f':23G:{value}')

The source is made from the table alone, never from a message.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Block, Field, Narrative, Shape, Unknown, join_path
from protocol.iso15022.narrative import fold_narrative

_Source = Iterator[str]


def compile_writer(message_type: str, top: Block) -> Callable[[Any], list[str]]:
    narratives: list[Narrative] = []
    body = ["lines = []", *_record(top, "", "record", narratives), "return lines"]
    source = "\n".join(["def write(record):", *_indented(body)])
    called = (MessageError, fold_narrative, _by_path, _unknown_lines, _continuation)
    names: dict[str, Any] = {one.__name__: one for one in called} | {"narratives": narratives}
    exec(compile(source, f"<writer of {message_type}>", "exec"), names)
    write: Callable[[Any], list[str]] = names["write"]
    return write


def _indented(source: Iterable[str]) -> _Source:
    return (f"    {line}" for line in source)


def _record(block: Block, path: str, record: str, narratives: list[Narrative]) -> _Source:
    """`record` is the name of the variable that holds the block's values."""
    yield f"{record}_unknown = {record}.unknown and _by_path({record}.unknown)"
    yield from _rows(block, path, record, narratives)


def _rows(block: Block, path: str, record: str, narratives: list[Narrative]) -> _Source:
    for row in block.rows:
        if isinstance(row, Field):
            yield from _field(row, record)
        elif isinstance(row, Narrative):
            narratives.append(row)
            yield from _narrative(row, path, record, f"narratives[{len(narratives) - 1}]")
        elif row.sole_field:  # it has no room for more: its empty twin takes what is unknown
            yield from _field(row.sole_field, record, row)
        elif row.each:
            one = f"one_of_{row.each[0]}"
            yield f"for {one} in {record}.{row.each[0]}:"
            yield f"    lines.append({row.start!r})"
            yield from _indented(_record(row, join_path(path, row.name), one, narratives))
            yield f"    lines.append({row.end!r})"
        else:
            yield f"lines.append({row.start!r})"
            yield from _rows(row, join_path(path, row.name), record, narratives)
            yield f"if lines[-1] == {row.start!r}: lines.pop()"
            yield f"else: lines.append({row.end!r})"
    yield f"if {record}_unknown: lines += _unknown_lines({record}_unknown.pop({path!r}, ()))"


def _field(row: Field, record: str, alone_in: Block | None = None) -> _Source:
    marked = f" and {record}.{row.mark[0]} == {row.mark[1]!r}" if row.mark else ""
    yield f"if (value := {record}.{row.name}) is not None{marked}:"
    if row.max_length:
        cause = f"field {row.prefix} holds at most {row.max_length} characters"
        yield f"    if len(value) > {row.max_length}: raise MessageError({cause!r})"
    line = "f" + repr(f":{row.prefix}{{value}}")
    if alone_in:
        yield f"    lines += ({alone_in.start!r}, {line}, {alone_in.end!r})"
    else:
        yield f"    lines.append({line})"
    if row.continued_in:
        yield f"    if more := {record}.{row.continued_in}:"
        yield "        lines += _continuation(more.split('\\n'))"


def _narrative(row: Narrative, path: str, record: str, itself: str) -> _Source:
    yield "pieces, rest = [], []"
    for sub in row.subs:
        yield f"if (value := {record}.{sub.name}) is not None and value is not False:"
        yield {
            Shape.VALUE: f"    pieces.append({sub.code!r} + value)",
            Shape.FLAG: f"    pieces.append({sub.code!r})",
            Shape.REPEATED: f"    for each in value: pieces.append({sub.code!r} + each)",
            Shape.REST: f"    rest.append({sub.code!r} + value)",
        }[sub.shape]
    own_path = join_path(path, row.prefix.rstrip("/"))
    yield f"if {record}_unknown: pieces += {record}_unknown.pop({own_path!r}, ())"
    yield f"if pieces or rest: lines += fold_narrative({itself}, pieces, rest)"


def _by_path(unknown: tuple[Unknown, ...]) -> dict[str, list[str]]:
    texts: dict[str, list[str]] = {}
    for item in unknown:
        texts.setdefault(item.path, []).append(item.text)
    return texts


def _unknown_lines(texts: list[str]) -> Iterator[str]:
    for text in texts:
        first, *more = text.split("\n")
        yield from (f":{first}", *_continuation(more))


def _continuation(lines: list[str]) -> list[str]:
    if any(line.startswith(":") or line.rstrip() == "-" for line in lines):
        raise MessageError("a continuation line would be read as a new field or the terminator")
    return lines
