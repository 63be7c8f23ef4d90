"""Where the policy to be valued goes beyond the data, and how far the values rest on those places.

An interval measures the noise in the rows that were seen. It cannot measure an action that was
never taken, or taken once or twice. So each such weight gets a guess at its error, and one solve
carries those guesses to the values that lead there.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Flags, Floats, Rows
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.overlap import (
    ENERGY,
    NOISE,
    SEEN,
    SQUARE,
    USED,
    WANTED,
    WEIGHED,
    Tallies,
)
from tdserve.learning.parts import once
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.solvers.solution import ENOUGH_VISITS, inverse

FEW = 8
"""With fewer effective rows, a feature's own noise is all but unmeasured."""
_SURE = 4.5
"""In standard errors, for ratios that average less than 1."""
_SLIGHT = 1e-3
"""Of the values' size."""


class Gaps(NamedTuple):
    """For each feature of the tallies. Counts are in rows, by their weights."""

    had: Floats
    """The effective rows that it has for the policy."""
    wanted: Floats
    """How often the policy has called on it."""
    absent: Flags
    """The data has been there, and never did what the policy does."""
    thin: Flags
    """It has done so a few times, and far less often than the policy would."""
    missing: Floats
    """The share of the policy's choices there that the data lacks."""
    unit: Floats
    """The change in its weight that would move a value by about 1, were its neighbours' alike."""


class Support:
    def __init__(
        self, tallies: Tallies, blueprint: Blueprint, fit: Fit | None, mass: float, noise: float
    ) -> None:
        """The tallies go by the features of any `fit`. `noise` is the size of a TD error."""
        self.tallies, self._fit = tallies, fit
        self.gaps = gaps = once(lambda: _gaps(tallies, blueprint, mass))
        self._counts_ratios = blueprint.is_table and blueprint.ratios
        self._doubt = once(lambda: _doubt(gaps(), fit, blueprint, noise) if fit else None)

    @property
    def unused(self) -> int:
        """How many weights have had no row, though their feature has."""
        return int(np.count_nonzero((self.tallies.cells[USED] == 0) & (self.gaps().unit > 0)))

    def undermines(self, rows: Rows, halves: Floats) -> Flags:
        """Which of these intervals leave out too much."""
        found: Flags = self._errors(rows) > np.maximum(halves / 2, self._slight)
        return found

    def undermines_sum(self, rows: Rows, weights: Floats, half: float) -> bool:
        """The same for Σ weight · value. Two guesses need not cancel, so their sizes add up."""
        errors, sizes = self._errors(rows)[weights != 0], np.abs(weights[weights != 0])
        return bool(sizes @ errors > max(half / 2, self._slight * sizes.sum()))

    def _errors(self, rows: Rows) -> Floats:
        """The guess for each row."""
        assert self._fit
        matrix, doubt = self._fit.renumbered(rows)[0], self._doubt()
        errors: Floats = np.zeros(matrix.shape[0]) if doubt is None else abs(matrix @ doubt)
        if self._counts_ratios:  # One row with a ratio of 20 is not 20 visits.
            few = self.gaps().had < ENOUGH_VISITS
            errors[matrix @ few.astype(float) > 0] = np.inf
        return errors

    @property
    def _slight(self) -> float:
        assert self._fit
        return _SLIGHT * self._fit.typical

    def doubt(self) -> float:
        """How far the values may be off for it, in the unit of the sampling error."""
        if not self._fit or (doubt := self._doubt()) is None:
            return 0.0
        return float(np.sqrt(abs(doubt @ self._fit.weighted(doubt))) / self._fit.norm)


def _gaps(tallies: Tallies, blueprint: Blueprint, mass: float) -> Gaps:
    cells, used = tallies.cells, tallies.cells[USED] > 0
    owners = np.unique(tallies.features // blueprint.copies, return_inverse=True)[1]
    # One over a feature's usual size, under all actions together. It is 0 if it was never seen.
    seen, energy = (np.bincount(owners, cells[f]).astype(float)[owners] for f in (SEEN, ENERGY))
    scale = seen * inverse(energy)
    rows = cells[SEEN] * scale
    had = np.minimum(cells[WEIGHED] * (cells[WEIGHED] * inverse(cells[SQUARE])), rows)
    wanted = rows if blueprint.ratios else cells[WANTED] * scale
    shortfall = cells[SEEN] - cells[WEIGHED]
    is_short = used & (shortfall > _SURE * np.sqrt(cells[NOISE]))
    return Gaps(
        had,
        wanted,
        absent=~used & (wanted > 0),
        thin=used & (had < FEW) & (wanted > 2 * had),
        missing=is_short * shortfall * inverse(cells[SEEN]),
        unit=scale / (blueprint.active or np.sqrt(max(rows.sum() / max(mass, 1), 1))),
    )


def _doubt(gaps: Gaps, fit: Fit, blueprint: Blueprint, noise: float) -> Floats | None:
    """The error that the gaps may leave in each weight, or None if there are no gaps."""
    a, solution = fit.system.a, fit.solution
    size = max(fit.typical, abs(solution.theta).max(initial=0) if blueprint.is_table else 0)
    by_chance = np.minimum(noise / np.sqrt(gaps.had.clip(1e-9)), size)
    own: Floats = gaps.unit * (size * (gaps.absent + gaps.missing) + by_chance * gaps.thin)
    pull = np.where(own > 0, 0, -(a @ own))
    if fit.tame and not blueprint.sparse:  # Dense rows can lack a place and no feature.
        pull -= a @ solution.beyond(a) * (size * np.sqrt(fit.mass))
    if not (own.any() or pull.any()):
        return None
    passed_on: Floats = solution.correction(pull[None])[0]
    return own + np.nan_to_num(passed_on)
