"""One reader and one writer for every ISO 15022 message type, driven by the type's table.

The engine checks structure: tags, balanced blocks, depth, and fields that are doubled or in the
wrong block. It leaves values as text. RTRS stores a report whose price is malformed and answers it
with that field's own code, so a bad value must not make the whole message unreadable.
"""

import re
from typing import Any, Generic, TypeVar

from msgspec import Struct

from protocol.iso15022.envelope import unwrap, wrap
from protocol.iso15022.errors import MessageError, TooDeep
from protocol.iso15022.layout import Block, Field, Narrative, Unknown, join_path
from protocol.iso15022.narrative import read_narrative
from protocol.iso15022.shortcut import Shortcut
from protocol.iso15022.writer import compile_writer

MAX_DEPTH = 8

_TAG = re.compile(r"\d\d[A-Z]?:")
_TAG_WITH_OPTION = re.compile(r"\d\d[A-Z]:")
_BLOCK_NAME = re.compile(r"[A-Z0-9]{1,16}")
_QUALIFIED = len("20C::SEME")
_TAG_ONLY = len("23G:")

M = TypeVar("M", bound=Struct)
_Values = dict[str, Any]


class _Scope:
    """A block's rows, indexed for reading. Rows of the blocks that share a name are pooled."""

    def __init__(self, name: str, path: str, blocks: list[Block]) -> None:
        self.name = name
        self.path = path
        self.end = f"16S:{name}"
        self.known = bool(blocks)
        self.each = blocks[0].each if blocks else None
        self.dispensable = all(block.dispensable for block in blocks)
        self.rows: dict[str, list[Field | Narrative]] = {}
        inner: dict[str, list[Block]] = {}
        for row in (row for block in blocks for row in block.rows):
            if isinstance(row, Block):
                inner.setdefault(row.name, []).append(row)
            else:
                key = row.prefix[:_QUALIFIED]
                qualified = len(key) == _QUALIFIED and key[_TAG_ONLY] == ":"
                self.rows.setdefault(key if qualified else key[:_TAG_ONLY], []).append(row)
        self.starts = {
            f"16R:{name}": _Scope(name, join_path(path, name), same) for name, same in inner.items()
        }

    def homes(self) -> dict[str, str]:
        """Map each prefix here or further in to the block where it belongs."""
        homes = {row.prefix: self.name for rows in self.rows.values() for row in rows}
        for scope in self.starts.values():
            homes |= scope.homes()
        return homes


class Codec(Generic[M]):
    """Reads and writes `record`, which has `sender`, `receiver`, `unknown` and the rows' names.

    With `needs_option`, a line such as `:15:00` is no field. It is the rest of a narrative that was
    wrapped at a colon, and keeping it as unknown would lose what follows on it.
    """

    def __init__(
        self,
        message_type: str,
        record: type[M],
        *rows: Field | Narrative | Block,
        needs_option: bool = False,
    ) -> None:
        self._tag = _TAG_WITH_OPTION if needs_option else _TAG
        self._message_type = message_type
        self._record = record
        self._top = Block("", *rows)
        self._scope = _Scope("", "", [self._top])
        self._homes = self._scope.homes()
        self._starts = _all_starts(self._scope)
        self._shortcut = Shortcut(message_type, self._top, self._read_fields)
        self._write_lines = compile_writer(message_type, self._top)

    def decode(self, data: bytes, max_depth: int = MAX_DEPTH) -> M:
        values = self._shortcut.read(data) if self._shortcut.depth <= max_depth else None
        return self.decode_in_full(data, max_depth) if values is None else self._record(**values)

    def decode_in_full(self, data: bytes, max_depth: int = MAX_DEPTH) -> M:
        envelope = unwrap(data)
        if envelope.message_type != self._message_type:
            raise MessageError(f"the message type is not {self._message_type}", 1)
        try:
            values = self._read_fields((), envelope.fields, max_depth)
            if not envelope.terminated:
                self._require_every_block(envelope.fields)
        except MessageError as error:
            raise type(error)(error.cause, envelope.line_of(error.line or 0)) from None
        return self._record(sender=envelope.sender, receiver=envelope.receiver, **values)

    def _require_every_block(self, fields: list[str]) -> None:
        """A message cut between outer blocks is balanced, but may have lost its commission."""
        present = {text.rstrip() for text in fields}
        for start, block in self._scope.starts.items():
            if start not in present and not block.dispensable:
                cause = f"the message may be cut short: no last - and no block {block.name}"
                raise MessageError(cause, len(fields) - 1)

    def _read_fields(
        self, path: tuple[str, ...], fields: list[str], max_depth: int = MAX_DEPTH
    ) -> _Values:
        """Read fields that stand in the blocks `path`. An error's `line` is the field's index."""
        values: _Values = {}
        scope = self._scope
        for name in path:
            scope = scope.starts[f"16R:{name}"]
        outer: list[tuple[_Scope, _Values]] = []
        index = 0
        try:
            for index, text in enumerate(fields):  # noqa: B007
                if text[-1:] == "\n":
                    text = text.rstrip()
                if rows := scope.rows.get(text[:_QUALIFIED]) or scope.rows.get(text[:_TAG_ONLY]):
                    for row in rows:
                        if text.startswith(row.prefix):
                            _read_row(row, text[len(row.prefix) :], scope, values)
                            break
                    else:
                        _keep(values, scope.path, text)
                elif text == scope.end and outer:
                    ended, inner_values = scope, values
                    scope, values = outer.pop()
                    if ended.each:
                        name, record = ended.each
                        values[name] = (*values.get(name, ()), record(**_finished(inner_values)))
                    elif not ended.known:
                        _keep(values, scope.path, text)
                elif text[2:3] == ":" and (rows := scope.rows.get(text[:3])):  # no option letter
                    _read_row(rows[0], text[3:], scope, values)
                elif inner := scope.starts.get(text) or self._read_unknown(text, scope, values):
                    if len(outer) == max_depth:
                        raise TooDeep(f"blocks are nested more than {max_depth} deep")
                    outer.append((scope, values))
                    scope = inner
                    if inner.each:
                        values = {}
            if outer:
                raise MessageError(f"the message ends inside block {scope.name}")
        except MessageError as error:
            raise type(error)(error.cause, index) from None
        return _finished(values)

    def _read_unknown(self, text: str, scope: _Scope, values: _Values) -> _Scope | None:
        """Keep a field that the table lacks. Return the block that it starts, if it does."""
        if not self._tag.match(text):
            raise MessageError("a line starts with a colon but has no field tag")
        if text.startswith("16S:"):
            due = f"block {scope.name} is open" if scope.name else "no block is open"
            raise MessageError(f"a block ends out of turn: {due}")
        if text.startswith("16R:") and not _BLOCK_NAME.fullmatch(text, _TAG_ONLY):
            raise MessageError("a block's name must be 1 to 16 capital letters or digits")
        if scope.known:
            # Ignoring a misplaced commission or indicator would publish a wrong trade.
            if text in self._starts:
                raise MessageError(f"block {text[_TAG_ONLY:]} is out of place")
            for prefix, home in self._homes.items():
                if text.startswith(prefix):
                    raise MessageError(f"field {prefix} belongs in block {home}")
        _keep(values, scope.path, text)
        return _Scope(text[_TAG_ONLY:], scope.path, []) if text.startswith("16R:") else None

    def locate(self, data: bytes, name: str, after: str = "") -> tuple[str, int | None] | None:
        """Return the field that holds the attribute `name`, and its line if the message has it.

        `after` narrows the search to the block that has a field with that start.
        """
        rows = _rows_named(self._top, name)
        if not rows:
            return None
        envelope = unwrap(data)
        fields = envelope.fields
        start, stop = 0, len(fields)
        if after:
            found = next((i for i, text in enumerate(fields) if text.startswith(after)), stop)
            start = max((i for i in range(found) if fields[i].startswith("16R:")), default=0)
            stop = next((i for i in range(found, stop) if fields[i].startswith("16S:")), 0)
        for index in range(start, stop):
            for prefix, label in rows:
                if fields[index].startswith(prefix):
                    return label, envelope.line_of(index)
        return next((label for prefix, label in rows if prefix.startswith(after)), rows[0][1]), None

    def encode(self, message: M, password: str = "") -> bytes:
        record: Any = message
        lines = self._write_lines(record)
        return wrap(password, record.sender, self._message_type, record.receiver, lines)


def _rows_named(block: Block, name: str) -> list[tuple[str, str]]:
    """Return the prefix and the short name of each row that can hold an attribute."""
    found = []
    for row in block.rows:
        if isinstance(row, Block):
            found += _rows_named(row, name)
            continue
        label = row.prefix[:_QUALIFIED].partition("/")[0].rstrip(":")
        if isinstance(row, Narrative):
            found += [(row.prefix, f"{label}/{sub.code}") for sub in row.subs if sub.name == name]
        elif row.name == name:
            found.append((row.prefix, label))
    return found


def _all_starts(scope: _Scope) -> set[str]:
    return set(scope.starts).union(*map(_all_starts, scope.starts.values()))


def _keep(values: _Values, path: str, text: str) -> None:
    values.setdefault("unknown", []).append(Unknown(path, text))


def _finished(values: _Values) -> _Values:
    """What is unknown gathers in a list: a message can have thousands, and a tuple is copied."""
    if "unknown" in values:
        values["unknown"] = tuple(values["unknown"])
    return values


def _read_row(row: Field | Narrative, text: str, scope: _Scope, values: _Values) -> None:
    if isinstance(row, Narrative):
        for piece in read_narrative(row, text, values):
            _keep(values, join_path(scope.path, row.prefix[:_QUALIFIED]), piece)
        return
    if row.name in values:
        raise MessageError(f"field {row.prefix} appears twice")
    if "\n" in text:
        if row.continued_in is None:
            raise MessageError(f"the line after field {row.prefix} has no field tag")
        text, _, values[row.continued_in] = text.partition("\n")
    if row.max_length and len(text) > row.max_length:
        raise MessageError(f"field {row.prefix} holds at most {row.max_length} characters")
    values[row.name] = text
    if row.mark:
        values[row.mark[0]] = row.mark[1]
