"""What must be known of a workbook before calamine reads its values.

Calamine holds a sheet's whole rectangle in memory, gives an error cell as an empty one, and
gives 3.5% as 0.035.
"""

import io
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from xml.parsers import expat
from zipfile import ZipFile

import xlrd
from msgspec import Struct, field

Place = tuple[int, int]  # a row and a column, from 0
Attributes = dict[str, str]

PERCENT = "%"
NOT_CALCULATED = "="

_CELL_BYTES = 32  # what calamine spends on each cell, even an empty one
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
_without_literals = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]').sub


class OverLimit(Exception):
    pass


class Unreadable(Exception):
    """Its text follows the file's name."""


class Sheet(Struct):
    rows: int = 0
    columns: int = 0
    # PERCENT, or the zeros that pad a whole number.
    formats: dict[Place, str] = field(default_factory=dict)
    # An error such as #N/A, or NOT_CALCULATED.
    errors: dict[Place, str] = field(default_factory=dict)
    # For the first of some merged cells, the row below their last.
    merged: dict[Place, int] = field(default_factory=dict)


class Scan:
    """Raises OverLimit as soon as the unpacked file, or its cells, would pass `max_bytes`."""

    def __init__(self, data: bytes, max_bytes: int) -> None:
        self.sheets: dict[str, Sheet] = defaultdict(Sheet)
        self._bytes_left = max_bytes
        if not data.startswith(b"PK"):
            self._xls(data)
            return
        with ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > max_bytes:
                raise OverLimit
            names = archive.namelist()
            if "xl/workbook.xml" in names:
                self._xlsx(archive)
            elif "content.xml" in names:
                self._ods(archive)
            else:
                raise Unreadable(
                    "is a zip archive, or a kind of workbook that is not read; "
                    "unpack it, or save it as xlsx or CSV"
                )

    def _fill(self, sheet: Sheet, rows: int, columns: int, text_bytes: int = 0) -> None:
        if rows > sheet.rows or columns > sheet.columns:
            before = sheet.rows * sheet.columns
            sheet.rows, sheet.columns = max(rows, sheet.rows), max(columns, sheet.columns)
            self._bytes_left -= (sheet.rows * sheet.columns - before) * _CELL_BYTES
        self._bytes_left -= text_bytes
        if self._bytes_left < 0:
            raise OverLimit

    def _xls(self, data: bytes) -> None:
        if "EncryptedPackage".encode("utf-16-le") in data:  # how an xlsx is wrapped
            raise _locked()
        try:
            book = xlrd.open_workbook(
                file_contents=data,
                logfile=io.StringIO(),
                formatting_info=True,
                on_demand=True,
                ragged_rows=True,
            )
        except xlrd.biffh.XLRDError as error:
            raise _locked() if "encrypted" in str(error) else error from None
        formats = [_format(book.format_map[xf.format_key].format_str) for xf in book.xf_list]
        for name in book.sheet_names():
            cells, sheet = book.sheet_by_name(name), self.sheets[name]
            for row in range(cells.nrows):
                for column, cell in enumerate(cells.row(row)):
                    if cell.ctype in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                        continue
                    self._fill(sheet, row + 1, column + 1, len(str(cell.value)))
                    if cell.ctype == xlrd.XL_CELL_ERROR:
                        sheet.errors[row, column] = xlrd.error_text_from_code[int(cell.value)]
                    elif shown := formats[cell.xf_index or 0]:
                        sheet.formats[row, column] = shown
            sheet.merged = {(top, left): below for top, below, left, _ in cells.merged_cells}
            book.unload_sheet(name)

    def _xlsx(self, archive: ZipFile) -> None:
        parts = {
            one["Id"]: posixpath.join("/xl", one["Target"])
            for tag, one in _elements(archive, "xl/_rels/workbook.xml.rels")
            if tag == "Relationship"
        }
        book = _elements(archive, "xl/workbook.xml")
        # A program that cannot calculate sets this, and stores nothing or 0 for each formula.
        stale = any(one.get("fullCalcOnLoad") in ("1", "true") for _, one in book)
        formats, lengths = _xlsx_formats(archive), _shared_string_lengths(archive)
        for tag, one in book:
            if tag == "sheet":
                part = next(parts[value] for key, value in one.items() if key.endswith(":id"))
                sheet = self.sheets[one["name"]]
                self._xlsx_sheet(archive, part[1:], sheet, formats, lengths, stale)

    def _xlsx_sheet(
        self,
        archive: ZipFile,
        part: str,
        sheet: Sheet,
        formats: dict[str, str],
        lengths: list[int],
        stale: bool,
    ) -> None:
        row = column = -1
        cell: Attributes = {}
        inside, value, filled, formula = "", "", False, False

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal row, column, cell, inside, value, filled, formula
            inside = tag
            if tag == "c":
                cell, value, filled, formula = attributes, "", False, False
                if name := cell.get("r"):
                    row, column = _place(name)
                else:
                    column += 1
            elif tag == "row":
                row, column = int(attributes.get("r", row + 2)) - 1, -1
            elif tag == "mergeCell":
                corners = attributes["ref"].split(":")
                sheet.merged[_place(corners[0])] = _place(corners[-1])[0] + 1
            elif tag in ("v", "is", "f"):
                filled, formula = True, formula or tag == "f"

        def text(data: str) -> None:
            nonlocal value
            if inside == "v":
                value += data.strip()

        def end(tag: str) -> None:
            if tag != "c" or not filled:
                return
            kind = cell.get("t")
            self._fill(sheet, row + 1, column + 1, lengths[int(value or 0)] if kind == "s" else 0)
            if kind == "e":
                sheet.errors[row, column] = value or NOT_CALCULATED
            elif formula and ((stale and value == "0") or (not value and kind != "str")):
                sheet.errors[row, column] = NOT_CALCULATED
            elif shown := formats.get(cell.get("s", "0")):
                sheet.formats[row, column] = shown

        _parse(archive, part, start, end, text)

    def _ods(self, archive: ZipFile) -> None:
        if any(tag == "encryption-data" for tag, _ in _elements(archive, "META-INF/manifest.xml")):
            raise _locked()
        sheet = Sheet()
        row = column = rows = 0
        cell: Attributes = {}
        shown = ""

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal sheet, row, column, rows, cell, shown
            if tag == "table":
                sheet, row, rows = self.sheets[attributes["table:name"]], 0, 0
            elif tag == "table-row":
                row, column = row + rows, 0
                rows = int(attributes.get("table:number-rows-repeated", 1))
            elif tag.endswith("table-cell"):
                cell, shown = attributes, ""

        def text(data: str) -> None:
            nonlocal shown
            shown += data.strip()

        def end(tag: str) -> None:
            nonlocal column
            if not tag.endswith("table-cell"):
                return
            columns = int(cell.get("table:number-columns-repeated", 1))
            first, column = column, column + columns
            kind = cell.get("office:value-type")
            if not (kind or shown or "table:formula" in cell):
                return
            if spanned := cell.get("table:number-rows-spanned"):
                sheet.merged[row, first] = row + int(spanned)
            length = len(shown) + len(cell.get("office:string-value", ""))
            self._fill(sheet, row + rows, column, length * rows * columns)
            if cell.get("calcext:value-type") == "error" or (not kind and "table:formula" in cell):
                if not kind and not shown and "calcext:value-type" not in cell and calculated:
                    return  # a formula whose result is ""
                marks, mark = sheet.errors, shown or NOT_CALCULATED
            elif kind == "percentage":
                marks, mark = sheet.formats, PERCENT
            elif kind == "float" and re.fullmatch("0[0-9]+", shown):
                marks, mark = sheet.formats, "0" * len(shown)
            else:
                return
            for down in range(row, row + rows):
                marks.update(((down, across), mark) for across in range(first, column))

        with archive.open("content.xml") as content:
            calculated = b"xmlns:calcext" in content.read(16_384)  # LibreOffice saved it
        _parse(archive, "content.xml", start, end, text)


def _locked() -> Unreadable:
    return Unreadable("is protected by a password; save a copy without one")


def _format(code: str) -> str:
    if re.fullmatch("00+", code):
        return code
    return PERCENT if PERCENT in _without_literals("", code) else ""


def _place(name: str) -> Place:
    letters = name.rstrip("0123456789")
    return int(name[len(letters) :]) - 1, _column_index(letters)


@lru_cache(maxsize=1024)
def _column_index(letters: str) -> int:
    return sum((int(one, 36) - 9) * 26**place for place, one in enumerate(letters[::-1])) - 1


def _xlsx_formats(archive: ZipFile) -> dict[str, str]:
    """Return the format of each cell style, by its number."""
    codes = dict(_BUILT_IN_FORMATS)
    formats: dict[str, str] = {}
    section = ""
    for tag, one in _elements(archive, "xl/styles.xml"):
        if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
            section = tag
        elif (section, tag) == ("numFmts", "numFmt"):
            codes[one["numFmtId"]] = one["formatCode"]
        elif (section, tag) == ("cellXfs", "xf"):
            formats[str(len(formats))] = _format(codes.get(one.get("numFmtId", ""), ""))
    return formats


def _shared_string_lengths(archive: ZipFile) -> list[int]:
    """Calamine copies a shared string into each cell that uses it."""
    lengths = [0]

    def end(tag: str) -> None:
        if tag == "si":
            lengths.append(0)

    def text(data: str) -> None:
        lengths[-1] += len(data)

    for part in archive.namelist():
        if part.lower() == "xl/sharedstrings.xml":
            _parse(archive, part, lambda *_: None, end, text)
    return lengths


def _elements(archive: ZipFile, part: str) -> list[tuple[str, Attributes]]:
    found: list[tuple[str, Attributes]] = []
    if part in archive.namelist():
        _parse(archive, part, lambda *element: found.append(element), lambda _: None, None)
    return found


def _parse(
    archive: ZipFile,
    part: str,
    start: Callable[[str, Attributes], None],
    end: Callable[[str], None],
    text: Callable[[str], None] | None,
) -> None:
    """Stream one part. Tags are given without their prefixes."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = text
    with archive.open(part) as stream:
        parser.ParseFile(stream)
