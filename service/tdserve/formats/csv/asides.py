"""Rows of a file that are not data: units under the header, totals, and a footer.

A word alone never condemns a row, since a state may be called `total`. The row must also add up,
or be among the summaries at an end of the file. Any other row stays: if it lacks a cell that is
needed, it is refused later, which loses nothing.
"""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tdserve.formats.csv import words
from tdserve.formats.csv.grid import Grid, Verdict
from tdserve.formats.csv.rows import Block
from tdserve.formats.csv.totals import Match, addends, tally
from tdserve.formats.names import Wanted

_TOTAL = re.compile(words.TOTAL)
# How many of a label's rows show whether it is a state's.
_TRIALS = 32
# A sum of so many terms, or with so many digits, is not met by chance.
_MANY = 5
_UNITS = "units or a rule under the header"
_SAID = {
    "sure": "Skipped {rows}, as {kind}.",
    "unsure": "Skipped {rows}, as {kind}. If that is data, give it another label.",
    "suspect": "Read {rows} as data, but that looks like {kind}. If it is, delete that row.",
}


class Sifted(NamedTuple):
    block: Block
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


class _Above:
    """Tallies of the rows in earlier blocks. Few files need them, so they are read on demand."""

    def __init__(self, again: Callable[[], Iterable[Block]]) -> None:
        # The outer loop puts off the call until the first block is asked for.
        self._blocks = (block for read in [again] for block in read() if len(block.lines))
        self._next: Block | None = None
        self._whole: Any = 0
        self._group: Any = 0
        self.skipped: list[int] = []
        self.boundary = 0
        """The line after which the current group of rows starts."""

    def tallies(self, line: int) -> tuple[Any, Any]:
        """Of all the data, and of the current group, in the blocks that start before a line."""
        while (block := self._next or next(self._blocks, None)) and block.lines[0] < line:
            self._next, numbers, lines = None, addends(block.columns), np.asarray(block.lines)
            self._whole += tally(numbers[~np.isin(lines, self.skipped)])
            earlier = self._group if self.boundary < lines[0] else 0
            self._group = earlier + tally(numbers[lines > self.boundary])
        self._next = block
        return self._whole, self._group


class Sieve:
    def __init__(
        self,
        names: Sequence[str],
        wanted: Wanted,
        again: Callable[[], Iterable[Block]],
        misfits: Container[int] = (),
    ) -> None:
        """`again` gives the blocks once more, and `misfits` has the lines of the wrong width.

        `wanted` must be the same for each pass over a file, or they could give different rows:
        a file's `paces` are.
        """
        self._names, self._again, self._misfits = names, again, misfits
        used = [bool(name) and wanted(name) for name in names]
        self._used = used if any(used) else list(map(bool, names))
        self._above = _Above(again)
        self._real: set[str] = set()
        """Labels such as `total` that have proved to be data."""
        self._tried: set[str] = set()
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
        grid = Grid(block, self._names, self._used)
        found: dict[tuple[str, Verdict], list[int]] = {}

        def skips(kind: str, index: int, verdict: Verdict) -> bool:
            if verdict != "data":
                found.setdefault((kind, verdict), []).append(index)
            grid.keep[index] = verdict in ("data", "suspect")
            return not grid.keep[index]

        start, end = 0, len(block.lines)
        while is_first and start < min(end - 1, 2) and skips(_UNITS, start, grid.as_units(start)):
            start += 1
        while is_last and end > start + 1:
            is_misfit = block.lines[end - 1] in self._misfits
            if not skips("a footer", end - 1, grid.as_footer(end - 1, is_misfit=is_misfit)):
                break
            end -= 1
        for index, verdict in self._totals(grid, start, end, is_first, is_last):
            skips("totals", index, verdict)
        notes: list[str] = []
        doubts: list[str] = []
        for (kind, verdict), rows in found.items():
            said = _SAID[verdict].format(rows=grid.describe(sorted(rows)), kind=kind)
            (notes if verdict == "sure" else doubts).append(said)
        if not grid.keep.all():
            lines, keep = np.asarray(block.lines), pa.array(grid.keep)
            self._above.skipped += lines[~grid.keep].tolist()
            columns = [column.filter(keep) for column in block.columns]
            block = Block(columns, lines[grid.keep].tolist())
        return Sifted(block, tuple(notes), tuple(doubts))

    def _totals(
        self, grid: Grid, start: int, end: int, is_first: bool, is_last: bool
    ) -> Iterator[tuple[int, Verdict]]:
        rows = grid.possible_totals(self._real)
        rows[end - 1] |= is_last and grid.stands_out(end - 1)
        rows &= grid.keep
        tail = start + int(np.flatnonzero(~rows[start:end]).max(initial=-1)) + 1 if is_last else end
        since, first = start, grid.block.lines[0]
        for index in np.flatnonzero(rows).tolist():
            labels = list(filter(_TOTAL.match, grid.row(index)))
            label = next((cell for cell in labels if not self._is_state(grid, cell, rows)), None)
            if labels and not label:
                continue
            is_top, is_end = is_first and index == start, index >= tail
            # Reading again is slow, and a row that merely has no text seldom calls for it.
            looks_back = not is_first and (is_end or label or grid.is_nameless(index))
            whole, group = self._above.tallies(first) if looks_back else (0, 0)
            sums = [grid.between(since, index) + (0 if since else group)]
            if is_end:
                sums += [whole + tally(grid.numbers[:at][grid.keep[:at]]) for at in (index, tail)]
            if is_top and label and (not label.islower() or grid.is_nameless(index)):
                everything, _ = _Above(self._again).tallies(2**63)
                sums = [everything - grid.between(0, index + 1)]
            fit = max((grid.match(index, s) for s in sums), key=lambda fit: (fit.sums, fit.terms))
            if not label:
                verdict = self._unlabelled(grid, index, fit, is_end=is_end)
            else:
                is_lone = (is_top or is_end) and len(grid.rows_with(label)) == 1
                verdict = self._summing(grid, index, label, fit, is_lone=is_lone)
                if verdict == "data" and grid.has_figure(index, label):
                    block = range(tail, end) if is_end else range(0)
                    verdict = self._summary(grid, index, label, block, is_lone=is_lone)
            if verdict != "data" or (label and not words.STATISTIC.fullmatch(label)):
                since, self._above.boundary = index + 1, grid.block.lines[index]
            self._has_subtotals |= verdict == "sure" and not is_top
            yield index, verdict

    def _is_state(self, grid: Grid, label: str, candidates: Any) -> bool:
        """Whether a label is also a next state, or most of its rows do not add up."""
        if label not in self._tried:
            self._tried.add(label)
            fits = []
            for index in grid.rows_with(label)[:_TRIALS]:
                since = int(np.flatnonzero(candidates[:index]).max(initial=-1)) + 1
                if since < index and not grid.is_nameless(index):
                    fits.append(any(grid.match(index, grid.between(since, index)).terms))
            is_seldom = len(fits) > 1 and 2 * sum(fits) <= len(fits)
            if grid.is_state(label) or (is_seldom and not words.SURELY_TOTAL.match(label)):
                self._real.add(label)
        return label in self._real

    def _unlabelled(self, grid: Grid, index: int, fit: Match, *, is_end: bool) -> Verdict:
        most, second, *_ = *fit.terms, 0, 0
        if fit.sums < fit.numbers or not most:
            return "data"
        if grid.is_nameless(index):
            return "sure" if self._has_subtotals or most >= 3 - is_end else "data"
        is_long = most >= _MANY and grid.towers(index, fit.columns)
        if second >= 3 and (fit.digits >= _MANY or (is_long and second >= 2 * _MANY)):
            return "sure"
        if is_long and grid.lacks(index):
            return "sure" if fit.digits >= 3 else "unsure"
        return "suspect" if is_long or fit.digits >= _MANY else "data"

    def _summing(self, grid: Grid, index: int, label: str, fit: Match, *, is_lone: bool) -> Verdict:
        """By whether a labelled row adds up. It `is_lone` if at an end, with a label of its own."""
        gaps, most = grid.gaps(index), max(fit.terms, default=0)
        fits = fit.sums + fit.repeats == fit.numbers or (gaps and 2 * fit.sums >= fit.numbers)
        if words.STATISTIC.fullmatch(label) or not most:
            return "data"
        # Small gains and losses cancel, and often leave a sum like any one of them.
        is_marked = fit.digits >= 3 or grid.towers(index, fit.columns)
        if is_lone and most >= _MANY and is_marked:
            return "sure"
        if not fits:
            return "data"
        if words.SURELY_TOTAL.match(label) or grid.is_nameless(index):
            return "sure"
        # A spreadsheet's labels have capitals, and a log's states seldom do.
        is_capital = not label.islower()
        if gaps and is_capital and (most >= 3 or self._has_subtotals):
            return "sure" if (is_lone and is_marked) or grid.lacks(index) else "unsure"
        weight = most + is_capital - 2 * (most < _MANY and grid.has_usual_text(index))
        if weight < 3 or not (is_marked or is_capital):
            return "data"
        if is_lone and not fit.repeats:
            return "sure" if weight > 3 and is_marked else "unsure"
        return "suspect"

    def _summary(
        self, grid: Grid, index: int, label: str, tail: range, *, is_lone: bool
    ) -> Verdict:
        """By where a labelled row stands, given that it does not add up."""
        is_capital, is_sum = not label.islower(), not words.STATISTIC.fullmatch(label)
        is_under_total = self._has_subtotals and not grid.keep[index - 1]
        if is_under_total and (grid.is_nameless(index) or (is_lone and is_capital)):
            return "sure"
        if grid.is_nameless(index) and (is_lone or (is_sum and is_capital)):
            return "sure" if is_lone and is_sum and is_capital else "unsure"
        if not is_lone:
            is_total = is_capital and words.SURELY_TOTAL.match(label) and grid.gaps(index)
            return "suspect" if is_total else "data"
        is_hollow = grid.is_hollow(index)
        statistics = {c for at in tail for c in grid.row(at) if words.STATISTIC.fullmatch(c)}
        if is_hollow and (is_under_total or len(statistics) > 1):
            return "suspect" if grid.has_usual_text(index) else "unsure"
        if not is_capital or len(grid.keep) < 3:
            return "data"
        if is_hollow and grid.lacks(index):
            is_plain = grid.towers(index) or np.isnan(grid.numbers[index]).all()
            return "sure" if is_sum and is_plain else "unsure"
        if grid.has_usual_text(index):
            return "data"
        if is_sum:
            return "suspect" if is_hollow or grid.towers(index) else "data"
        return "suspect" if words.AVERAGE.fullmatch(label) or grid.is_extreme(index) else "data"
