"""Reads and writes the subqualifiers of a narrative field, such as `GSCC/DEST02/SPXRM020`."""

from typing import Any

from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Narrative, Shape

_WIDTH = 35
_ISSUER = "GSCC"


def read_narrative(row: Narrative, text: str, values: dict[str, Any]) -> list[str]:
    """Put the known subqualifiers of `text` into `values`, and return the others."""
    text = text.replace("\n", "")
    if row.missing_slash:
        text = row.missing_slash.sub(r"\g<0>/", text)
    pieces = text.split("/")
    unknown = []
    for index in range(pieces[0] == _ISSUER, len(pieces)):
        piece = pieces[index]
        code, value = piece[:4], piece[4:]
        for sub in row.subs:
            if sub.code == code:
                break
        else:
            if piece:
                unknown.append(piece)
            continue
        if sub.shape is Shape.REPEATED:
            values[sub.name] = (*values.get(sub.name, ()), value)
        elif sub.name in values:
            raise MessageError(f"subqualifier {code} appears twice")
        elif sub.shape is Shape.REST:
            values[sub.name] = "/".join([value, *pieces[index + 1 :]])
            break
        else:
            values[sub.name] = True if sub.shape is Shape.FLAG else value
    return unknown


def fold_narrative(row: Narrative, pieces: list[str], rest: list[str]) -> list[str]:
    """Lay subqualifiers out on the field's lines. Only those in `rest` may hold a slash."""
    if "/" in "".join(pieces):
        raise MessageError(f"a value of field {row.prefix} has a slash in it")
    if len(whole := "/".join([_ISSUER, *pieces, *rest])) <= _WIDTH:
        return [f":{row.prefix}{whole}"]

    lines = [_ISSUER]
    for piece in pieces + rest:
        if len(lines[-1]) + 1 + len(piece) <= _WIDTH or lines[-1].endswith(" "):
            lines[-1] += "/" + piece
        else:
            lines.append("/" + piece)
        while len(lines[-1]) > _WIDTH:
            lines[-1:] = _break(lines[-1])
    if len(lines) > row.max_lines:
        raise MessageError(f"field {row.prefix} holds only {row.max_lines} lines")
    lines[0] = f":{row.prefix}{lines[0]}"
    return lines


def _break(line: str) -> tuple[str, str]:
    """Break where a reader loses no blank, and sees no new field or terminator."""
    for cut in range(_WIDTH, 0, -1):
        if line[cut - 1] != " " and line[cut] not in ":-":
            return line[:cut], line[cut:]
    raise MessageError("a narrative has no place where its line can be broken")
