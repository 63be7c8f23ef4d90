"""TD with regularised corrections (Ghiassian et al., 2020), for data on which TD diverges.

    θ += γ (δ z − β (1 − λ) (hᵀz) φ′)        h += γ (δ z − (hᵀφ) φ − η h)

A given step has η = 1. No fixed η is both safe and quick: a large one gives TD, and 0 gives TDC,
which always descends but crawls at a long horizon. So self-tuned steps switch. Far from the fixed
point TD lengthens θ only while θᵀAθ < 0, which one policy's own trajectories never allow, and TDC
never does. η is 0 while the rows show that, and for a while after; otherwise it is large.

`tests/learning/test_tdrc.py` has the given step in plain NumPy.
"""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Rows
from tdserve.errors import InvalidRequest
from tdserve.kernels.chunks import chunk, get, put, stride, zero
from tdserve.kernels.compiled import LARGEST, entry, inlined, kernel, scheduled, width
from tdserve.kernels.simd import add_product, summed
from tdserve.learning.algorithms import weights
from tdserve.learning.algorithms.estimator import Context
from tdserve.learning.algorithms.td import TD
from tdserve.learning.algorithms.tuning import ENDINGS, Moment, Rule, retune
from tdserve.learning.algorithms.weights import GAIN, THETA, Evaluation, evaluate, traced_step
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.transitions import Transitions, weight_of
from tdserve.state import Fields, State

# Nothing is averaged, so the mean's cells are free, and a feature still takes one cache line.
H = weights.LAG
"""Tuning shrinks it along with θ when a feature is seen larger than ever, as h too needs."""
STAMP = weights.BORN
"""With a given step, the `CLOCK` up to which a feature's h has been decayed."""

_NOTES = Fields()
CLOCK = _NOTES.add("the sum of −log(1 − γ)", 0, 2**60)
REACH = _NOTES.add("the mean effective step", 0, 2**10)
LOAD = _NOTES.add("the mean squared step of a correction", 0, 2**10)
SIZE = _NOTES.add("the size of the largest recent value", 0, LARGEST)
EXPLAINED = _NOTES.add("the size that the rewards or the start explain", 0, LARGEST)
EVIDENCE = _NOTES.add("the evidence that TD diverges", 0, 2**60)
CAUTION = _NOTES.add("the count of rows yet to be taken without the regulariser", 0, 2**60)

_REGULARISER = 8.0
_ALARM = 0.8
"""In squared values. Along a trajectory the evidence telescopes, and stays under about ½."""
_HOLD = 8.0
"""The rows of caution that each row of alarm brings."""


class _Steps(NamedTuple):
    theta: float
    correction: float
    h: float
    kept: float
    """The share of h that the regulariser leaves, in the row's own features."""


@kernel
def _learn(
    batch: Transitions,
    before: tuple[int, float, float],
    rule: Rule,
    watchful: bool,
    cells: Floats,
    totals: Floats,
    notes: Floats,
    errors: Floats,
) -> None:
    first, total, latest = before
    obs, z, tuned = batch.obs, batch.trace, rule.tuned
    for i in range(len(errors)):
        now = Moment(first + i, total / latest, 0.0)
        latest = weight_of(batch, i)
        total += latest
        row = evaluate(batch, i, cells)
        if retune(batch, i, now, row, rule, cells, totals):
            row = evaluate(batch, i, cells)
        errors[i] = error = batch.reward[i] + batch.discount[i] * row.next_value - row.value

        if not tuned:
            _decay(batch, i, notes[CLOCK], cells)
        expected, along_trace = _dot(obs, i, H, cells), _dot(z, i, H, cells)
        if tuned:
            steps = _tuned_steps(now, row, traced_step(batch, i, cells), notes)
        else:
            step = scheduled(rule.schedule, now.mass)
            steps = _Steps(step, step, step, 1.0)
            notes[CLOCK] -= np.log1p(-step)
            _decay(batch, i, notes[CLOCK], cells)

        traced_value = _dot(z, i, THETA, cells) if watchful else 0.0
        square = _add(z, i, THETA, steps.theta * error, tuned, 1.0, cells)
        if batch.discount[i] != 0:
            size = -steps.correction * batch.discount[i] * (1 - rule.trace_decay) * along_trace
            square += _add(batch.next_obs, i, THETA, size, tuned, 1.0, cells)
        square += _add(z, i, H, steps.h * error, tuned, 1.0, cells)
        square += _add(obs, i, H, -steps.h * expected, tuned, steps.kept, cells)
        if watchful:
            # The next value is taken as the next row will find it, so that the evidence telescopes.
            beta, horizon = batch.discount[i], (first + i + 2) / (totals[ENDINGS] + 1)
            ahead = beta * _dot(batch.next_obs, i, THETA, cells) if beta else 0.0
            traced_value *= 1 - rule.trace_decay * (1 - 1 / horizon)
            _watch(batch, i, now, horizon, (row.value, traced_value, ahead), notes)
        if not (square <= LARGEST**2 and notes[SIZE] <= LARGEST):
            errors[i] = np.inf
            return


@inlined
def _watch(
    batch: Transitions,
    i: int,
    now: Moment,
    horizon: float,
    values: tuple[float, float, float],
    notes: Floats,
) -> None:
    """A one-sided cumulative sum of the rows' parts in −θᵀAθ."""
    value, traced, ahead = values
    size = max(abs(value), np.sqrt(abs(value)) * np.sqrt(abs(ahead)))
    notes[SIZE] = size = max((1 - 1 / horizon / 8) * notes[SIZE], size)
    explained = max(abs(batch.reward[i]) * horizon, 0.0 if notes[CAUTION] else size)
    notes[EXPLAINED] = max(notes[EXPLAINED], min(explained, LARGEST))
    if size:
        growth = traced / size * (ahead - value) / size
        notes[EVIDENCE] = min(max(0.0, notes[EVIDENCE] + growth), now.mass + 1)
    # Smaller steps do less harm meanwhile, so they can wait for more evidence.
    alarm = notes[EVIDENCE] * np.sqrt(min(notes[REACH], 1.0)) > _ALARM
    notes[CAUTION] = min(max(notes[CAUTION] - 1, 0.0) + _HOLD * alarm, _HOLD * (now.mass + 1))


@inlined
def _tuned_steps(now: Moment, row: Evaluation, traced: float, notes: Floats) -> _Steps:
    """As multiples of the gains. None goes past its own target."""
    own, reach = row.effective_step, notes[REACH]
    load = traced * max(own, row.next_effective_step)
    if notes[CAUTION] and reach:
        # h has to keep ahead of θ, and the more so as ratios or next states are large.
        # Even TDC can grow on steps that are large for the chain's mixing. Then both slow down.
        pace = (1 / 8 + 4 * reach) * max(1.0, notes[SIZE] / notes[EXPLAINED])
        step = 1 / max(2 * pace * max(1.0, notes[LOAD] / reach / reach), np.sqrt(load))
        steps = _Steps(step, step, 1 / max(pace, own), 1.0)
    else:
        step = 1 / max(1.0, np.sqrt(own * traced))
        steps = _Steps(step, 1 / max(1.0, np.sqrt(load)), step, 1 / (1 + _REGULARISER * step * own))
    # A step that followed its own row's ratio would shift the fixed point, so these come after.
    rate = max(4 / (now.transitions + 4), min(reach, 1.0) / 16)
    notes[REACH] += rate * (min(32.0, own) - reach)
    notes[LOAD] += rate * (min(1000.0, load) - notes[LOAD])
    return steps


@inlined
def _decay(batch: Transitions, i: int, clock: float, cells: Floats) -> None:
    """Give h every factor of 1 − γ that it has missed, where row i needs it."""
    _catch_up(batch.obs, i, clock, cells)
    _catch_up(batch.trace, i, clock, cells)


@inlined
def _catch_up(rows: Rows, i: int, clock: float, cells: Floats) -> None:
    stamp, factor = clock, 1.0
    for k in range(width(rows, i)):
        j, _ = entry(rows, i, k)
        if cells[STAMP, j] < clock:
            if cells[STAMP, j] != stamp:  # Dense features share one stamp, and so one power.
                stamp = cells[STAMP, j]
                factor = np.exp(stamp - clock)
            cells[H, j] *= factor
            cells[STAMP, j] = clock


@inlined
def _dot(rows: Rows, i: int, field: int, cells: Floats) -> float:
    count, total = width(rows, i), zero(rows)
    for k in range(0, count, stride(rows)):
        j, x = chunk(rows, i, k, count)
        total = add_product(total, x, get(cells, field, j))
    return float(summed(total))


@inlined
def _add(
    rows: Rows, i: int, field: int, size: float, tuned: bool, kept: float, cells: Floats
) -> float:
    """Add size · gain · row to a field, and keep a share of the sum wherever the row is not zero.

    Returns the squared norm of what it wrote.
    """
    count, square = width(rows, i), zero(rows)
    for k in range(0, count, stride(rows)):
        j, x = chunk(rows, i, k, count)
        moved = add_product(get(cells, field, j), size, x * get(cells, GAIN, j) if tuned else x)
        put(cells, field, j, moved)
        square = add_product(square, moved, moved)
    if kept != 1:
        for k in range(count):
            j, x = entry(rows, i, k)
            cells[field, j] *= kept if x else 1.0
    return float(summed(square))


class TDRCSettings(SteppedSettings):
    """TD with regularised corrections. The estimate is the last iterate."""

    algorithm: Literal["tdrc"] = Field(
        "tdrc", description="TD with regularised corrections, for data on which TD diverges."
    )

    def _check(self, capacity: int, active: int | None) -> None:
        if self.schedule and self.schedule[0] >= 1:
            raise InvalidRequest(
                f"tdrc shrinks its correction by 1 − step_size at each row, so steps must be below "
                f"1, and this one starts at {self.schedule[0]:g}. Use a smaller step_size, or "
                "leave it out."
            )
        super()._check(capacity, active)


class TDRC(TD):
    Settings = TDRCSettings

    def __init__(self, settings: TDRCSettings, context: Context, size: int) -> None:
        super().__init__(settings, context, size)
        self._notes = np.zeros(len(_NOTES))

    def update(self, batch: Transitions) -> Floats:
        # TD cannot diverge on a table.
        watchful = self._rule.tuned and not self._context.blueprint.is_table
        cells, errors = self._cells.array, np.empty(len(batch.reward))
        _learn(batch, self._before, self._rule, watchful, cells, self._totals, self._notes, errors)
        return errors

    def rescale(self, factor: float) -> None:
        """Nothing here holds the rows' weights."""

    def state(self) -> State:
        return super().state() | {"notes": self._notes}

    def load(self, state: State) -> None:
        super().load(state)
        self._notes = _NOTES.take(state, "notes")
