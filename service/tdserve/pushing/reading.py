"""One table of a file, as checked rows. The rules about values are the server's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from tdserve.arrays import AS_LOGGED, Columns, Events, Flags, Floats, Shape
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import ArrowValues
from tdserve.formats.batches import optional_ids, required_ids
from tdserve.formats.checks import Reader, transition_reader
from tdserve.formats.names import Layout, listed, missing_column, shortened
from tdserve.formats.table import Table, first_row, not_a
from tdserve.pushing import cells, derived
from tdserve.pushing.endings import BARE, FIRST, FLAGLESS, LAST, TERMINATED, TRUNCATED, Marks, has
from tdserve.pushing.gaps import Skipped, find_gaps
from tdserve.pushing.matching import option
from tdserve.pushing.plan import FLAGS
from tdserve.pushing.policy_rows import PolicyRows
from tdserve.pushing.shelf import KEYS, Part
from tdserve.pushing.source import Source
from tdserve.pushing.times import Times

_ENDS = "(no next observation)"
_DISPENSABLE = (*FLAGS, "discount", "episode", "next_obs", "action_probs")


class Reading(NamedTuple):
    part: Part
    marks: Marks
    table: Table
    """Without the rows that were skipped."""
    length: int
    """With them."""
    action_probs: Floats | None
    """Of transitions, which have no place for them."""


class TableReader:
    def __init__(
        self,
        source: Source,
        shape: Shape,
        times: Times | None,
        rules: EpisodeRules,
        *,
        traced: bool,
    ) -> None:
        self._source, self._plan, self._shape = source, source.plan, shape
        self._times, self._rules, self._traced = times, rules, traced
        self._rows = 0
        looks_ahead = rules.discount or rules.period or self._plan.layout.columns["discount"]
        self.is_bandit = rules.policy != AS_LOGGED and not looks_ahead
        """Whether what follows a row is of no account. With no policy, rows are paired even so."""
        self.skipped = Skipped()
        self.with_na: dict[str, str] = {}
        """For each column of ids or labels that has a word such as NA, its role."""

    def __call__(self, table: Table) -> Reading:
        layout = self._plan.layout_of(table)
        if not layout.obs:
            raise missing_column("obs", table.names)
        length = len(table.column(layout.obs[0]))
        skips = self._source.options.skip_incomplete
        gaps = find_gaps(table, self._plan, layout, self._shape) if skips else {}
        if skips and self._plan.policy != AS_LOGGED:
            gaps |= self._policy_gaps(table, layout, gaps, length)
        with self._without(gaps, table, layout) as kept:
            part, marks, reader, read_as = self._read(kept, layout)
            batch, probs = self._with_policy(part.batch, marks, reader, read_as)
        if gaps:
            self.skipped.add(table, self._plan, layout, gaps, self._rows)
        self._rows += len(marks)
        return Reading(part._replace(batch=batch), marks, kept, length, probs)

    @contextmanager
    def _without(self, gaps: dict[str, Flags], table: Table, layout: Layout) -> Iterator[Table]:
        """The other rows. A problem with them gets its row among all, and a remedy."""
        keep = ~np.any(list(gaps.values()), axis=0) if gaps else None
        kept = table if keep is None else derived.with_rows(table, keep)
        with cells.in_column(None, keep):
            try:
                yield kept
            except InvalidData as problem:
                problem.detail += self._remedy(problem, kept, layout)
                raise

    def _with_policy(
        self, batch: Columns | Events, marks: Marks, reader: Reader, layout: Layout
    ) -> tuple[Columns | Events, Floats | None]:
        if self._plan.policy == AS_LOGGED:
            return batch, None
        rows, terminal = PolicyRows(reader, layout, self._plan.policy), self._terminal(batch)
        if isinstance(batch, Columns):
            return rows.transitions(batch, terminal)
        return rows.events(batch, terminal, closing=_is_cut_off(marks) | has(marks, BARE)), None

    def _policy_gaps(
        self, table: Table, layout: Layout, others: dict[str, Flags], length: int
    ) -> dict[str, Flags]:
        """Only the rest of a row shows whether it needs these cells, so that is read first."""
        with self._without(others, table, layout) as kept:
            (batch, _), marks, reader, layout = self._read(kept, layout)
            rows = PolicyRows(reader, layout, self._plan.policy)
        goes_on = ~_is_cut_off(marks)
        if (terminal := self._terminal(batch)) is not None:
            goes_on &= ~terminal
        if isinstance(batch, Events):
            found = rows.gaps(goes_on)
        else:
            goes_on &= ~(batch.terminated | self.is_bandit)
            found = rows.gaps(np.ones_like(goes_on)) | rows.gaps_ahead(goes_on)
        places = np.flatnonzero(~np.any([np.zeros(length), *others.values()], axis=0))
        return {name: np.isin(np.arange(length), places[gaps]) for name, gaps in found.items()}

    def _terminal(self, batch: Columns | Events) -> Flags | None:
        return self._rules.terminal(batch.obs if isinstance(batch, Events) else batch.next_obs)

    def _read(self, table: Table, layout: Layout) -> tuple[Part, Marks, Reader, Layout]:
        """All but the policy, and what that is to be read with."""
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
        if (terminal := self._terminal(batch)) is not None:
            marks[terminal] |= LAST
        self._look_for_na(table, given)
        return Part(batch, keys), marks, reader, layout

    def _with_derived(self, table: Table, layout: Layout, rows: int) -> tuple[Table, Layout]:
        """The columns that the options call for, in a form that the server's rules can read."""
        plan, columns = self._plan, dict(layout.columns)
        made: dict[str, Any] = {n: cells.flagged(table, [n], rows) for n in plan.sparse_flags}
        if plan.constant is not None:
            made[layout.reward[0]] = np.full(rows, plan.constant)
        for name in layout.episode if plan.pairs_rows else ():
            column = table.column(name)
            if isinstance(column, ArrowValues) and pa.types.is_temporal(column.raw().type):
                made[name] = column.raw().cast(pa.string())
        ends = layout.terminated
        if plan.gaps_terminate:
            gaps = [cells.absent(table.column(name), ()) for name in layout.next_obs]
            made[_ENDS], ends = np.all(gaps, axis=0), (_ENDS,)
            columns["terminated"] = ends
        table = derived.with_columns(table, made, self._source.limits)
        for role in ("obs", "next_obs") if self._shape.kind == "label" else ():
            if len(names := columns[role]) > 1:
                ended = cells.flagged(table, ends if role == "next_obs" else (), rows)
                columns[role] = ("|".join(names),)
                made["|".join(names)] = derived.joined_labels(table, names, ended)
        table = derived.with_columns(table, made, self._source.limits)
        return table, layout if columns == layout.columns else Layout(columns, layout.ignored)

    def _with_bare_rows(self, table: Table, layout: Layout, marks: Marks) -> Table:
        """Mark the rows that have no reward, and fill in their gaps. `endings` judges them."""
        name = layout.reward[0]
        bare = cells.absent(table.column(name))
        if len(bare) != len(marks) or not bare.any():
            return table
        made = {name: cells.filled(table, name, bare, lambda column: column.numbers(), 0.0)}
        marks[bare] |= BARE
        for name in self._plan.columns(layout, *FLAGS):
            gaps = bare & cells.absent(table.column(name))
            made[name] = cells.filled(table, name, gaps, lambda column: column.flags(), False)
            marks[gaps] |= FLAGLESS
        return derived.with_columns(table, made, self._source.limits)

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
            return replace(
                batch, discount=mask * np.where(np.isnan(own), self._rules.discount, own)
            )
        return batch

    def _look_for_na(self, table: Table, layout: Layout) -> None:
        is_guessed = self._source.options.features is None
        labels = layout.obs if is_guessed and self._shape.kind in ("label", "record") else ()
        ids = layout.episode if self._plan.pairs_rows or self._traced else ()
        for role, names, words in (("episode", ids, cells.NA_OR_NONE), ("obs", labels, cells.NA)):
            for name in names:
                if name not in self.with_na and cells.spelt_as(table.column(name), words).any():
                    self.with_na[name] = role

    def _remedy(self, problem: InvalidData, table: Table, layout: Layout) -> str:
        """What only the command line can do about a cell that was refused."""
        plan, roles = self._plan, (layout.columns | self._plan.chosen).items()
        found = [
            (role, n) for role, names in roles for n in names if shortened(n) == problem.column
        ]
        if not found:
            return ""
        (role, name), remedy = found[0], ""
        gaps = cells.attempt(lambda: cells.absent(table.column(name)))
        is_gap = gaps is not None and problem.row is not None and gaps[problem.row :][:1].any()
        if is_gap and role == "next_obs" and not layout.terminated:
            return " If such a row ends its episode, give --episode-end terminated."
        if is_gap and role in FLAGS:
            remedy = " If a blank means false, fill it in with --sql and coalesce."
        elif is_gap and not self._source.options.skip_incomplete:
            remedy = " --skip-incomplete leaves such rows out."
        if role in _DISPENSABLE and role not in plan.named:
            remedy += f" If {listed([name])} means something else, give {option(role)} ''."
        return remedy


def _is_cut_off(marks: Marks) -> Flags:
    return has(marks, TRUNCATED) & ~has(marks, TERMINATED)
