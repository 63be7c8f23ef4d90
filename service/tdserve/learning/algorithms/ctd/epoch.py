"""One epoch of centered TD, over a full buffer.

    θ ← Υ(θ + γ (fᵢ(θ) − fᵢ(θ̄) + F̂)),    fᵢ(θ) − fᵢ(θ̄) = −zᵢ (φᵢ − βᵢ φ′ᵢ)ᵀ(θ − θ̄)

F̂ and the projection Υ touch every feature. To keep a sparse step at the cost of its row, θ is held
as shrink · (u + push · F̂): adding F̂ changes `push`, projecting changes `shrink`, and ‖θ‖ follows
from three running inner products.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels.compiled import (
    add_row,
    dot,
    inlined,
    kernel,
    reduction,
    scheduled,
    squared_norm,
    uniform,
)
from tdserve.learning.transitions import Transitions, row_sums, value_drop

SAFE_STEP = 0.5
"""A self-tuned step, as a share of the largest that cannot overshoot on any row of the buffer."""


class Key(NamedTuple):
    """With a step's number, this fixes its draw."""

    seed: int
    epoch: int


class Plan(NamedTuple):
    schedule: tuple[float, float, float]
    first: int = 0
    """The schedule's n at the first step."""
    draw_centre: bool = False
    """End at an iterate drawn uniformly, as the paper does. Otherwise end at the last."""
    radius: float = np.inf
    outside: float = 0.0
    """The squared norm of the weights that the buffer does not touch."""


@kernel
def _add_updates(batch: Transitions, theta: Floats, total: Floats) -> None:
    for i in range(len(batch.reward)):
        add_row(total, batch.reward[i] - value_drop(batch, i, theta), batch.trace, i)


def mean_update(batch: Transitions, theta: Floats) -> Floats:
    """The paper's F̂: the mean of f(θ) over the buffer."""
    total = np.zeros(len(theta))
    _add_updates(batch.frozen(), theta, total)
    return total / len(batch.reward)


@reduction
def _inner(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@inlined
def _unfold(u: Floats, shrink: float, push: float, drift: Floats) -> None:
    for j in range(len(u)):
        u[j] = shrink * (u[j] + push * drift[j])


@kernel
def _descend(
    batch: Transitions, centre: Floats, drift: Floats, key: Key, plan: Plan, u: Floats
) -> float:
    count, z = len(batch.reward), batch.trace
    # Iterates after the one that becomes the centre would change nothing, so they are not run.
    steps = 1 + int(uniform(key.seed, key.epoch, count) * count) if plan.draw_centre else count
    shrink, push, folded = 1.0, 0.0, 1.0
    uu, ud, dd = _inner(u, u) + plan.outside, _inner(u, drift), _inner(drift, drift)
    for t in range(steps):
        i = int(uniform(key.seed, key.epoch, t) * count)
        step = scheduled(plan.schedule, plan.first + t) / shrink
        drop = shrink * (value_drop(batch, i, u) + push * value_drop(batch, i, drift))
        size = step * (value_drop(batch, i, centre) - drop)
        push += step
        if plan.radius < np.inf:
            uu += size * (2 * dot(z, i, u) + size * squared_norm(z, i))
            ud += size * dot(z, i, drift)
            norm = shrink * np.sqrt(max(uu + push * (2 * ud + push * dd), 0.0))
            if not norm < np.inf:
                return np.nan
            shrink *= min(1.0, plan.radius / norm)
        add_row(u, size, z, i)
        if shrink < 1e-30:  # Long before u can overflow.
            _unfold(u, shrink, push, drift)
            shrink, push, folded = 1.0, 0.0, folded * shrink
            uu, ud = _inner(u, u) + plan.outside * folded**2, _inner(u, drift)
    _unfold(u, shrink, push, drift)
    return folded * shrink


def descend(
    batch: Transitions, centre: Floats, drift: Floats, key: Key, plan: Plan
) -> tuple[Floats, float]:
    """The next centre, and the factor by which projections shrank the weights outside it."""
    theta = centre.copy()
    return theta, _descend(batch.frozen(), centre, drift, key, plan, theta)


def travel(batch: Transitions, drift: Floats, key: Key, largest_step: float = np.inf) -> Floats:
    """How far a self-tuned epoch moves the centre, where all features have a like scale."""
    longest = _longest(batch.trace)
    if batch.traced:  # A ratio below 1 makes z shorter than φ.
        longest = max(longest, math.sqrt(longest * _longest(batch.obs)))
    step = min(SAFE_STEP / (longest or 1.0), largest_step)
    return descend(batch, np.zeros(len(drift)), drift, key, Plan((step, 1.0, 0.0)))[0]


def _longest(rows: Rows) -> float:
    """The largest squared norm."""
    squares = row_sums(rows, rows.values**2) if isinstance(rows, Sparse) else np.vecdot(rows, rows)
    return float(squares.max())


def compacted(batch: Transitions, extent: int) -> tuple[Transitions, slice | Ints]:
    """The batch over just the features that it touches, and which those are."""
    columns = [batch.obs, batch.next_obs, *[batch.trace] * batch.traced]
    if not (used := [rows.indices for rows in columns if isinstance(rows, Sparse)]):
        return batch, slice(extent)
    features, local = np.unique(np.concatenate(used), return_inverse=True)
    indices = iter(np.split(local, np.cumsum([len(part) for part in used])))
    return batch.mapped(lambda rows: cast("Sparse", rows)._replace(indices=next(indices))), features


def scaled(batch: Transitions, scale: Floats) -> Transitions:
    """The batch with each feature multiplied by its scale."""

    def apply(rows: Rows) -> Rows:
        if isinstance(rows, Sparse):
            return rows._replace(values=rows.values * scale[rows.indices])
        return rows * scale

    return batch.mapped(apply)
