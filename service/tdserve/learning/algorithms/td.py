"""TD(0), with and without averaging.

    θₙ₊₁ = θₙ + γₙ δₙ φₙ,    δₙ = rₙ + βₙ θₙᵀφ′ₙ − θₙᵀφₙ

A weighted mean of the iterates is θₙ − Σₜ Wₜ₋₁ (θₜ − θₜ₋₁) / Wₙ, where Wₜ is the total weight of
the first t. That sum, the lag, changes only where θ does, so a sparse row stays cheap.
"""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints, Rows
from tdserve.learning.algorithms import gains
from tdserve.learning.algorithms.estimator import Context, Estimator
from tdserve.learning.kernels.cells import Ledger
from tdserve.learning.kernels.chunks import chunk, fetch, get, put, stride, zero
from tdserve.learning.kernels.compiled import (
    LARGEST,
    entry,
    inlined,
    kernel,
    schedule_step,
    scheduled,
    uniform,
    width,
)
from tdserve.learning.kernels.simd import add_product, or_else, summed
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.transitions import Transitions
from tdserve.state import State, take

# For each feature: one cache line. Most rows touch only the first three.
THETA, GAIN, LAG, VISITS, ENERGY, PEAK, BORN, START = range(8)
# For the session: sums behind the horizon and the mean number of active features.
ENDINGS, TUNED_ROWS, TUNED_ENTRIES, STEP = range(4)

_LEAD = 2
"""How many rows ahead memory is fetched."""
_UNTUNED = 1e300
"""Stands for the gain of a feature that has none yet, so that its first row calls for tuning."""


class Rule(NamedTuple):
    schedule: tuple[float, float, float]
    tuned: bool
    """Ignore the schedule, and step each feature by its gain."""
    decay: float
    recent: bool
    """Iterate t has the weight t. Otherwise all have the weight 1."""


def total_weight(n: float, recent: bool) -> float:
    return n * (n + 1) / 2 if recent else n


_total_weight = inlined(total_weight)


@inlined
def _survey(batch: Transitions, i: int, cells: Floats) -> tuple[float, float, float]:
    """δ, and the reach of φ and of φ′: the share of its own error that a tuned step corrects."""
    obs, ahead, discount = batch.obs, batch.next_obs, batch.discount[i]
    count, next_count = width(obs, i), width(ahead, i) if discount else 0
    value = next_value = reach = next_reach = zero(obs)
    for k in range(0, max(count, next_count), stride(obs)):
        fetch(obs, i + _LEAD, k, cells)
        j, x = chunk(obs, i, k, count)
        value = add_product(value, x, get(cells, THETA, j))
        reach = add_product(reach, x * x, or_else(get(cells, GAIN, j), _UNTUNED))
        j, x = chunk(ahead, i, k, next_count)
        next_value = add_product(next_value, x, get(cells, THETA, j))
        next_reach = add_product(next_reach, x * x, get(cells, GAIN, j))
    error = batch.reward[i] + discount * summed(next_value) - summed(value)
    return error, summed(reach), summed(next_reach)


@inlined
def _step(
    batch: Transitions, i: int, size: float, tuned: bool, weight: float, cells: Floats
) -> float:
    """θ += size · gain · φ. Returns the squared norm of the weights that it wrote."""
    obs, count, square = batch.obs, width(batch.obs, i), zero(batch.obs)
    for k in range(0, count, stride(obs)):
        fetch(batch.next_obs, i + _LEAD, k, cells)
        j, x = chunk(obs, i, k, count)
        direction = x * get(cells, GAIN, j) if tuned else x
        theta = add_product(get(cells, THETA, j), size, direction)
        put(cells, THETA, j, theta)
        put(cells, LAG, j, add_product(get(cells, LAG, j), weight * size, direction))
        square = add_product(square, theta, theta)
    return float(summed(square))


@inlined
def _raise_peaks(rows: Rows, i: int, cells: Floats) -> int:
    """Note each feature's largest size so far. Returns how many of the row's are not zero."""
    active = 0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        active += x != 0
        if abs(x) > cells[PEAK, j]:
            # The lag is linear in what was learnt, so this rescales the mean as well.
            kept = gains.kept_share(cells[PEAK, j], abs(x))
            cells[THETA, j] = cells[START, j] + kept * (cells[THETA, j] - cells[START, j])
            cells[LAG, j] *= kept
            cells[PEAK, j] = abs(x)
    return active


@inlined
def _tune(
    batch: Transitions, i: int, n: int, stands_for: float, rule: Rule, cells: Floats, totals: Floats
) -> None:
    """Count row i as `stands_for` rows, and bring the gains of its features up to date."""
    weight = _total_weight(n, rule.recent)
    if batch.discount[i] != 0:
        _raise_peaks(batch.next_obs, i, cells)
    count = _raise_peaks(batch.obs, i, cells)
    totals[TUNED_ROWS] += stands_for * (count > 0)
    totals[TUNED_ENTRIES] += stands_for * count
    active = max(totals[TUNED_ENTRIES], 1.0) / max(totals[TUNED_ROWS], 1.0)
    patience = gains.patience((n + 1) / (totals[ENDINGS] + 1), active)
    visits = -1.0
    for k in range(width(batch.obs, i)):
        j, x = entry(batch.obs, i, k)
        if x == 0:
            continue
        if cells[VISITS, j] != visits:  # Dense features share one count, and so one power.
            visits = cells[VISITS, j]
            totals[STEP] = gains.relative_step(visits, patience, rule.decay)
        if visits == 0:
            cells[BORN, j] = weight
        cells[VISITS, j] += stands_for
        cells[ENERGY, j] += stands_for * x * x
        cells[GAIN, j] = gains.gain(
            totals[STEP], cells[VISITS, j], cells[ENERGY, j], cells[PEAK, j], active
        )


@kernel
def learn(
    batch: Transitions, first: int, rule: Rule, cells: Floats, totals: Floats, errors: Floats
) -> None:
    """Apply a batch whose first row is transition number `first`."""
    for i in range(len(errors)):
        n = first + i
        totals[ENDINGS] += 1 - batch.discount[i]
        # Gains change slowly and are dear. So they are tuned on a sample of the rows, about one
        # entry's worth for each row, and on any row that they plainly do not fit.
        gap = max(min(totals[TUNED_ENTRIES] / max(totals[TUNED_ROWS], 1.0), n / 32), 1.0)
        sampled = uniform(0, 0, n) * gap < 1
        for fresh in (False, True):
            errors[i], reach, next_reach = _survey(batch, i, cells)
            if fresh or not rule.tuned or not (sampled or max(reach, next_reach) > 2):
                break
            _tune(batch, i, n, gap if sampled else 1.0, rule, cells, totals)

        # A tuned step never goes past its own target.
        step = 1 / max(reach, 1.0) if rule.tuned else scheduled(rule.schedule, n)
        weight = _total_weight(n, rule.recent)
        if not _step(batch, i, step * errors[i], rule.tuned, weight, cells) <= LARGEST**2:
            errors[i] = np.inf
            return


class TDSettings(SteppedSettings):
    """TD(0). The estimate is the last iterate."""

    algorithm: Literal["td"] = Field("td", description="TD(0): the estimate is the last iterate.")


class AveragedTDSettings(SteppedSettings):
    """TD(0) whose estimate is a mean of its iterates."""

    algorithm: Literal["averaged_td"] = Field(
        "averaged_td", description="TD(0) whose estimate is a mean of its iterates."
    )
    averaging: Literal["uniform", "recent"] | None = Field(
        None,
        description="`uniform` is the paper's mean, and the default with a given step size. "
        "`recent` weights later iterates more, and is the default otherwise.",
    )

    def _defaults(self, capacity: int) -> dict[str, Any]:
        averaging = "uniform" if self.schedule else "recent"
        return super()._defaults(capacity) | {"averaging": averaging}


class TD(Estimator):
    Settings: ClassVar[type[SteppedSettings]] = TDSettings
    fields = 8
    decay = gains.PLAIN_DECAY

    def __init__(self, settings: SteppedSettings, context: Context, size: int) -> None:
        self._context = context
        self._rule = Rule(
            schedule=settings.schedule or (0.0, 1.0, 0.0),
            tuned=settings.schedule is None,
            decay=self.decay,
            recent=isinstance(settings, AveragedTDSettings) and settings.averaging == "recent",
        )
        self._ledger = Ledger(self.fields, size, context.sparse, context.initial)
        self._totals = np.array([0.0, 0.0, 0.0, gains.FIRST_STEP])

    def grow(self, size: int) -> None:
        self._ledger.grow(size)

    def update(self, batch: Transitions, errors: Floats) -> None:
        first = self._context.monitor.transitions
        learn(batch, first, self._rule, self._ledger.cells, self._totals, errors)

    def iterate(self, features: slice | Ints) -> Floats:
        return self._ledger.cells[THETA, features].copy()

    def estimate(self, features: slice | Ints) -> Floats:
        return self.iterate(features)

    @property
    def step_size(self) -> float:
        if self._rule.tuned:
            return float(self._totals[STEP])
        return schedule_step(self._rule.schedule, self._context.monitor.transitions)

    def state(self) -> State:
        return {"totals": self._totals, **self._ledger.state()}

    def load(self, state: State) -> None:
        self._totals = take(state, "totals", np.float64, [4], low=0).copy()
        low = [-LARGEST, 0, -np.inf, 0, 0, 0, 0, -LARGEST]
        self._ledger.load(state, low, [LARGEST, *[np.inf] * 6, LARGEST])


class AveragedTD(TD):
    Settings = AveragedTDSettings
    decay = gains.AVERAGED_DECAY

    def estimate(self, features: slice | Ints) -> Floats:
        cells = self._ledger.cells[:, features]
        weight = total_weight(float(self._context.monitor.transitions), self._rule.recent)
        # A self-tuned mean leaves out the iterates from before a feature was first seen.
        born = cells[BORN] if self._rule.recent else 0.0
        with np.errstate(all="ignore"):
            lag = cells[LAG] - born * (cells[THETA] - cells[START])
            mean: Floats = cells[THETA] - lag / (weight - born)
        # With no weight yet the mean is 0 / 0, and the iterate stands for it.
        return np.where(np.abs(mean) <= LARGEST, mean, cells[THETA])
