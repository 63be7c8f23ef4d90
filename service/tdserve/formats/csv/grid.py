"""What a block of cells shows about any one of its rows."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats
from tdserve.formats.csv import words
from tdserve.formats.csv.header import BLANK_WORDS, DATE, is_value
from tdserve.formats.csv.rows import Block
from tdserve.formats.csv.totals import Match, addends, match
from tdserve.formats.names import listed, role_of

UNCALCULATED = "=formula with no saved result"
"""Stands in a sheet's cell for one."""

_SAMPLE_ROWS = 16

# `sure` rows are skipped with a note. `unsure` ones are skipped and `suspect` ones kept, each with
# a doubt.
Verdict = Literal["data", "sure", "unsure", "suspect"]


class Grid:
    """One block's cells. Most blocks need only a quick look, so the rest is found on demand."""

    def __init__(self, block: Block, names: Sequence[str], used: Sequence[bool]) -> None:
        self.block, self._names, self._used = block, names[: len(block.columns)], used
        self.keep = np.ones(len(block.lines), np.bool_)
        self._odd = ~self.keep
        """The possible totals."""

    def row(self, index: int) -> list[str]:
        cells = (column[index].as_py().strip() for column in self.block.columns)
        return ["" if cell == UNCALCULATED else cell for cell in cells]

    def describe(self, rows: Sequence[int]) -> str:
        cells = zip(self._names, self.row(rows[0]), strict=True)
        name, cell = min(cells, key=lambda pair: (not pair[1], is_value(pair[1])))
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        return f"line {self.block.lines[rows[0]]} ({listed([cell])} under {listed([name])}){more}"

    def as_units(self, index: int) -> Verdict:
        row = self.row(index)
        if len(row) > 1 and all(words.RULER.fullmatch(cell) for cell in row if cell):
            return "sure"
        filled = {place: c for place, c in enumerate(row) if c.casefold() not in BLANK_WORDS}
        over_values = [place for place in filled if self.of_values[place]]
        if len(row) < 2 or not over_values:
            return "data"
        if any(is_value(c) or c[0] == "#" or self.count(c) > row.count(c) for c in filled.values()):
            return "data"
        units = [place for place in over_values if words.UNIT.fullmatch(row[place])]
        has_no_label = len(over_values) == len(filled) and not self.of_values.all()
        if len(units) > 1 or (self.is_nameless(index) and (units or has_no_label)):
            return "sure"
        # One letter among numbers is as likely a label, such as the floor `G`.
        if not units or re.fullmatch("[A-Za-z]", row[units[0]]):
            return "data"
        if self._roles[units[0]] == "reward":
            return "sure"
        return "unsure" if self._used[units[0]] or has_no_label else "suspect"

    def as_footer(self, index: int, *, is_misfit: bool) -> Verdict:
        row = self.row(index)
        filled = list(filter(None, row))
        if len(filled) == 1 < len(self._names) and words.RULER.fullmatch(filled[0]):
            return "sure" if len(filled[0]) > 2 else "data"
        if not (0 < len(filled) <= 2 and self.is_hollow(index) and words.FOOTER.match(filled[0])):
            return "data"
        # Where full rows read so too, as hashtags or messages do, this is one more of them.
        cells = self._trimmed[row.index(filled[0])].filter(pa.array(self._full)).unique()
        if self.count(filled[0]) > 1 or any(map(words.FOOTER.match, cells.to_pylist())):
            return "data"
        lacks = self.lacks(index)
        is_word = len(filled[0].split()) == 1 and not filled[0].endswith(":")
        if is_misfit or (lacks and (not is_word or any(map(DATE.match, filled)))):
            return "sure"
        if is_word:  # Such as `Downloaded`, which may be an event.
            return "unsure" if lacks and len(filled) == 1 else "data"
        return "unsure" if re.search("[0-9:©]", filled[0]) else "suspect"

    def possible_totals(self, real: set[str]) -> Flags:
        """Rows with a word for a total, or with no text at all in a table that has text."""
        labelled = np.zeros(len(self.keep), np.bool_)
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
        self._odd = labelled | (bare & is_rare)
        return np.array(self._odd)

    def stands_out(self, index: int) -> bool:
        """Whether a row of numbers alone lacks its first cell, or has one that towers."""
        if index < 2 or self.has_text(index, but=""):
            return False
        return 0 in self.gaps(index) or self.towers(index)

    def towers(self, index: int, columns: Flags | bool = True) -> bool:
        """Whether some number is well above the rest of its column."""
        others = self.keep & (np.arange(len(self.keep)) != index) & ~self._odd
        greatest = np.nan_to_num(abs(self.numbers[others])).max(0, initial=0)
        return bool(((abs(self.numbers[index]) > 1.2 * greatest) & columns).any())

    def is_state(self, label: str) -> bool:
        """Whether a label fills two columns, as a state does that is also a next state."""
        places = [np.asarray(pc.equal(column, label)) for column in self._trimmed]
        rows = [int(found.argmax()) for found in places if found.any()]
        return len(rows) > 1 and any(self.has_text(row, but=label) for row in rows)

    def has_text(self, index: int, *, but: str) -> bool:
        return any(cell and cell != but and not is_value(cell) for cell in self.row(index))

    def has_usual_text(self, index: int) -> bool:
        """Whether some text in a row is in ordinary rows too, as `All` or `4 rows` is not."""
        cells = (c for c in self.row(index) if any(map(str.isalpha, c)) and not is_value(c))
        return any(not self._odd[self.rows_with(cell)].all() for cell in cells)

    def has_figure(self, index: int, label: str) -> bool:
        """Whether a row has a number to sum anything up by. A closing row only repeats its id."""
        if re.search("[0-9]", label) or any(
            column[index].as_py() == UNCALCULATED for column in self.block.columns
        ):
            return True
        row = self.numbers[index]
        is_new = (
            (row != self.numbers[index - 1]) | (np.array(self._roles) == "reward") | (not index)
        )
        return bool((~np.isnan(row) & is_new).any())

    def is_extreme(self, index: int) -> bool:
        """Whether each number in a row is the greatest or least of several others in its column."""
        row = self.numbers[index]
        others = self.numbers[self.keep & ~self._odd][:, ~np.isnan(row)]
        if len(others) < 3 or not others.size:
            return False
        ends = np.fmax.reduce(others), np.fmin.reduce(others)
        return any((row[~np.isnan(row)] == end).all() for end in ends)

    def rows_with(self, cell: str) -> list[int]:
        found = np.any([np.asarray(pc.equal(column, cell)) for column in self._trimmed], axis=0)
        return list(map(int, np.flatnonzero(found)))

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

    def lacks(self, index: int) -> bool:
        """Whether a row lacks a wanted cell other than a next state, which a last step may."""
        return any(self._used[at] and self._roles[at] != "next_obs" for at in self.gaps(index))

    def is_nameless(self, index: int) -> bool:
        """Whether a row lacks its state or its id, and so could not be read as data."""
        return any(
            self._roles[at] in ("obs", "episode") or not (self._roles[at] or self.of_values[at])
            for at in self.gaps(index)
            if self._used[at]
        )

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
    def _roles(self) -> list[str]:
        return [(role_of(name) or ("",))[0] for name in self._names]

    @cached_property
    def _full(self) -> Flags:
        filled = np.array([np.asarray(pc.binary_length(column)) > 0 for column in self._trimmed])
        return np.asarray(filled[self.usual].all(axis=0))

    @cached_property
    def _running(self) -> Floats:
        rows = np.nan_to_num(np.pad(self.numbers, ((1, 0), (0, 0))))
        return np.stack([rows, rows != 0], axis=1).cumsum(axis=0)

    @cached_property
    def _trimmed(self) -> list[Any]:
        return [pc.utf8_trim_whitespace(column) for column in self.block.columns]
