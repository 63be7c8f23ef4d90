"""Telling a value that the data fixes exactly from one that the data says nothing about.

Neither shows any noise. The second rests on features that were reached but never, or hardly ever,
left: their weights are where they started, or what a row or two made them. Or no reward
has come yet.
"""

import numpy as np

from tdserve.arrays import Flags, Floats, Rows
from tdserve.learning.parts import once
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.solvers.solution import ENOUGH_VISITS
from tdserve.learning.statistics.sums import SMALLEST_ENERGY

NO_WIDTH = 1e-8
"""Of a value's size: what rounding and an iterative solve leave."""
_SLIGHT = 1e-6


class Footing:
    def __init__(self, fit: Fit, is_table: bool) -> None:
        self._fit = fit
        self._reliance = once(lambda: _reliance(fit, is_table))

    def unfounded(self, rows: Rows, centres: Floats, halves: Floats) -> Flags:
        """Which of these intervals have no width, for want of data."""
        found = flat(self._fit, centres, halves)
        if found.any() and self._fit.system.b.any():
            matrix = self._fit.renumbered(rows)[0][found]
            empty = abs(matrix).sum(axis=1) == 0
            found[found] = empty | (abs(matrix @ self._reliance()) > _SLIGHT)
        return found

    def unfounded_sum(self, rows: Rows, weights: Floats, centre: float, half: float) -> bool:
        """The same for Σ weight · value, in which the rows' noise may cancel."""
        if self.unfounded(rows, *self._fit.intervals(rows, 0.95))[weights != 0].any():
            return True
        if not flat(self._fit, np.array([centre]), np.array([half]))[0]:
            return False
        reliance = weights @ (self._fit.renumbered(rows)[0] @ self._reliance())
        return bool(abs(reliance) > _SLIGHT * np.abs(weights).max())


def flat(fit: Fit, centres: Floats, halves: Floats) -> Flags:
    """Which of these intervals have no width."""
    if np.isnan(halves).all():
        return np.zeros(len(halves), bool)
    found: Flags = halves <= NO_WIDTH * np.maximum(np.abs(centres), fit.typical)
    return found


def _reliance(fit: Fit, is_table: bool) -> Floats:
    """How far each weight would move, were all those that rest on nothing to move by 1."""
    system = fit.system
    unknown = system.energy <= SMALLEST_ENERGY
    if is_table:
        unknown |= system.energy < ENOUGH_VISITS
    if not unknown.any():
        return np.zeros(len(unknown))
    pull = np.where(unknown, 0, -(system.a @ unknown.astype(float)))
    found: Floats = fit.solution.correction(pull[None])[0]
    return found
