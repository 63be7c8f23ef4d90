"""Rows of a file that are not data: units under the header, totals, and a footer.

A word alone never condemns a row, since a state may be called `total`. The row must also add up,
or lack cells that the others have. Which columns are wanted has no say, so that every pass over a
file gives the same rows.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from tdserve.formats.csv import words
from tdserve.formats.csv.grid import Grid
from tdserve.formats.csv.rows import Block
from tdserve.formats.csv.totals import Match, addends, tally

_TOTAL = re.compile(words.TOTAL)
# A label that this many rows have borne, with none taken for a total, is a state's.
_MOST_TRIALS = 32

# `unsure` rows are skipped and `suspect` ones kept, each with a doubt.
Verdict = Literal["data", "total", "unsure", "suspect"]


class Sifted(NamedTuple):
    block: Block
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


class Sieve:
    def __init__(self, names: Sequence[str], again: Callable[[], Iterable[Block]]) -> None:
        """`again` gives the blocks once more. Few files need their sums, so none are kept."""
        self._names, self._again = names, again
        self._real: set[str] = set()
        """Labels such as `total` that have proved to be data."""
        self._trials: Counter[str] = Counter()
        self._skipped: list[int] = []
        self._has_subtotals = False

    def sift(self, blocks: Iterable[Block]) -> Iterator[Sifted]:
        """The same blocks, without such rows."""
        held: list[Block] = []  # The last that has rows, and any empty ones after it.
        is_first = True
        for block in blocks:
            if len(block.lines) and held:
                yield self._sifted(held[0], is_first=is_first, is_last=False)
                yield from map(Sifted, held[1:])
                held, is_first = [], False
            if held or len(block.lines):
                held.append(block)
            else:
                yield Sifted(block)
        if held:
            yield self._sifted(held[0], is_first=is_first, is_last=True)
            yield from map(Sifted, held[1:])

    def _sifted(self, block: Block, *, is_first: bool, is_last: bool) -> Sifted:
        grid = Grid(block, self._names)
        found: dict[str, list[int]] = {"heading": [], "footer": []}
        start, end = 0, len(block.lines)
        while is_first and start < min(end - 1, 2) and grid.is_heading(start):
            found["heading"].append(start)
            start += 1
        while is_last and end > start + 1 and grid.is_footer(end - 1):
            end -= 1
            found["footer"].insert(0, end)
        grid.keep[:start] = grid.keep[end:] = False
        for index, verdict in self._totals(grid, start, end, is_first, is_last):
            found.setdefault(verdict, []).append(index)
        said = {kind: grid.describe(rows) for kind, rows in found.items() if rows}
        notes = tuple(text.format(said[kind]) for kind, text in _NOTES.items() if kind in said)
        doubts = tuple(text.format(said[kind]) for kind, text in _DOUBTS.items() if kind in said)
        if grid.keep.all():
            return Sifted(block, notes, doubts)
        lines, keep = np.asarray(block.lines), pa.array(grid.keep)
        self._skipped += lines[~grid.keep].tolist()
        columns = [column.filter(keep) for column in block.columns]
        return Sifted(Block(columns, lines[grid.keep].tolist()), notes, doubts)

    def _totals(
        self, grid: Grid, start: int, end: int, is_first: bool, is_last: bool
    ) -> Iterator[tuple[int, Verdict]]:
        rows = grid.possible_totals(self._real)
        rows[end - 1] |= is_last and grid.stands_out(end - 1)
        since = start
        for index in np.flatnonzero(rows & grid.keep).tolist():
            label = next(filter(_TOTAL.match, grid.row(index)), None)
            if label in self._real:
                continue
            if label and not self._trials[label] and grid.is_state(label):
                self._real.add(label)
                continue
            is_end = is_last and bool(rows[index:end].all())
            fit = grid.match(index, grid.between(since, index))
            if is_end and fit.sums < fit.numbers:
                whole = tally(grid.numbers[:index][grid.keep[:index]])
                whole += 0 if is_first else self._before(grid.block.lines[0])
                fit = max(fit, grid.match(index, whole), key=lambda fit: fit.sums)
            if label:
                verdict = self._labelled(grid, index, label, fit, is_end=is_end)
            else:
                verdict = self._unlabelled(grid, index, fit, is_end=is_end)
            if label or verdict != "data":
                since = index + 1
            if verdict != "data":
                grid.keep[index] = verdict == "suspect"
                self._has_subtotals |= verdict == "total"
                yield index, verdict

    def _unlabelled(self, grid: Grid, index: int, fit: Match, *, is_end: bool) -> Verdict:
        most, second, *_ = *fit.terms, 0, 0
        if fit.sums < fit.numbers or most < (1 if self._has_subtotals else 2):
            return "data"
        if second >= 3 or (grid.gaps(index) and (is_end or most >= 3 or self._has_subtotals)):
            return "total"
        return "suspect" if most >= 5 else "data"

    def _labelled(self, grid: Grid, index: int, label: str, fit: Match, *, is_end: bool) -> Verdict:
        gaps, most = grid.gaps(index), max(fit.terms, default=0)
        fits = fit.sums + fit.repeats == fit.numbers or (bool(gaps) and 2 * fit.sums >= fit.numbers)
        is_sure = bool(words.SURELY_TOTAL.match(label))
        adds_up = fits and most >= (1 if self._has_subtotals or is_sure else 2)
        if adds_up and (gaps or is_sure):
            return "total"
        if not grid.has_text(index, but=label):
            is_under_total = self._has_subtotals and not grid.keep[index - 1]
            if grid.lacks_much(index) or (is_end and is_under_total and not label.islower()):
                return "total"
            if verdict := _of_full_row(grid, index, label, fit if adds_up else None, is_end=is_end):
                return verdict
        self._trials[label] += 1
        if not (fits or gaps) or self._trials[label] >= _MOST_TRIALS:
            self._real.add(label)
        return "data"

    def _before(self, line: int) -> Any:
        """The tally of the rows above a line."""
        whole: Any = 0
        for block in self._again():
            if len(block.lines) and block.lines[0] >= line:
                break
            whole += tally(addends(block.columns)[~np.isin(block.lines, self._skipped)])
        return whole


def _of_full_row(
    grid: Grid, index: int, label: str, fit: Match | None, *, is_end: bool
) -> Verdict | None:
    """A labelled row that lacks nothing, with its `fit` if it adds up."""
    # A spreadsheet's labels have capitals, and a log's states seldom do.
    is_capital = not label.islower()
    is_lone = (is_end or not index) and len(grid.keep) > 2 and grid.count(label) == 1
    if words.SUMMARY.fullmatch(label):
        is_average = is_end and is_lone and is_capital and words.AVERAGE.fullmatch(label)
        return "suspect" if is_average else None
    if fit and (weight := fit.terms[0] + is_capital) >= 3:
        if is_lone and not fit.repeats:
            return "total" if weight > 3 else "unsure"
        return "suspect"
    return "suspect" if is_lone and is_capital and grid.towers(index) else None


_NOTES = {
    "heading": "Skipped {}, as units or a rule under the header.",
    "total": "Skipped {}, as totals.",
    "footer": "Skipped {}, as a footer.",
}
_DOUBTS = {
    "unsure": "Skipped {}, as totals. If that is data, give it another label.",
    "suspect": "Read {} as data, but that looks like totals. If it is, delete it from the file.",
}
