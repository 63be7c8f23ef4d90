"""One table of a file, as checked rows. The rules about values are the server's own."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import Columns, Events, Flags, Shape
from tdserve.cli.push import cells
from tdserve.cli.push.endings import BARE, FIRST, FLAGLESS, LAST, TERMINATED, TRUNCATED, Marks
from tdserve.cli.push.matching import option
from tdserve.cli.push.shelf import KEYS, Part
from tdserve.cli.push.source import Source
from tdserve.cli.push.times import Times
from tdserve.errors import InvalidData
from tdserve.formats.batches import optional_ids, required_ids
from tdserve.formats.checks import Reader, transition_reader
from tdserve.formats.names import Layout, listed, missing_column, shortened
from tdserve.formats.table import Table, first_row, not_a

_FLAGS = ("terminated", "truncated", "first", "last")
_DISPENSABLE = (*_FLAGS, "discount", "episode", "next_obs")


class Reading(NamedTuple):
    part: Part
    marks: Marks
    table: Table
    """Without the rows that were skipped."""
    length: int
    """With them."""


class TableReader:
    def __init__(
        self, source: Source, shape: Shape, times: Times | None, discount: float, *, traced: bool
    ) -> None:
        self._source, self._plan, self._shape = source, source.plan, shape
        self._times, self._discount, self._traced = times, discount, traced
        self._rows = 0
        self.skipped = 0
        self.skipped_for: Counter[str] = Counter()
        self.skipped_ends = 0
        self.with_na: dict[str, str] = {}
        """For each column of ids or labels that has a word such as NA, its role."""

    def __call__(self, table: Table) -> Reading:
        layout = self._plan.layout_of(table)
        if not layout.obs:
            raise missing_column("obs", table.names)
        length = len(table.column(layout.obs[0]))
        gaps = self._gaps(table, layout) if self._source.options.skip_incomplete else {}
        keep = ~np.any(list(gaps.values()), axis=0) if gaps else None
        kept = table if keep is None else cells.with_rows(table, keep)
        with cells.in_column(None, keep):
            try:
                part, marks = self._read(kept, layout)
            except InvalidData as problem:
                problem.detail += self._remedy(problem, kept, layout)
                raise
        self._rows += len(marks)
        if keep is not None:
            self.skipped += length - len(marks)
            self.skipped_for.update({name: int(rows.sum()) for name, rows in gaps.items()})
            self.skipped_ends += int((self._flagged(table, layout, _FLAGS) & ~keep).sum())
        return Reading(part, marks, kept, length)

    def _columns(self, layout: Layout, *roles: str) -> list[str]:
        by_role = layout.columns | self._plan.chosen
        return [name for role in roles for name in by_role[role]]

    def _gaps(self, table: Table, layout: Layout) -> dict[str, Flags]:
        """For each column that leaves rows incomplete, which they are."""
        reward = layout.reward if self._plan.constant is None else ()
        gaps = {}
        for name in (*layout.obs, *layout.next_obs):
            gaps[name] = cells.absent(table.column(name), cells.NA)
        for name in layout.next_obs:
            gaps[name] &= ~self._flagged(table, layout, ("terminated",))
        for name in (*reward, *self._columns(layout, "episode", "time")):
            gaps[name] = cells.absent(table.column(name))
        for name in self._columns(layout, *_FLAGS):
            # A JSON row may leave a flag out.
            if cells.attempt(table.column(name).flags) is None:
                gaps[name] = cells.absent(table.column(name))
        for name in self._columns(layout, "discount", "mask"):
            gaps[name] = cells.absent(table.column(name)) & ~table.column(name).missing()
        rows = len(gaps[layout.obs[0]])
        return {name: found for name, found in gaps.items() if len(found) == rows and found.any()}

    def _flagged(self, table: Table, layout: Layout, roles: tuple[str, ...]) -> Flags:
        """The rows on which any of these flags is set, in a table that may have gaps."""
        found = np.zeros(len(table.column(layout.obs[0])), np.bool_)
        for name in self._columns(layout, *roles):
            if len(gaps := cells.absent(table.column(name))) == len(found):
                found |= cells.filled(table, name, gaps, lambda column: column.flags(), False)
        return found

    def _read(self, table: Table, layout: Layout) -> tuple[Part, Marks]:
        given, rows = layout, len(table.column(layout.obs[0]))
        table, layout = self._with_derived(table, layout, rows)
        marks = np.zeros(rows, np.uint8)
        try:
            reader, batch = self._batch(table, layout)
        except InvalidData as problem:
            is_reward = layout.reward and problem.column == shortened(layout.reward[0])
            if not (self._plan.pairs_rows and is_reward):
                raise
            reader, batch = self._batch(self._with_bare_rows(table, layout, marks), layout)
        keys = np.zeros(rows, KEYS)
        keys["row"] = np.arange(self._rows, self._rows + rows)
        batch = self._with_mask(self._with_ids(batch, reader, layout), reader.table)
        if batch.episode is not None:
            keys["episode"] = batch.episode
        if self._times:
            keys["time"] = times = self._times.read(reader.table)
            batch = replace(batch, time=times) if isinstance(batch, Events) else batch
        flags = {TERMINATED: batch.terminated, TRUNCATED: batch.truncated}
        for bit, role in ((FIRST, "first"), (LAST, "last")):
            for name in self._plan.chosen[role]:
                with cells.in_column(name):
                    flags[bit] = reader.table.column(name).flags()
        for bit, flagged in flags.items():
            if flagged is not None:
                marks[flagged] |= bit
        self._look_for_na(table, given)
        return Part(batch, keys), marks

    def _with_derived(self, table: Table, layout: Layout, rows: int) -> tuple[Table, Layout]:
        """A constant reward, and labels made of several columns."""
        made: dict[str, Any] = {}
        columns = dict(layout.columns)
        if self._plan.constant is not None:
            made[layout.reward[0]] = np.full(rows, self._plan.constant)
        for role in ("obs", "next_obs") if self._shape.kind == "label" else ():
            if len(names := columns[role]) > 1:
                is_next = role == "next_obs"
                ended = self._flagged(table, layout, ("terminated",) if is_next else ())
                columns[role] = ("|".join(names),)
                made["|".join(names)] = cells.joined_labels(table, names, ended)
        if not made:
            return table, layout
        return cells.with_columns(table, made, self._source.limits), Layout(columns, layout.ignored)

    def _with_bare_rows(self, table: Table, layout: Layout, marks: Marks) -> Table:
        """Mark the rows that have no reward, and fill in their gaps. `endings` judges them."""
        name = layout.reward[0]
        bare = cells.absent(table.column(name))
        if len(bare) != len(marks) or not bare.any():
            return table
        made = {name: cells.filled(table, name, bare, lambda column: column.numbers(), 0.0)}
        marks[bare] |= BARE
        for name in self._columns(layout, *_FLAGS):
            gaps = bare & cells.absent(table.column(name))
            made[name] = cells.filled(table, name, gaps, lambda column: column.flags(), False)
            marks[gaps] |= FLAGLESS
        return cells.with_columns(table, made, self._source.limits)

    def _batch(self, table: Table, layout: Layout) -> tuple[Reader, Columns | Events]:
        reader = transition_reader(table, layout, self._shape, self._source.limits)
        if self._plan.pairs_rows:
            return reader, reader.events(layout, np.zeros(reader.rows, np.int64))
        return reader, reader.transitions(layout)

    def _with_ids(
        self, batch: Columns | Events, reader: Reader, layout: Layout
    ) -> Columns | Events:
        if not layout.episode:
            return batch
        if isinstance(batch, Events):
            return replace(batch, episode=required_ids(reader, layout.episode))
        strict = self._traced or self._plan.ends_terminate
        ids, notes = optional_ids(reader, layout.episode, strict=strict)
        return replace(batch, episode=ids, notes=batch.notes + notes)

    def _with_mask(self, batch: Columns | Events, table: Table) -> Columns | Events:
        for name in self._plan.chosen["mask"]:
            gaps = table.column(name).missing()
            mask = cells.filled(table, name, gaps, cells.flags_or_numbers, 1.0)
            if (row := first_row(~((mask >= 0) & (mask <= 1)))) is not None:
                with cells.in_column(name):
                    raise not_a("a mask from 0 to 1", str(mask[row]), row)
            own = np.nan if batch.discount is None else batch.discount
            return replace(batch, discount=mask * np.where(np.isnan(own), self._discount, own))
        return batch

    def _look_for_na(self, table: Table, layout: Layout) -> None:
        labels = layout.obs if self._shape.kind in ("label", "record") else ()
        ids = layout.episode if self._plan.pairs_rows or self._traced else ()
        for role, names, words in (("episode", ids, cells.NA_OR_NONE), ("obs", labels, cells.NA)):
            for name in names:
                if name not in self.with_na and cells.spelt_as(table.column(name), words).any():
                    self.with_na[name] = role

    def _remedy(self, problem: InvalidData, table: Table, layout: Layout) -> str:
        """What only the command line can do about a cell that was refused."""
        for role, names in (layout.columns | self._plan.chosen).items():
            for name in (name for name in names if shortened(name) == problem.column):
                gaps = cells.attempt(lambda: cells.absent(table.column(name)))  # noqa: B023
                if gaps is not None and problem.row is not None and gaps[problem.row :][:1].any():
                    return " --skip-incomplete leaves such rows out."
                if role in _DISPENSABLE and role not in self._plan.named:
                    return f" If {listed([name])} means something else, give {option(role)} ''."
        return ""
