"""TD's weights in memory, and the two sweeps that a row makes over them.

A weighted mean of the iterates is θₙ − Σₜ Wₜ₋₁ (θₜ − θₜ₋₁) / Wₙ, where Wₜ is the total weight of
the first t. That sum, the lag, changes only where θ does, so a sparse row stays cheap.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats
from tdserve.kernels.chunks import chunk, fetch, get, put, stride, zero
from tdserve.kernels.compiled import LARGEST, entry, inlined, reduction, width
from tdserve.kernels.simd import add_product, or_else, summed
from tdserve.learning.transitions import Transitions
from tdserve.state import Fields

# For each feature: one cache line. Most rows touch only the first three.
FIELDS = Fields()
THETA = FIELDS.add("a weight", -LARGEST, LARGEST)
GAIN = FIELDS.add("a gain", low=0)
LAG = FIELDS.add("the mean's lag")
VISITS = FIELDS.add("a feature's count of visits", low=0)
ENERGY = FIELDS.add("a feature's sum of squares", low=0)
PEAK = FIELDS.add("a feature's largest size", low=0)
BORN = FIELDS.add("the weight of the iterates before a feature's first visit", low=0)
START = FIELDS.add("an initial weight", -LARGEST, LARGEST)

_LEAD = 2
"""How many rows ahead memory is fetched."""
_UNTUNED = 1e300
"""Stands for the gain of a feature that has none yet, so that its first row calls for tuning."""


class Evaluation(NamedTuple):
    value: float
    next_value: float
    effective_step: float
    """Σ gⱼ φⱼ²: the share of its own TD error that a step by the gains would correct."""
    next_effective_step: float


@inlined
def evaluate(batch: Transitions, i: int, cells: Floats) -> Evaluation:
    obs, ahead = batch.obs, batch.next_obs
    count, next_count = width(obs, i), width(ahead, i) if batch.discount[i] else 0
    value = next_value = step = next_step = zero(obs)
    for k in range(0, max(count, next_count), stride(obs)):
        fetch(obs, i + _LEAD, k, cells)
        j, x = chunk(obs, i, k, count)
        value = add_product(value, x, get(cells, THETA, j))
        step = add_product(step, x * x, or_else(get(cells, GAIN, j), _UNTUNED))
        j, x = chunk(ahead, i, k, next_count)
        next_value = add_product(next_value, x, get(cells, THETA, j))
        next_step = add_product(next_step, x * x, get(cells, GAIN, j))
    return Evaluation(summed(value), summed(next_value), summed(step), summed(next_step))


@reduction
def traced_step(batch: Transitions, i: int, cells: Floats) -> float:
    """Σ gⱼ zⱼ², which is the effective step where z is φ."""
    step = 0.0
    for k in range(width(batch.trace, i)):
        j, x = entry(batch.trace, i, k)
        step += x * x * cells[GAIN, j]
    return step


@inlined
def move(
    batch: Transitions, i: int, size: float, tuned: bool, weight: float, cells: Floats
) -> float:
    """θ += size · gain · z, after iterates of this total `weight`.

    Returns the squared norm of the weights that it wrote.
    """
    z = batch.trace
    count, square = width(z, i), zero(z)
    for k in range(0, count, stride(z)):
        fetch(batch.next_obs, i + _LEAD, k, cells)
        j, x = chunk(z, i, k, count)
        direction = x * get(cells, GAIN, j) if tuned else x
        theta = add_product(get(cells, THETA, j), size, direction)
        put(cells, THETA, j, theta)
        put(cells, LAG, j, add_product(get(cells, LAG, j), weight * size, direction))
        square = add_product(square, theta, theta)
    return float(summed(square))


def weight_of_iterates(total: float, latest: float, recent: bool) -> float:
    """Wₙ, from the rows' `total` weight and the `latest` one's.

    Without forgetting, iterate t weighs t in a `recent` mean, and otherwise 1. With it, both
    means come to weigh the iterates as the rows are weighed.
    """
    return total * (total / latest + 1) / 2 if recent else total


weight_so_far = inlined(weight_of_iterates)


def mean(cells: Floats, weight: float, recent: bool) -> Floats:
    """The mean of the iterates so far, which have this total weight."""
    # A self-tuned mean leaves out the iterates from before a feature was first seen.
    born = cells[BORN] if recent else 0.0
    with np.errstate(all="ignore"):
        lag = cells[LAG] - born * (cells[THETA] - cells[START])
        found: Floats = cells[THETA] - lag / (weight - born)
    # With no weight yet the mean is 0 / 0, and the iterate stands for it.
    return np.where(np.abs(found) <= LARGEST, found, cells[THETA])


def place(cells: Floats, iterate: Floats, mean: Floats, weight: float, recent: bool) -> None:
    """Set the last iterate, and the lag that gives them all this mean."""
    born = cells[BORN] if recent else 0.0
    cells[THETA] = iterate
    cells[LAG] = (iterate - mean) * (weight - born) + born * (iterate - cells[START])
