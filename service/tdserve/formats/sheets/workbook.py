"""A workbook, parsed once, whose sheets give their cells as the text that a CSV would hold."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from tdserve.errors import MalformedBody
from tdserve.formats.csv.header import SAMPLE_ROWS
from tdserve.formats.csv.numbers import decimal_mark
from tdserve.formats.extras import library
from tdserve.formats.files import DataFile
from tdserve.formats.sheets.faults import faulty_cells

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")

_OPEN: WeakKeyDictionary[DataFile, list["Sheet"]] = WeakKeyDictionary()


def is_workbook(file: DataFile) -> bool:
    head = file.head()
    if not head.startswith(_ZIP):
        return head.startswith(_XLS)
    try:
        with ZipFile(file.stream) as archive:
            return not _PARTS.isdisjoint(archive.namelist())
    except (BadZipFile, NotImplementedError, ValueError, OSError):
        return file.suffix in _SUFFIXES


def sheets_of(file: DataFile) -> list["Sheet"]:
    """Every sheet of cells, in the workbook's order."""
    if file not in _OPEN:
        calamine = library("python_calamine", "Reading a workbook")
        file.stream.seek(0)
        with _reading():
            book = calamine.CalamineWorkbook.from_filelike(file.stream)
            _OPEN[file] = [
                Sheet(
                    about.name,
                    book.get_sheet_by_name(about.name),
                    file.stream,
                    is_visible=about.visible == calamine.SheetVisibleEnum.Visible,
                )
                for about in book.sheets_metadata
                if about.typ == calamine.SheetTypeEnum.WorkSheet
            ]
    return _OPEN[file]


class Content(NamedTuple):
    columns: list[Any]
    """pyarrow arrays of strings."""
    marks: list[str | None]
    """The decimal mark that each column's numbers show, where they are stored as text."""
    faults: dict[tuple[int, int], str]
    """By row and column, the cells that hold an error or have no result."""
    rounded: set[int]
    """The columns with numbers too long to be exact."""


class Sheet:
    """Rows and columns are counted from the first that has anything in it."""

    def __init__(self, name: str, cells: Any, stream: IO[bytes], *, is_visible: bool) -> None:
        self.name, self.is_visible, self._cells, self._stream = name, is_visible, cells, stream
        start: tuple[int, int] | None = cells.start
        self.top, self._left = start or (0, 0)
        self.height: int = cells.height if start else 0
        self.width: int = cells.width if start else 0
        self.merged = [
            (range(top - self.top, min(bottom - self.top + 1, self.height)), left - self._left)
            for (top, left), (bottom, _) in cells.merged_cell_ranges or ()
            if self.top <= top < bottom and 0 <= left - self._left < self.width
        ]
        """The rows and the column of each cell that is merged downwards."""

    @cached_property
    def sample(self) -> list[list[str]]:
        return [[_text(cell).strip() for cell in row] for row in self._rows(SAMPLE_ROWS)]

    @cached_property
    def content(self) -> Content:
        rows = self._rows(None)
        with _reading():
            found = faulty_cells(self._stream, self.name)
        faults = {}
        for (row, column), text in found.items():
            if row >= self.top and 0 <= column - self._left < self.width:
                # Formulas with no result do not count towards the sheet's height.
                rows += [[""] * self.width for _ in range(row - self.top + 1 - len(rows))]
                rows[row - self.top][column - self._left] = text
                faults[row - self.top, column - self._left] = text
        columns, marks, rounded = [], [], set()
        for place, cells in enumerate(zip(*rows, strict=True)):
            if any(type(cell) is float and cell >= 1e15 for cell in cells):
                rounded.add(place)
            columns.append(pa.array(map(_text, cells), pa.string()))
            texts = pa.array({cell for cell in cells if type(cell) is str}, pa.string())
            marks.append(decimal_mark(set(), [texts]))
        return Content(columns, marks, faults, rounded)

    def _rows(self, most: int | None) -> list[list[Any]]:
        with _reading():
            rows: list[list[Any]] = self._cells.to_python(nrows=most) if self.height else []
        for span, column in self.merged:
            for row in rows[span.start + 1 : span.stop]:
                row[column] = rows[span.start][column]
        return rows


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):  # A sheet has no other kind of number, so 7.0 is the label 7.
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e21 else repr(cell)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell).upper()


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library's Rust is no `Exception`.
        if "password" in str(error).lower():
            raise MalformedBody("The workbook has a password. Save a copy without one.") from None
        raise MalformedBody(
            f"The file is not a workbook that can be read, or is damaged or cut off: {error}."
        ) from None
