"""Reads the usual message in one regular expression, built from the type's table.

The usual message is strictly written, has its fields in the table's order, and has nothing
unknown or empty. Any other gets None here and is left to the engine, so this module decides no
error and changes no result. Parties and narratives repeat from report to report, so each distinct
text is read by the engine once and remembered.

A repeated group is made atomic, never possessive: before 3.11.5, Python matches the latter wrongly.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from operator import itemgetter
from typing import Any

from protocol.iso15022.errors import MessageError
from protocol.iso15022.layout import Block, Field, Narrative
from protocol.iso15022.narrative import read_narrative

Values = dict[str, Any]
ReadFields = Callable[[tuple[str, ...], list[str]], Values]  # the open blocks' names, and fields

_REMEMBERED_TEXTS = 4096
_LONGEST_REMEMBERED = 512
_REST_OF_LINE = r"[ -~]*+(?<! )\r\n"


class Shortcut:
    def __init__(self, message_type: str, top: Block, read_fields: ReadFields) -> None:
        self.depth = 0
        self._read_fields = read_fields
        self._plain = [("sender", 0), ("receiver", 1)]  # an attribute, and its group
        self._compound: dict[int, tuple[tuple[str, ...], Narrative | Block]] = {}  # by group
        header = rf"[ -~]{{12}}([ -~]{{8}}){message_type}([ -~]{{8}})\r\n"
        self._match = re.compile(header + self._pattern(top, ()) + "-").fullmatch
        self._plain_names = [name for name, _ in self._plain]
        self._plain_texts = itemgetter(*(group for _, group in self._plain))
        self._read_compound = lru_cache(_REMEMBERED_TEXTS)(self._read_text)
        self._read_block = lru_cache(_REMEMBERED_TEXTS)(self._read_one_block)

    def _pattern(self, block: Block, path: tuple[str, ...]) -> str:
        self.depth = max(self.depth, len(path))
        parts = []
        for row in block.rows:
            group = len(self._plain) + len(self._compound)
            if isinstance(row, Field):
                assert row.mark is None, "only a block that repeats may mark its fields"
                self._plain.append((row.name, group))
                length = f"{{1,{row.max_length}}}" if row.max_length else "+"
                parts.append(rf":{re.escape(row.prefix)}([ -~]{length}+)(?<! )\r\n")
            elif isinstance(row, Narrative):
                self._compound[group] = path, row
                more = rf"(?>(?:/{_REST_OF_LINE})*)"
                parts.append(rf"(:{re.escape(row.prefix)}{_REST_OF_LINE}{more})")
            elif row.each:
                self._compound[group] = path, row
                self.depth = max(self.depth, len(path) + 1)
                inside = rf"(?>(?:(?!:16)[:/]{_REST_OF_LINE})*)"
                parts.append(rf"((?>(?::16R:{row.name}\r\n{inside}:16S:{row.name}\r\n)+))")
            elif row.rows:
                inside = self._pattern(row, (*path, row.name))
                parts.append(rf":16R:{row.name}\r\n{inside}:16S:{row.name}\r\n")
        return "".join(f"(?:{part}|)" for part in parts)

    def _read_text(self, group: int, text: str) -> Values | None:
        path, row = self._compound[group]
        lines = text[1:-2].replace("\r\n", "\n")
        values: Values = {}
        try:
            if isinstance(row, Narrative):
                return None if read_narrative(row, lines[len(row.prefix) :], values) else values
            # There are far fewer parties than pairs of them.
            for block in text.split(f"{row.end}\r\n")[:-1]:
                if (one := self._read_block(path, block + row.end)) is None:
                    return None
                for name, records in one.items():
                    values[name] = values.get(name, ()) + records
        except MessageError:
            return None
        return values

    def _read_one_block(self, path: tuple[str, ...], text: str) -> Values | None:
        values = self._read_fields(path, text[1:].replace("\r\n", "\n").split("\n:"))
        return None if "unknown" in values else values

    def read(self, data: bytes) -> Values | None:
        match = self._match(data.decode("latin-1"))
        if match is None:
            return None
        groups = match.groups()
        texts = self._plain_texts(groups)
        values = dict(compress(zip(self._plain_names, texts, strict=True), texts))
        if len(values) == 2:
            return None
        values["sender"], values["receiver"] = groups[0].strip(), groups[1].strip()
        for group in self._compound:
            if text := groups[group]:
                more = (
                    self._read_compound(group, text) if len(text) <= _LONGEST_REMEMBERED else None
                )
                if more is None:
                    return None
                values.update(more)
        return values
