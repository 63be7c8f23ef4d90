"""TD(0), with and without averaging.

    θₙ₊₁ = θₙ + γₙ δₙ φₙ,    δₙ = rₙ + βₙ θₙᵀφ′ₙ − θₙᵀφₙ

A weighted mean of the iterates is θₙ − Σₜ Wₜ₋₁ (θₜ − θₜ₋₁) / Wₙ, where Wₜ is the total weight of the
first t. That sum, the lag, changes only where θ does, so averaging costs a sparse row nothing more.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints, Rows
from tdserve.learning import gains
from tdserve.learning.compiled import (
    LARGEST,
    entry,
    inlined,
    is_dense,
    kernel,
    prefetch,
    reduction,
    scheduled,
    uniform,
    width,
)
from tdserve.learning.estimator import Context, Estimator
from tdserve.learning.ledger import Ledger
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.transitions import Transitions
from tdserve.state import State, take

# For each feature.
THETA, GAIN, LAG, VISITS, ENERGY, PEAK = range(6)
# For the session: sums behind the horizon and the mean number of active features.
ENDINGS, TUNED_ROWS, TUNED_ENTRIES, STEP = range(4)


class Rule(NamedTuple):
    schedule: tuple[float, float, float]
    tuned: bool
    """Ignore the schedule, and step each feature by its gain."""
    decay: float
    recent: bool
    """W is a feature's visits times its energy, which grows as n². Otherwise it is n."""


@reduction
def _survey(rows: Rows, i: int, cells: Floats) -> tuple[float, float, int]:
    """A row's value, the share of its error that a step would correct, and its untuned features."""
    value, reach, untuned = 0.0, 0.0, 0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        value += x * cells[THETA, j]
        reach += x * cells[GAIN, j] * x
        untuned += (x != 0) & (cells[GAIN, j] == 0)
    return value, reach, untuned


@inlined
def _raise_peaks(rows: Rows, i: int, cells: Floats, initial: Floats) -> int:
    """Note each feature's largest size so far. Returns how many of the row's are not zero."""
    active = 0
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        active += x != 0
        if abs(x) > cells[PEAK, j]:
            start = initial[j] if len(initial) else 0.0
            weight = gains.rescaled(cells[THETA, j], start, cells[PEAK, j], abs(x))
            cells[LAG, j] += cells[VISITS, j] * (cells[ENERGY, j] * (weight - cells[THETA, j]))
            cells[THETA, j], cells[PEAK, j] = weight, abs(x)
    return active


@inlined
def _tune(
    batch: Transitions, i: int, n: int, rule: Rule, cells: Floats, totals: Floats, initial: Floats
) -> None:
    """Bring the gains of row i's features up to date."""
    if batch.discount[i] != 0:
        _raise_peaks(batch.next_obs, i, cells, initial)
    count = _raise_peaks(batch.obs, i, cells, initial)
    totals[TUNED_ROWS] += count > 0
    totals[TUNED_ENTRIES] += count
    active = max(totals[TUNED_ENTRIES], 1.0) / max(totals[TUNED_ROWS], 1.0)
    patience = gains.patience((n + 1) / (totals[ENDINGS] + 1), active)
    visits = 0.0
    for k in range(width(batch.obs, i)):
        j, x = entry(batch.obs, i, k)
        if x != 0:
            if cells[VISITS, j] + 1 != visits:  # Dense features share one count, and one power.
                visits = cells[VISITS, j] + 1
                totals[STEP] = gains.relative_step(visits, patience, rule.decay)
            energy = cells[ENERGY, j] + x * x
            cells[GAIN, j] = gains.gain(totals[STEP], visits, energy, cells[PEAK, j], active)


@inlined
def _step(rows: Rows, i: int, n: int, size: float, rule: Rule, cells: Floats) -> bool:
    """θ += size · gain · φ, and the sums that follow it. Returns whether all is still in range."""
    fine = True
    for k in range(width(rows, i)):
        j, x = entry(rows, i, k)
        change = size * (cells[GAIN, j] * x if rule.tuned else x)
        visits, energy = cells[VISITS, j], cells[ENERGY, j]
        theta = cells[THETA, j] + change
        lag = cells[LAG, j] + (visits * (energy * change) if rule.recent else n * change)
        cells[THETA, j], cells[LAG, j] = theta, lag
        cells[VISITS, j], cells[ENERGY, j] = visits + (x != 0), energy + x * x
        fine &= (abs(theta) <= LARGEST) & (abs(lag) < np.inf)
    return fine


@inlined
def _fetch_ahead(rows: Rows, i: int, cells: Floats) -> None:
    """Start loading what row i needs, while the row before it is worked on."""
    if not is_dense(rows):
        for k in range(width(rows, i)):
            j, _ = entry(rows, i, k)
            prefetch(cells, (THETA, np.int64(j)))
            prefetch(cells, (PEAK, np.int64(j)))


@kernel
def learn(
    batch: Transitions,
    first: int,
    rule: Rule,
    cells: Floats,
    totals: Floats,
    initial: Floats,
    errors: Floats,
) -> None:
    """Apply a batch whose first row is transition number `first`."""
    for i in range(len(errors)):
        n, discount = first + i, batch.discount[i]
        if i + 1 < len(errors):
            _fetch_ahead(batch.obs, i + 1, cells)
            _fetch_ahead(batch.next_obs, i + 1, cells)
        totals[ENDINGS] += 1 - discount

        # Gains change slowly and cost a power each, so only a sample of rows refreshes them, and
        # any row that they plainly do not fit.
        due = uniform(0, 0, n) * 4 * totals[TUNED_ENTRIES] <= totals[TUNED_ROWS]
        for fresh in (False, True):
            value, reach, untuned = _survey(batch.obs, i, cells)
            ahead, next_reach = 0.0, 0.0
            if discount != 0:
                ahead, next_reach, _ = _survey(batch.next_obs, i, cells)
            if fresh or not rule.tuned or not (due or untuned or max(reach, next_reach) > 2):
                break
            _tune(batch, i, n, rule, cells, totals, initial)

        error = batch.reward[i] + discount * ahead - value
        # A tuned step never goes past its own target.
        step = 1 / max(reach, 1.0) if rule.tuned else scheduled(rule.schedule, n)
        if not _step(batch.obs, i, n, step * error, rule, cells):
            errors[i] = np.inf
            return
        errors[i] = error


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
    Settings: Any = TDSettings
    fields = 6
    _decay = gains.PLAIN_DECAY

    def __init__(self, settings: SteppedSettings, context: Context, size: int) -> None:
        self._context = context
        self._rule = Rule(
            schedule=settings.schedule or (0.0, 1.0, 0.0),
            tuned=settings.schedule is None,
            decay=self._decay,
            recent=isinstance(settings, AveragedTDSettings) and settings.averaging == "recent",
        )
        self._ledger = Ledger(self.fields, size, context.sparse, context.initial)
        self._totals = np.array([0.0, 0.0, 0.0, gains.FIRST_STEP])

    def grow(self, size: int) -> None:
        self._ledger.grow(size)

    def update(self, batch: Transitions, errors: Floats) -> None:
        first, initial = self._context.monitor.transitions, self._context.initial
        learn(batch, first, self._rule, self._ledger.cells, self._totals, initial, errors)

    def iterate(self, features: slice | Ints) -> Floats:
        return self._ledger.cells[THETA, features].copy()

    def estimate(self, features: slice | Ints) -> Floats:
        return self.iterate(features)

    @property
    def step_size(self) -> float:
        if self._rule.tuned:
            return float(self._totals[STEP])
        c0, c, alpha = self._rule.schedule
        return float(c0 * (c / (c + self._context.monitor.transitions)) ** alpha)

    def state(self) -> State:
        return {"totals": self._totals, **self._ledger.state()}

    def load(self, state: State) -> None:
        self._totals = take(state, "totals", np.float64, [4], low=0).copy()
        low, high = [-LARGEST, 0, -np.inf, 0, 0, 0], [LARGEST, *[np.inf] * 5]
        self._ledger.load(state, low, high)


class AveragedTD(TD):
    Settings = AveragedTDSettings
    _decay = gains.AVERAGED_DECAY

    def estimate(self, features: slice | Ints) -> Floats:
        cells = self._ledger.cells[:, features]
        with np.errstate(all="ignore"):
            if self._rule.recent:
                behind = cells[LAG] / cells[VISITS] / cells[ENERGY]
            else:
                behind = cells[LAG] / self._context.monitor.transitions
            mean: Floats = cells[THETA] - behind
        # With no weight yet the mean is 0 / 0, and the iterate stands for it.
        return np.where(np.abs(mean) <= LARGEST, mean, cells[THETA])
