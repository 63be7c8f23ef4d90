"""The rows that `--skip-incomplete` leaves out."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Ints, Shape
from tdserve.formats.names import Layout
from tdserve.formats.table import Column, Table
from tdserve.pushing import cells
from tdserve.pushing.plan import FLAGS, Plan
from tdserve.pushing.policy_columns import NEXT_CHOICE


class Skipped:
    def __init__(self) -> None:
        self.rows = 0
        self.by_column: Counter[str] = Counter()
        self.bounds = 0
        """Those that started or ended an episode, or look as if they did."""
        self.going_on = 0
        """Those that would have been kept if they had terminated."""
        self._places: list[Ints] = []
        """Their numbers in the file, in order."""

    def add(
        self, table: Table, plan: Plan, layout: Layout, gaps: dict[str, Flags], kept: int
    ) -> None:
        """So many rows were `kept` before this table."""
        left_out = np.any(list(gaps.values()), axis=0)
        self._places.append(kept + self.rows + np.flatnonzero(left_out))
        bounds = cells.flagged(table, plan.columns(layout, *FLAGS), len(left_out))
        if not plan.pairs_rows:
            last = [
                gaps[name] for name in layout.next_obs if name in gaps and not layout.terminated
            ]
            bounds = np.any(last, axis=0)
        ahead = {n for role in ("next_obs", *NEXT_CHOICE) for n in layout.columns.get(role, ())}
        anyway = np.any([rows for name, rows in gaps.items() if name not in ahead], axis=0)
        self.going_on += int((left_out & ~anyway).sum())
        self.rows += int(left_out.sum())
        self.by_column.update({name: int(rows.sum()) for name, rows in gaps.items()})
        self.bounds += int((bounds & left_out).sum())

    def in_file(self, row: int) -> int:
        """From a row's number among those that were kept."""
        places = np.concatenate([np.empty(0, np.int64), *self._places])
        return row + int(np.searchsorted(places - np.arange(len(places)), row, side="right"))


def find_gaps(table: Table, plan: Plan, layout: Layout, shape: Shape) -> dict[str, Flags]:
    """For each column that leaves rows incomplete, which they are."""
    gaps = {n: _in_observation(table.column(n), shape) for n in (*layout.obs, *layout.next_obs)}
    rows = len(gaps[layout.obs[0]])
    for name in layout.next_obs:
        gaps[name] &= ~(cells.flagged(table, layout.terminated, rows) | plan.gaps_terminate)
    reward = layout.reward if plan.constant is None else ()
    for name in (*reward, *plan.columns(layout, "episode", "time")):
        gaps[name] = cells.absent(table.column(name))
    for name in plan.columns(layout, *FLAGS):
        # A JSON row may leave a flag out.
        if name not in plan.sparse_flags and cells.attempt(table.column(name).flags) is None:
            gaps[name] = cells.absent(table.column(name))
    for name in plan.columns(layout, "discount", "mask"):
        gaps[name] = cells.absent(table.column(name)) & ~table.column(name).missing()
    return {name: found for name, found in gaps.items() if len(found) == rows and found.any()}


def _in_observation(column: Column, shape: Shape) -> Flags:
    is_label = shape.kind == "label" or (shape.kind == "record" and not cells.holds_numbers(column))
    gaps, raw = cells.absent(column, cells.NA if is_label else cells.NA_OR_NONE), column.raw()
    if shape.kind == "vector" and pa.types.is_nested(raw.type) and not pa.types.is_struct(raw.type):
        lengths = pc.list_value_length(raw).fill_null(0).to_numpy()
        faulty = np.asarray(pc.is_null(raw.flatten(), nan_is_null=True))
        gaps[np.repeat(np.arange(len(gaps)), lengths)[faulty]] = True
    return gaps
