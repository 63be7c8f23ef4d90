"""What `push` asks of cells that have gaps, or no role yet."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats
from tdserve.errors import InvalidData, Problem
from tdserve.formats.arrow.values import is_text
from tdserve.formats.names import shortened
from tdserve.formats.spellings import any_match
from tdserve.formats.table import Column, Table

T = TypeVar("T")

# How R, pandas, spreadsheets and databases write a missing value.
NA = ("NA", "N/A", "n/a", "NaN", "nan", "NaT", "null", "NULL", "Null", "<NA>", "#N/A", "\\N")
NA_OR_NONE = (*NA, "None", "na")
"""For columns other than labels, among which these two are ordinary words."""

_NUMBER = r"^[-+−(]?[$€£]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)? ?[%€)]?$|^[-+]?\.[0-9]+$"


def spelt_as(column: Column, words: Sequence[str]) -> Flags:
    cells = column.raw()
    if not is_text(cells.type):
        return np.zeros(len(cells), np.bool_)
    return np.array(pc.is_in(cells, pa.array(words, cells.type)), np.bool_)


def absent(column: Column, words: Sequence[str] = NA_OR_NONE) -> Flags:
    """The cells that are blank, NaN or one of the `words`."""
    nulls = np.array(pc.is_null(column.raw(), nan_is_null=True), np.bool_)
    return nulls | spelt_as(column, (*words, ""))


def holds_numbers(column: Column) -> bool:
    """Whether most cells do. A stray word among them is then refused, and not made a category."""
    given = column.filter(~absent(column))
    return attempt(given.numbers) is not None or spells_numbers(given.raw())


def spells_numbers(cells: Any) -> bool:
    """Whether most cells are text that was meant as a number."""
    return is_text(cells.type) and bool(
        (pc.mean(pc.match_substring_regex(cells, _NUMBER)).as_py() or 0) > 0.5
    )


def holds_codes(cells: Any) -> bool:
    """Whether digits are padded with zeros, as those of a quantity seldom are."""
    return is_text(cells.type) and any_match(cells, r"^0[0-9]+$")


def attempt(decode: Callable[[], T]) -> T | None:
    """What a decoder gives, or None if the cells are of another kind."""
    try:
        return decode()
    except InvalidData:
        return None


@contextmanager
def in_column(name: str | None, kept: Flags | None = None) -> Iterator[None]:
    """Say where a problem lies, among all the rows if only some were `kept`."""
    try:
        yield
    except Problem as problem:
        problem.column = problem.column if name is None else shortened(name)
        if kept is not None and problem.row is not None:
            problem.row = int(np.flatnonzero(kept)[problem.row])
        raise


def filled(table: Table, name: str, gaps: Flags, decode: Callable[[Column], Any], fill: Any) -> Any:
    """A column's values, with `fill` in the `gaps`."""
    values = np.full(len(gaps), fill)
    with in_column(name, ~gaps):
        values[~gaps] = decode(table.column(name).filter(~gaps))
    return values


def flagged(table: Table, names: Sequence[str], rows: int) -> Flags:
    """The rows on which any of these flags is set. A gap is not set."""
    found = np.zeros(rows, np.bool_)
    for name in names:
        if len(gaps := absent(table.column(name))) == rows:
            found |= filled(table, name, gaps, lambda column: column.flags(), False)
    return found


def flags_or_numbers(column: Column) -> Floats:
    flags = attempt(column.flags)
    return column.numbers() if flags is None else flags.astype(np.float64)
