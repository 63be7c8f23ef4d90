"""Whether a row's numbers are the sums of those above it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats
from tdserve.errors import InvalidData
from tdserve.formats.csv.numbers import CURRENCY, decimal_mark, is_numeral, read_number


class Match(NamedTuple):
    numbers: int
    """How many numbers the row has."""
    sums: int
    """How many of them are their columns' sums."""
    repeats: int
    """How many others are as in the row before, as an id is on its subtotal."""
    terms: list[int]
    """For each such sum, the most first, how many of its terms are not 0."""
    digits: int
    """The significant digits in the sums of three terms or more. Chance matches only a few."""
    columns: Flags
    """Where the sums are that have several terms, and differ from the row before."""


def addends(columns: Sequence[Any]) -> Floats:
    """Columns of text as rows of numbers, with NaN for every other cell."""
    return np.column_stack([_numbers(column) for column in columns])


def tally(rows: Floats) -> Floats:
    """For each column its sum, and under that how many of its terms are not 0."""
    rows = np.nan_to_num(rows)
    return np.stack([rows.sum(axis=0), np.count_nonzero(rows, axis=0)])


def match(row: Floats, before: Floats, above: Floats) -> Match:
    """Compare a row with a `tally`. A sum with a fraction may have been rounded to cents."""
    sums, terms = above
    slack = 1e-9 * abs(sums) + np.where((row % 1 != 0) & (abs(row) >= 1), 0.00501, 0)
    equal = abs(row - sums) <= slack
    counts = sorted(map(int, terms[equal]), reverse=True)
    repeats = int(np.count_nonzero((row == before) & ~equal))
    new = equal & (terms >= 2) & (row != before)
    figures = (f"{abs(number):.9e}".split("e")[0] for number in row[equal & (terms >= 3)])
    digits = sum(len(figure.replace(".", "").rstrip("0")) for figure in figures)
    return Match(int(np.count_nonzero(~np.isnan(row))), len(counts), repeats, counts, digits, new)


def _numbers(column: Any) -> Floats:
    with suppress(pa.ArrowInvalid):
        numbers = np.asarray(pc.if_else(pc.equal(column, ""), "nan", column).cast(pa.float64()))
        return np.where(abs(numbers) < 1e150, numbers, np.nan)
    encoded = column.dictionary_encode()
    cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(encoded.dictionary, CURRENCY, ""))
    mark = decimal_mark(set(), [cells]) or "."
    numbers = np.full(len(cells), np.nan)
    for place, cell in enumerate(cells.to_pylist()):
        with suppress(InvalidData):
            if is_numeral(cell) and (number := read_number(cell, lambda: mark)) is not None:
                numbers[place] = number
    return np.where(abs(numbers) < 1e150, numbers, np.nan)[np.asarray(encoded.indices, np.int64)]
