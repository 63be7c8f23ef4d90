"""Whether recent data disagrees with older data.

Each stretch of the stream has a fixed point of its own. The stretches are split into an older and
a newer part where the two differ most, and an F test sets that gap against the noise within them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tdserve.arrays import Floats
from tdserve.learning.diagnostics.case import Case
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.statistics.fit import Timeline

_CHANCE = 0.0012
"""For one split. All splits together pass by chance in about 1% of steady streams."""
_ROUNDING = 1e-4
_FEW_STRETCHES, _FEW_REWARDS = 3, 8
_LONG_ROWS, _LONG_HORIZONS = 256, 10
"""Shorter blocks may lie within the process's own memory, and so need more evidence."""
_STEEPNESS = 5
"""Blocks of half that length need a chance 2⁵ times as small."""
_SMOOTHEST = 2.5
"""In a steady stream the spread is hardly ever this many times that of neighbours."""
_OPEN_AT_ONCE = (
    " So do events of many episodes that are open at once, since an ending is learnt at once and a "
    "step only with the next event. That evens out when those episodes have ended."
)


class Split(NamedTuple):
    """Sizes are shares of the values' own."""

    older: int
    """How many stretches come before it."""
    gap: float
    """Between the fixed points of the two parts."""
    bias: float
    """How far the older part holds the estimate from the newer one's."""
    pull: float
    """The gap, times about the rows of the shorter part."""
    noise: float
    """What the sampling error of one row would be, were there no gap."""
    chance: float
    """That of such a gap in a steady stream; raised near either end, and for short stretches."""


def _best_split(timeline: Timeline, horizon: float) -> Split | None:
    (_, weights, rows), products = timeline
    if not np.isfinite(products).all():
        return None
    shares, count = weights / weights.sum(), len(rows)
    adequacy = min(rows[-1] / max(_LONG_ROWS, _LONG_HORIZONS * horizon), 1)
    points = _with_products(products) / shares[:, None]
    points -= np.average(points, 0, rows)

    before = rows.cumsum()[:-1]
    harmonic = before * (1 - before / rows.sum())
    gaps = (rows[:, None] * points).cumsum(axis=0)[:-1] / harmonic[:, None]
    squares = harmonic * np.square(gaps).sum(axis=1)
    older = int(squares.argmax()) + 1

    points[:older] -= gaps[older - 1]
    points -= np.average(points, 0, rows)
    within = (points.T * rows) @ points
    # Further changes, or a cycle, would pass for noise. Neighbours differ little by those.
    steps = np.square(np.diff(points, axis=0)).sum(axis=1) / (1 / rows[1:] + 1 / rows[:-1])
    variance = min(within.trace(), _SMOOTHEST * steps.sum() / adequacy**2) / (count - 2)
    dimensions = within.trace() ** 2 / np.square(within).sum() if variance else 1.0
    chance = special.fdtrc(dimensions, dimensions * (count - 2), squares.max() / variance)
    balance = 4 * harmonic[older - 1] / rows.sum()  # 1 in the middle, and 0 at either end
    chance /= balance * adequacy**_STEEPNESS
    gap = float(np.linalg.norm(gaps[older - 1]))
    bias, pull = gap * shares[:older].sum(), gap * harmonic[older - 1]
    return Split(older, gap, bias, pull, np.sqrt(variance), chance)


def _with_products(products: Floats) -> Floats:
    """Rows that have these inner products."""
    values, vectors = np.linalg.eigh(products)
    points: Floats = vectors * np.sqrt(values.clip(0))
    return points


def _unsettled_rows(case: Case) -> float:
    """At either end of a steady stream, those that differ because episodes are open."""
    decay = case.settings.trace_decay
    reach = 1 / (1 - decay + decay / case.horizon) if decay else 0
    return 2 * reach * case.intake.interleaving


def _is_real(split: Split, timeline: Timeline, case: Case) -> bool:
    assert case.fit
    error = split.noise / np.sqrt(case.even_rows)
    if not (split.chance < _CHANCE and split.bias > max(error, _ROUNDING)):
        return False
    bounds = timeline.stretches.bounds
    if min(bounds[split.older], bounds[-1] - bounds[split.older]) < _unsettled_rows(case):
        return False
    if min(split.older, len(timeline.products) - split.older) >= _FEW_STRETCHES:
        return True
    # So short a part may merely hold a few rare rewards.
    rewards = split.pull * case.fit.typical / case.horizon
    return bool(rewards >= _FEW_REWARDS * case.seen.largest_reward)


def drift(case: Case, status: Status) -> str | None:
    if not case.fit or status in ("warming_up", "diverging", "unknown"):
        return None
    if case.blueprint.late_endings:  # Endings then lag by any number of rows, and come in bursts.
        return None
    timeline = case.fit.timeline()
    split = _best_split(timeline, case.horizon) if timeline else None
    if not (timeline and split and _is_real(split, timeline, case)):
        return None
    began, half_life = int(timeline.stretches.bounds[split.older]), case.settings.half_life
    # By then the older part would count for 1/256.
    shorter = float(f"{max((case.seen.transitions - began) / 8, 1):.1g}")
    remedy = f"send the data to a new session with a half_life of about {shorter:,.0f}"
    if half_life:
        remedy = (
            f"it did so faster than a half_life of {half_life:,g} follows. Wait for the old data "
            f"to fade, or use one of about {min(shorter, half_life / 2):,g}"
        )
    when = "at or before" if half_life and split.older == 1 else "near"
    return (
        f"The data changed {when} transition {began:,}: older and newer rows give values that "
        f"differ by {_percent(split.gap)} of their size. The estimate blends both, and is about "
        f"{_percent(split.bias)} from the newer ones. If the world has changed, {remedy}. A log "
        "that is out of time order, or a process that is slow to forget its state, looks alike."
        + (_OPEN_AT_ONCE if case.seen.episodes else "")
    )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{100 * share:.2g}%"
