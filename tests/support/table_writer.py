"""Writes an ISO 15022 message by walking its table, to check the compiled writer against."""

from typing import Any

from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Block, Field, Narrative, Shape, join_path
from protocol.iso15022.narrative import fold_narrative
from protocol.iso15022.writer import _by_path, _continuation


def walk_table(codec: Any, record: Any) -> list[str]:
    lines: list[str] = []
    _write_rows(codec._top, "", record, _by_path(record.unknown), lines)
    return lines


def _write_rows(
    block: Block, path: str, record: Any, unknown: dict[str, list[str]], lines: list[str]
) -> None:
    for row in block.rows:
        if type(row) is Field:
            if (value := getattr(record, row.name)) is not None:
                _write_field(row, value, record, lines)
        elif type(row) is Block:
            if row.sole_field:
                if (value := getattr(record, row.sole_field.name)) is not None:
                    lines.append(row.start)
                    _write_field(row.sole_field, value, record, lines)
                    lines.append(row.end)
            elif row.each:
                for one in getattr(record, row.each[0]):
                    lines.append(row.start)
                    _write_rows(row, join_path(path, row.name), one, _by_path(one.unknown), lines)
                    lines.append(row.end)
            elif row.rows or unknown:
                lines.append(row.start)
                _write_rows(row, join_path(path, row.name), record, unknown, lines)
                if lines[-1] is row.start:
                    lines.pop()
                else:
                    lines.append(row.end)
        elif type(row) is Narrative:
            kept = unknown.pop(join_path(path, row.prefix[:9]), []) if unknown else []
            lines += write_narrative(row, record, kept)
    # A block of one field has no room for more: its table has an empty twin for what is unknown.
    if unknown:
        for text in unknown.pop(path, ()):
            first, *more = text.split("\n")
            lines += [f":{first}", *_continuation(more)]


def _write_field(row: Field, value: str, record: Any, lines: list[str]) -> None:
    if row.mark and getattr(record, row.mark[0]) != row.mark[1]:
        return
    if row.max_length and len(value) > row.max_length:
        raise MessageError(f"field {row.prefix} holds at most {row.max_length} characters")
    lines.append(f":{row.prefix}{value}")
    if row.continued_in and (more := getattr(record, row.continued_in)):
        lines += _continuation(more.split("\n"))


def write_narrative(row: Narrative, record: object, unknown: list[str]) -> list[str]:
    """Return the field's lines, or none if the record has nothing for it."""
    pieces: list[str] = []
    rest: list[str] = []
    for sub in row.subs:
        value = getattr(record, sub.name)
        if value is None or value is False:
            continue
        if sub.shape is Shape.REPEATED:
            pieces += [sub.code + one for one in value]
        elif sub.shape is Shape.REST:
            rest.append(sub.code + value)
        else:
            pieces.append(sub.code if value is True else sub.code + value)
    pieces += unknown
    return fold_narrative(row, pieces, rest) if pieces or rest else []
