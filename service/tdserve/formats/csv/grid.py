"""What a block of cells shows about any one of its rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats
from tdserve.formats.csv import words
from tdserve.formats.csv.header import BLANK_WORDS, is_value
from tdserve.formats.csv.rows import Block
from tdserve.formats.csv.totals import Match, addends, match
from tdserve.formats.names import listed, role_of

UNCALCULATED = "=formula with no saved result"
"""Stands in a sheet's cell for one."""

_SAMPLE_ROWS = 16


class Grid:
    """One block's cells. Most blocks need only a quick look, so the rest is found on demand."""

    def __init__(self, block: Block, names: Sequence[str]) -> None:
        self.block, self._names = block, names[: len(block.columns)]
        self.keep = np.ones(len(block.lines), np.bool_)
        self._labelled = ~self.keep

    def row(self, index: int) -> list[str]:
        cells = (column[index].as_py().strip() for column in self.block.columns)
        return ["" if cell == UNCALCULATED else cell for cell in cells]

    def describe(self, rows: Sequence[int]) -> str:
        cells = zip(self._names, self.row(rows[0]), strict=True)
        name, cell = min(cells, key=lambda pair: (not pair[1], is_value(pair[1])))
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        return f"line {self.block.lines[rows[0]]} ({listed([cell])} under {listed([name])}){more}"

    def is_heading(self, index: int) -> bool:
        row = self.row(index)
        if len(row) > 1 and all(words.RULER.fullmatch(cell) for cell in row if cell):
            return True
        filled = [cell for cell in row if cell.casefold() not in BLANK_WORDS]
        if not filled or any(is_value(cell) or cell.startswith("#") for cell in filled):
            return False
        over_values = [c for c, is_of in zip(row, self.of_values, strict=True) if is_of and c]
        over_values = [cell for cell in over_values if cell in filled]
        if (
            len(row) < 2
            or not over_values
            or any(self.count(cell) > row.count(cell) for cell in filled)
        ):
            return False
        has_no_label = len(over_values) == len(filled) and not self.of_values.all()
        return has_no_label or any(map(words.UNIT.fullmatch, over_values))

    def is_footer(self, index: int) -> bool:
        filled = list(filter(None, self.row(index)))
        if len(filled) == 1 < len(self._names) and words.RULER.fullmatch(filled[0]):
            return len(filled[0]) > 2
        if not filled or len(filled) > 2 or not self.is_hollow(index):
            return False
        return bool(words.FOOTER.match(filled[0])) and self.count(filled[0]) == 1

    def possible_totals(self, real: set[str]) -> Flags:
        """Rows with a word for a total, or with no text at all in a table that has text."""
        labelled = self._labelled
        bare = np.full(len(self.keep), not self.of_values.all())
        for place, column in enumerate(self.block.columns):
            if not self.of_values[place]:
                bare &= np.asarray(pc.binary_length(column)) == 0
            elif place > 1:
                continue
            text = column.buffers()[2]
            if text and pc.match_substring_regex(text.to_pybytes(), words.TOTAL_HINT).as_py():
                cells = column.unique()
                hits = cells.filter(pc.match_substring_regex(cells, words.TOTAL)).to_pylist()
                new = pa.array([cell for cell in hits if cell.strip() not in real], pa.string())
                labelled |= np.asarray(pc.is_in(column, new))
        # Where many rows have no text, that is just how the data is.
        is_rare = 2 * np.count_nonzero(bare & ~labelled) < len(bare)
        return np.asarray(labelled | (bare & is_rare))

    def stands_out(self, index: int) -> bool:
        """Whether a row of numbers alone lacks its first cell, or has one that towers."""
        if index < 2 or self.has_text(index, but=""):
            return False
        return 0 in self.gaps(index) or self.towers(index)

    def towers(self, index: int) -> bool:
        """Whether some number is well above the rest of its column."""
        others = self.keep & (np.arange(len(self.keep)) != index) & ~self._labelled
        greatest = np.nan_to_num(abs(self.numbers[others])).max(0, initial=0)
        return bool((abs(self.numbers[index]) > 1.2 * greatest).any())

    def is_state(self, label: str) -> bool:
        """Whether a label fills two columns, as a state does that is also a next state."""
        places = [np.asarray(pc.equal(column, label)) for column in self._trimmed]
        rows = [int(found.argmax()) for found in places if found.any()]
        return len(rows) > 1 and any(self.has_text(row, but=label) for row in rows)

    def has_text(self, index: int, *, but: str) -> bool:
        return any(cell and cell != but and not is_value(cell) for cell in self.row(index))

    def count(self, cell: str) -> int:
        return sum(pc.sum(pc.equal(column, cell)).as_py() for column in self._trimmed)

    def gaps(self, index: int) -> list[int]:
        """The columns that most rows fill, and this one does not."""
        return [
            place for place, cell in enumerate(self.row(index)) if self.usual[place] > bool(cell)
        ]

    def is_hollow(self, index: int) -> bool:
        """Whether a row lacks half of the usual cells, its label aside."""
        return 2 * len(self.gaps(index)) >= max(int(np.count_nonzero(self.usual)) - 1, 1)

    def lacks_much(self, index: int) -> bool:
        """Whether it is hollow by more than one cell with no role, such as a remark."""
        gaps = self.gaps(index)
        return self.is_hollow(index) and bool(len(gaps) > 1 or role_of(self._names[gaps[0]]))

    def between(self, start: int, stop: int) -> Floats:
        return np.asarray(self._running[stop] - self._running[start])

    def match(self, index: int, above: Floats) -> Match:
        return match(self.numbers[index], self.numbers[index - 1], above)

    @cached_property
    def of_values(self) -> Flags:
        """The columns that hold numbers, dates or flags, to judge by their first rows."""
        skip = min(len(self.keep) - 1, 1)
        samples = (column[skip : skip + _SAMPLE_ROWS].to_pylist() for column in self.block.columns)
        kinds = ([is_value(cell.strip()) for cell in sample if cell] for sample in samples)
        return np.array([2 * sum(kind) >= len(kind) for kind in kinds])

    @cached_property
    def usual(self) -> Flags:
        filled = [np.count_nonzero(pc.binary_length(column)) for column in self._trimmed]
        return 2 * np.array(filled) >= len(self.keep)

    @cached_property
    def numbers(self) -> Floats:
        return addends(self.block.columns)

    @cached_property
    def _running(self) -> Floats:
        rows = np.nan_to_num(np.pad(self.numbers, ((1, 0), (0, 0))))
        return np.stack([rows, rows != 0], axis=1).cumsum(axis=0)

    @cached_property
    def _trimmed(self) -> list[Any]:
        return [pc.utf8_trim_whitespace(column) for column in self.block.columns]
