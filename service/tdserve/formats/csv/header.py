"""Which of the first rows of a text file or a sheet is its header."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from tdserve.errors import MalformedBody, at_line
from tdserve.formats.csv.numbers import is_numeral
from tdserve.formats.names import Wanted, listed

HEADER_WITHIN = 50
SAMPLE_ROWS = 2 * HEADER_WITHIN

BLANK_WORDS = frozenset({"", "-", "?", "na", "n/a", "nan", "null", "none", "inf", "-inf"})
DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}\b")
TOOK_LINE = "Took line {} for the header, and skipped what is above it."
_REMARK = re.compile(r"#+(\s|$)")
_FLAGS = ("true", "false")
_NO_HEADER = "If the file has no header, use --no-header, and call the columns c1, c2, and so on."

Sample = Sequence[Sequence[str]]


class Heading(NamedTuple):
    """The top of a table."""

    names: tuple[str, ...]
    above: int
    """How many rows come before the data."""
    known: int = 0
    """How many of the names are wanted."""
    is_data: bool = False
    """Whether the row that gave the names looks like those below it."""


def is_value(cell: str) -> bool:
    """Whether a cell holds what a column's name seldom is: a number, a date or a flag."""
    return is_numeral(cell) or bool(DATE.match(cell)) or cell.casefold() in _FLAGS


def usual_width(rows: Sample) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def best_heading(rows: Sample, wanted: Wanted) -> Heading | None:
    """The row with the most wanted names; failing that, the first that spans the table.

    A pattern or a query may want words of the data too, so data seldom displaces a row above it.
    """
    width, _ = usual_width([list(filter(None, row)) for row in rows])
    best, most, is_settled = None, (0, False, 0, 0), False
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        if not (names := set(row) - {""}):
            continue
        known, spans = sum(map(wanted, names)), 2 * len(names) >= width
        score = (known if known > 1 else 0, spans, known, 0 if known else len(names))
        if score <= most:
            continue
        is_data = _looks_like_data(row, rows[index + 1 :])
        if is_data and best and is_settled and (best.known or known < 2):
            if best.known and len(set(best.names) - {""}) >= width:
                break
            continue
        best, most = Heading(tuple(row), index + 1, known, is_data), score
        is_settled = known > 0 or (spans and len(names) > 1)
        if known >= 3:
            break
    return best


def numbered_heading(rows: Sample) -> Heading:
    """`c1`, `c2`, … for a table with no header. Only a title may come before its rows."""
    width, _ = usual_width(rows)
    filled, _ = usual_width([list(filter(None, row)) for row in rows])
    above = 0
    for row in rows:
        cells, below = list(filter(None, row)), rows[above + 1 :]
        has_value = any(map(is_value, cells))
        if not cells or _REMARK.match(cells[0]):
            is_title = True
        elif cells[0].startswith("#"):
            is_title = not has_value and (len(row) != width or _names_values(row, below))
        elif len(row) != width:
            is_title = not has_value
        else:  # One word alone may be a state with its other cells blank.
            is_apart = " " in cells[0] or not any(map(any, below[:1]))
            is_title = filled > 2 and is_apart and _stands_alone(row, below)
        if not is_title:
            break
        above += 1
    return Heading(tuple(f"c{n}" for n in range(1, width + 1)), above)


def remarks(
    heading: Heading, rows: Sample, wanted: Wanted, *, headed: bool, first: int = 1
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The notes and the doubts about a heading, among `rows` that start on line `first`."""
    line, below = first + heading.above - 1, rows[heading.above :]
    if not headed:
        return _remarks_without_header(heading, rows[: heading.above], below, line)
    notes = (TOOK_LINE.format(line),) * any(map(any, rows[: heading.above - 1]))
    names = list(filter(None, heading.names))
    if not heading.is_data or _names_values(heading.names, below) or _counts_up(names):
        return notes, ()
    if heading.known < 2 and not any(wanted(name) for name in names if not is_value(name)):
        detail = f"The first row, {listed(names)}, looks like data. {_NO_HEADER}"
        raise at_line(MalformedBody(detail), line)
    return notes, (
        f"Line {line} was taken for the header, but {listed(names)} looks like data. {_NO_HEADER}",
    )


def _remarks_without_header(
    heading: Heading, above: Sample, below: Sample, line: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """`line` is the last of those `above` the data."""
    title = above[-1] if above else ()
    if len(title) == len(heading.names) and _stands_alone(title, below):
        return (), (
            f"Skipped what is above line {line + 1}, as a title. If line {line} is data, give "
            "the file a header.",
        )
    notes = (f"Skipped what is above line {line + 1}.",) * any(map(any, above))
    top = below[0] if below and len(heading.names) > 2 else ()
    if "".join(top).istitle() and _stands_alone(top, below[1:]):
        return notes, (
            f"Line {line + 1} was read as data, but looks like a title. If it is one, delete "
            "it from the file.",
        )
    if below and _names_values(below[0], below[1:]):
        return notes, (
            f"Line {line + 1} was read as data, but {listed(below[0])} looks like a header. If it "
            "is one, leave out --no-header.",
        )
    return notes, ()


def _stands_alone(row: Sequence[str], below: Sample) -> bool:
    """Whether a row has one cell, of text that does not come again."""
    cell, *others = list(filter(None, row)) or ["#"]
    return not (others or cell[0] == "#" or is_value(cell) or any(cell in r for r in below))


def _looks_like_data(row: Sequence[str], below: Sample) -> bool:
    """Whether a cell is a value with values under it, or comes again in its column."""
    others = [other for other in below if len(other) == len(row) and other != row and any(other)]
    for place, cell in enumerate(row):
        under = [other[place] for other in others]
        if cell and (cell in under or (is_value(cell) and any(map(is_value, under or [cell])))):
            return True
    return False


def _names_values(row: Sequence[str], below: Sample) -> bool:
    """Whether some word stands over a column of nothing but values."""
    others = [other for other in below if len(other) == len(row)]
    for place, cell in enumerate(row):
        under = [other[place] for other in others if other[place].casefold() not in BLANK_WORDS]
        is_word = cell.casefold() not in BLANK_WORDS and not is_value(cell)
        if is_word and under and all(map(is_value, under)):
            return True
    return False


def _counts_up(names: Sequence[str]) -> bool:
    """pandas numbers the columns that have no names from 0."""
    numbers = [name for name in names if is_value(name)]
    return len(numbers) > 1 and numbers == list(map(str, range(len(numbers))))
