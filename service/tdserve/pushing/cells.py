"""Columns that `push` makes of others, and what it asks of cells that have no role yet."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats, Labels
from tdserve.errors import InvalidData, Problem
from tdserve.formats.arrow.values import ArrowValues, is_text
from tdserve.formats.names import shortened
from tdserve.formats.table import Column, Table
from tdserve.limits import Limits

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
    return is_text(cells.type) and bool(
        pc.any(pc.match_substring_regex(cells, r"^0[0-9]+$")).as_py()
    )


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


def joined_labels(table: Table, names: Sequence[str], gaps: Flags) -> Any:
    """One label for each row, with a bar between its parts, and none in the `gaps`."""
    parts = []
    for name in names:
        with in_column(name, ~gaps):
            codes, labels = _labels(table.column(name).filter(~gaps))
        # Or ("a|b", "c") and ("a", "b|c") would be one state.
        escaped = pa.array([label.replace("|", "\\|") for label in labels], pa.string())
        parts.append(escaped.take(codes))
    rows = pa.array(np.cumsum(~gaps) - 1, mask=gaps)
    return pc.binary_join_element_wise(*parts, "|").take(rows)


def _labels(column: Column) -> Labels:
    if pa.types.is_boolean(column.raw().type):
        return Labels(column.flags().astype(np.int64), ["false", "true"])
    return column.labels()


def with_columns(table: Table, made: Mapping[str, Any], limits: Limits) -> Table:
    """The table with these arrays as columns, in place of any of the same name."""
    columns = {name: ArrowValues(pa.array(array), limits) for name, array in made.items()}
    return table._replace(
        column=lambda name: columns[name] if name in columns else table.column(name)
    )


def with_rows(table: Table, keep: Flags) -> Table:
    def column(name: str) -> Column:
        whole = table.column(name)
        return whole.filter(keep) if len(whole) == len(keep) else whole  # The checks refuse it.

    return table._replace(column=column)
