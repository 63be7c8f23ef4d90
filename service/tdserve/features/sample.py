"""A few raw observations from all along a stream, to see how well they fill their bounds."""

from dataclasses import dataclass, replace

import numpy as np

from tdserve.arrays import Floats
from tdserve.state import State, require, take, take_count

_KEPT = 256
_GROWTH = 48
"""A gap is up to one part in so many of the stream, so the sample spans over nine tenths of it."""


@dataclass(frozen=True, eq=False)
class Sample:
    """It never changes, so a reader may keep it. Which rows it has depends on their count alone."""

    low: Floats
    high: Floats
    cells: int
    """About how many parts of each range the features tell apart."""
    rows: Floats
    """Oldest first."""
    drawn_from: int = 0
    upcoming: int = 0
    """The next row of the stream to be drawn."""

    def after(self, obs: Floats, half_life: float | None) -> "Sample":
        longest = max(int(half_life / 16), 256) if half_life else 2**62
        drawn, row, end = [], self.upcoming, self.drawn_from + len(obs)
        while row < end:
            drawn.append(row - self.drawn_from)
            # Even gaps could fall on the same step of every episode.
            row += 1 + (row * row * 0x9E3779B97F4A7C15 >> 32) % min(row // _GROWTH + 1, longest)
        rows = np.concatenate([self.rows, obs[drawn[-_KEPT:]]])[-_KEPT:] if drawn else self.rows
        return Sample(self.low, self.high, self.cells, rows, end, row)

    def state(self) -> State:
        counts = {"drawn_from": np.array(self.drawn_from), "upcoming": np.array(self.upcoming)}
        return {"rows": self.rows} | counts

    def loaded(self, state: State) -> "Sample":
        rows = take(state, "rows", np.float64, [None, len(self.low)]).copy()
        drawn_from, upcoming = take_count(state, "drawn_from"), take_count(state, "upcoming", 2**54)
        require(len(rows) <= _KEPT and drawn_from <= upcoming, "the sample does not fit its stream")
        return replace(self, rows=rows, drawn_from=drawn_from, upcoming=upcoming)
