"""A column of CSV cells: text that stands for numbers, flags, labels or vectors."""

import ast
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats, Ints, Labels, Observations, Sparse
from tdserve.errors import InvalidData, Problem
from tdserve.formats.arrow.values import to_strings
from tdserve.formats.csv.numbers import read_number
from tdserve.formats.ids import UNREADABLE, ids_of_text
from tdserve.formats.json.structure import check_depth
from tdserve.formats.json.syntax import parse
from tdserve.formats.json.values import Values
from tdserve.formats.names import shortened
from tdserve.formats.spellings import FLAG_WORDS, any_match
from tdserve.formats.table import (
    CATEGORY,
    FLAG,
    LABEL,
    NUMBER,
    RECORD,
    SPARSE,
    TIME,
    Column,
    Table,
    first_row,
    not_a,
    vector_of,
    wrong_length,
)
from tdserve.formats.text import HOW_TO_NAME
from tdserve.formats.times import DATED, seconds_of_text
from tdserve.limits import Limits

# Spreadsheets write TRUE and FALSE in the language that they are set to.
_TRUE = "wahr vrai verdadero verdadeiro vero waar"
_FALSE = "falsch faux falso onwaar"
_FLAGS = FLAG_WORDS | dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
# What Python, NumPy and PyTorch print around a vector's numbers.
_WRAPPING = r"(np\.\w+|array|tensor)\(|,\s*dtype=[\w.]+"
_BRACKETS = "[](){}"
_OBJECT = re.compile(r"""\{\s*["']""")
_LONGEST_PRINTED = 2**16
_WHOLE = re.compile(r"-?[0-9]+")


class Dialect(NamedTuple):
    comma_separated: bool
    decimal_mark: Callable[[], str | None]
    """The mark that the file's other numbers show it to use, if they do."""
    is_garbled: bool
    """Whether the encoding is unknown, which matters only if a label is spoilt by it."""


@dataclass(frozen=True)
class Cells:
    cells: Any
    """A pyarrow array of strings."""
    dialect: Dialect
    limits: Limits

    def __len__(self) -> int:
        return len(self.cells)

    def numbers(self, expected: str = NUMBER) -> Floats:
        cells = self.cells
        if not self.dialect.comma_separated and self.dialect.decimal_mark() == ",":
            # A dot may group thousands here. Spoiling it leaves such a cell to `read_number`.
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        for trim in (False, True):
            with suppress(pa.ArrowInvalid):
                numbers = (pc.utf8_trim_whitespace(cells) if trim else cells).cast(pa.float64())
                return np.asarray(numbers)
        return np.asarray(self._each(lambda cell: self._number(cell, expected)), np.float64)

    def flags(self) -> Flags:
        return np.asarray(self._each(self._flag), np.bool_)

    def labels(self, expected: str = LABEL) -> Labels:
        codes, names = labels = self._distinct()
        if "" in names:
            raise not_a(expected, _described(""), first_row(codes == names.index("")))
        if self.dialect.is_garbled and (spoilt := [name for name in names if "\ufffd" in name]):
            raise InvalidData(
                f"The label is not UTF-8, and the text's encoding is not evident. {HOW_TO_NAME}",
                row=first_row(codes == names.index(spoilt[0])),
            )
        return labels

    def categories(self) -> Labels:
        return self.labels(CATEGORY)

    def has_objects(self) -> bool:
        cells = self.raw().drop_null()
        return len(cells) > 0 and bool(_OBJECT.match(cells[0].as_py()))

    def objects(self, read: Callable[[Table], Observations]) -> Observations:
        self.labels(RECORD)  # Refuses a cell that is empty or garbled.
        cells = enumerate(to_strings(self._trimmed()))
        return Values([self._json(cell, row, RECORD) for row, cell in cells]).objects(read)

    def ids(self) -> Ints:
        ids = ids_of_text(self._trimmed(), untyped=True)
        if self.dialect.is_garbled:  # Ids that differed may have been spoilt into one.
            ids[np.asarray(pc.match_substring(self.cells, "\ufffd"))] = UNREADABLE
        return ids

    def times(self) -> Floats:
        cells, times = self._trimmed(), np.empty(len(self))
        dated = np.asarray(pc.match_substring_regex(cells, DATED), np.bool_)
        rows = np.flatnonzero(dated)
        try:
            times[rows] = seconds_of_text(cells.take(rows))
            rows = np.flatnonzero(~dated)
            times[rows] = replace(self, cells=cells.take(rows)).numbers(TIME)
        except Problem as problem:
            problem.row = int(rows[problem.row or 0])
            raise
        return times

    def vectors(self, size: int) -> Floats:
        if size == 1 and not self._has_lists():
            return self.numbers().reshape(-1, 1)
        if (row := first_row(self.missing())) is not None:
            raise not_a(vector_of(size), _described(""), row)
        self._refuse_shortened()
        lists = self._split()
        lengths = pc.list_value_length(lists).to_numpy()
        if (row := first_row(lengths != size)) is not None:
            if lengths[row] == 1:
                raise not_a(vector_of(size), _described(self.cells[row].as_py()), row)
            raise wrong_length(size, int(lengths[row]), row)
        try:
            dialect = self.dialect._replace(comma_separated=True)
            return Cells(lists.flatten(), dialect, self.limits).numbers().reshape(-1, size)
        except Problem as problem:
            problem.row = (problem.row or 0) // size
            raise

    def sparse(self) -> Sparse:
        cells = enumerate(to_strings(self._trimmed()))
        return Values([self._json(cell, row, SPARSE) for row, cell in cells]).sparse()

    def missing(self) -> Flags:
        return np.logical_not(np.asarray(pc.binary_length(self._trimmed()), np.bool_))

    def filter(self, keep: Flags) -> Self:
        return replace(self, cells=self.cells.filter(pa.array(keep)))

    def first(self) -> object:
        head = replace(self, cells=self.cells[:1])
        cell = head._trimmed()[0].as_py()
        if "indices" in cell and cell.startswith("{"):
            return {}
        try:
            if head._has_lists():
                if "..." in cell:
                    return []  # Still a vector, which `vectors` will refuse with the reason.
                return head.vectors(len(head._split()[0]))[0].tolist()
            return int(cell) if _WHOLE.fullmatch(cell[:99]) else self._number(cell)
        except (InvalidData, ValueError):
            return cell

    def raw(self) -> Any:
        cells = self._trimmed()
        return pc.if_else(pc.equal(cells, ""), None, cells)

    def _trimmed(self) -> Any:
        return pc.utf8_trim_whitespace(self.cells)

    def _distinct(self) -> Labels:
        encoded = self._trimmed().dictionary_encode()
        return Labels(encoded.indices.to_numpy().astype(np.int64), to_strings(encoded.dictionary))

    def _each(self, read: Callable[[str], float]) -> Any:
        """Read every distinct cell once. They come in order, so the first fault is the earliest."""
        codes, cells = self._distinct()
        values = []
        try:
            for cell in cells:
                values.append(read(cell))
        except Problem as problem:
            problem.row = first_row(codes == len(values))
            raise
        return np.array(values)[codes]

    def _number(self, cell: str, expected: str = NUMBER) -> float:
        number = read_number(cell, self.dialect.decimal_mark)
        if number is None:
            raise not_a(expected, _described(cell), None)
        return number

    def _flag(self, cell: str) -> bool:
        flag = _FLAGS.get(cell.casefold())
        if flag is None and (number := read_number(cell.replace(",", "."), lambda: ".")) in (0, 1):
            flag = number == 1
        if flag is None:
            raise not_a(FLAG, _described(cell), None)
        return flag

    def _has_lists(self) -> bool:
        return any_match(self.cells, r"^\s*(\[|\(.*,[\s)]|array\(|tensor\()")

    def _refuse_shortened(self) -> None:
        if (row := first_row(np.asarray(pc.match_substring(self.cells, "...")))) is not None:
            raise InvalidData(
                "The vector was shortened with '...' when it was saved. Save it in full, as "
                "with `array.tolist()`.",
                row=row,
            )

    def _split(self) -> Any:
        bare = pc.replace_substring_regex(self.cells, _WRAPPING, "")
        # Semicolons between the numbers leave the comma free to be a decimal mark.
        semicolons = pc.any(pc.match_substring(bare, ";")).as_py()
        for mark in _BRACKETS + (";" if semicolons else ","):
            bare = pc.replace_substring(bare, mark, " ")
        gaps = pc.match_substring_regex(self.cells, r"[\[(,;]\s*[,;]")
        if (row := first_row(gaps.to_numpy(zero_copy_only=False))) is not None:
            raise not_a(NUMBER, "a gap in the vector", row)
        return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(bare))

    def _json(self, cell: str, row: int, expected: str) -> object:
        # pandas writes a dict as Python prints it: in single quotes, where it can.
        text = (cell if '"' in cell else cell.replace("'", '"')).encode()
        with suppress(Problem):
            check_depth(text, self.limits)
            with suppress(Problem):
                return parse(text, self.limits)
            if expected is RECORD and len(cell) <= _LONGEST_PRINTED:
                with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                    return parse(json.dumps(ast.literal_eval(cell)).encode(), self.limits)
        raise not_a(expected, _described(cell), row)


def numbers_of_text(column: Column) -> Floats:
    """As the format reads them, be it with decimal commas. JSON and Arrow read none themselves."""
    try:
        return column.numbers()
    except InvalidData:
        if isinstance(column, Cells):
            raise
    return Cells(column.raw(), Dialect(True, lambda: ".", False), Limits()).numbers()


def _described(cell: str) -> str:
    return f"the text {shortened(cell)!r}" if cell else "an empty cell"
