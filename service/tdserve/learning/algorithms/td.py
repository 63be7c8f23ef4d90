"""TD(λ).

    θₙ₊₁ = θₙ + γₙ δₙ zₙ,    δₙ = rₙ + βₙ θₙᵀφ′ₙ − θₙᵀφₙ

`td` in `tests/learning/paper.py` is the same in plain NumPy.
"""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints
from tdserve.kernels.cells import Cells
from tdserve.kernels.compiled import LARGEST, kernel, schedule_step, scheduled
from tdserve.learning.algorithms import gains
from tdserve.learning.algorithms.estimator import Context, Estimator
from tdserve.learning.algorithms.tuning import STEP, TOTALS, Moment, Rule, retune
from tdserve.learning.algorithms.weights import (
    BORN,
    FIELDS,
    LAG,
    THETA,
    evaluate,
    move,
    traced_step,
    weight_so_far,
)
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.transitions import Transitions, ratio_of, weight_of
from tdserve.state import State


@kernel
def learn(
    batch: Transitions,
    before: tuple[int, float, float],
    rule: Rule,
    cells: Floats,
    totals: Floats,
    errors: Floats,
) -> None:
    """`before` is the count of earlier transitions, their total weight, and the last one's."""
    first, total, latest = before
    for i in range(len(errors)):
        now = Moment(first + i, total / latest, weight_so_far(total, latest, rule.recent))
        latest = weight_of(batch, i)
        total += latest
        row = evaluate(batch, i, cells)
        if retune(batch, i, now, row, rule, cells, totals):
            row = evaluate(batch, i, cells)

        errors[i] = batch.reward[i] + batch.discount[i] * row.next_value - row.value
        # A tuned step never goes past its own target.
        effective = ratio_of(batch, i) * row.effective_step
        if rule.tuned and rule.trace_decay:
            effective = np.sqrt(row.effective_step * traced_step(batch, i, cells))
        step = 1 / max(effective, 1.0) if rule.tuned else scheduled(rule.schedule, now.mass)
        square = move(batch, i, step * errors[i], rule.tuned, now.iterates, cells)

        if not square <= LARGEST**2:
            errors[i] = np.inf
            return


class TDSettings(SteppedSettings):
    """TD. The estimate is the last iterate."""

    algorithm: Literal["td"] = Field("td", description="TD: the estimate is the last iterate.")


class TD(Estimator):
    Settings: ClassVar[type[SteppedSettings]] = TDSettings
    fields = len(FIELDS)
    decay = gains.PLAIN_DECAY

    def __init__(self, settings: SteppedSettings, context: Context, size: int) -> None:
        self._context = context
        self._rule = Rule(
            schedule=settings.schedule or (0.0, 1.0, 0.0),
            tuned=settings.schedule is None,
            decay=self.decay,
            recent=False,
            trace_decay=float(settings.trace_decay),
        )
        self._cells = Cells(FIELDS, size, context.blueprint.sparse, context.blueprint.initial)
        self._totals = np.zeros(len(TOTALS))
        self._totals[STEP] = gains.FIRST_STEP

    def grow(self, size: int) -> None:
        self._cells.grow(size)

    @property
    def _before(self) -> tuple[int, float, float]:
        progress = self._context.progress
        return progress.transitions, progress.total_weight, progress.weight

    def update(self, batch: Transitions) -> Floats:
        errors = np.empty(len(batch.reward))
        learn(batch, self._before, self._rule, self._cells.array, self._totals, errors)
        return errors

    def rescale(self, factor: float) -> None:
        visits, cells = self._context.progress.visits, self._cells.array
        used = np.flatnonzero(visits != 0) if self._context.blueprint.sparse else slice(None)
        cells[LAG, used] *= factor
        cells[BORN, used] *= factor

    def iterate(self, features: slice | Ints) -> Floats:
        return self._cells.array[THETA, features].copy()

    def estimate(self, features: slice | Ints) -> Floats:
        return self.iterate(features)

    @property
    def step_size(self) -> float:
        if self._rule.tuned:
            return float(self._totals[STEP])
        return schedule_step(self._rule.schedule, self._context.progress.mass)

    def state(self) -> State:
        return {"totals": self._totals, **self._cells.state()}

    def load(self, state: State) -> None:
        self._totals = TOTALS.take(state, "totals")
        self._cells.load(state)
