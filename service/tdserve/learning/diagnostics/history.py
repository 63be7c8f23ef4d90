"""The learning curve: eight points each time the count doubles, so a few hundred in any life."""

import math
from collections.abc import Callable

import numpy as np
from pydantic import BaseModel, Field

from tdserve.arrays import Floats
from tdserve.learning.parts import Part, Progress, spacing, until_multiple
from tdserve.state import State, require, take

TRANSITIONS, ERROR_RMS, THETA_NORM = range(3)
MEAN_VALUE = 6
_MOST_POINTS = 8 * 53


class HistoryPoint(BaseModel):
    """The session at one moment. A field is null where it was not measured."""

    transitions: int = Field(description="How many transitions had been applied.")
    td_error_rms: float | None = Field(description="The root-mean-square of recent TD errors.")
    theta_norm: float | None = Field(description="The Euclidean norm of the estimate.")
    step_size: float | None = Field(description="As in the diagnostics.")
    fixed_point_distance: float | None = Field(
        description="As in the diagnostics. It takes a solve, so only some points have it."
    )
    sampling_error: float | None = Field(description="As in the diagnostics, at the same points.")
    mean_value: float | None = Field(
        description="The estimate's mean value over the observations so far, of which recent "
        "ones count more if there is a `half_life`. Where that is dear, only some points have it."
    )


def finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


def _as_point(row: list[float]) -> HistoryPoint:
    return HistoryPoint.model_validate(
        dict(zip(HistoryPoint.model_fields, map(finite, row), strict=True))
    )


class History(Part):
    def __init__(self, progress: Progress, measure: Callable[[bool], list[float]]) -> None:
        """`measure` is told whether a reader is asking, or else the point is to be recorded."""
        self._progress = progress
        self._measure = measure
        self.rows: Floats = np.zeros((0, len(HistoryPoint.model_fields)))
        """A row for each point, with NaN for null. Replaced, never changed in place."""

    @property
    def due_in(self) -> int:
        return until_multiple(spacing(self._progress.transitions), self._progress.transitions)

    def settle(self) -> None:
        self.rows = np.concatenate([self.rows, [self._measure(False)]])

    def points(self) -> list[HistoryPoint]:
        """The recorded points, and the present."""
        rows = self.rows.tolist()
        if self._progress.transitions % spacing(self._progress.transitions):
            rows.append(self._measure(True))
        return list(map(_as_point, rows))

    def state(self) -> State:
        return {"history": self.rows}

    def load(self, state: State) -> None:
        shape = [None, self.rows.shape[1]]
        rows = take(state, "history", np.float64, shape, allow_nan=True)
        require(not (rows[:, :MEAN_VALUE] < 0).any(), "the history has a negative size")
        counts = rows[:, TRANSITIONS]
        ordered = (np.diff(counts, prepend=0, append=self._progress.transitions + 1) >= 1).all()
        whole = (counts == counts.round()).all()
        require(ordered and whole and len(rows) <= _MOST_POINTS, "the history is out of order")
        self.rows = rows.copy()
