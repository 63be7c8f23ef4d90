"""How far the values are from the returns that followed, and whether chance could explain it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from tdserve.arrays import Flags, Floats, Ints
from tdserve.learning import arena
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.diagnostics.wording import NAMED
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.returns import GROUPS, Sample
from tdserve.learning.statistics.solvers.solution import inverse

_CHANCE = 0.004
"""How often each of the three tests would pass by chance, were the values free of any error."""
_MATTERS, _MATTERS_FOR_ONE_STATE = 0.05, 0.25
_FEWEST_GROUPS, _FEWEST_VISITS = 5, 100


class Gap(NamedTuple):
    """Everything here goes by the features of the fit's system."""

    fit: Fit
    theta: Floats
    residuals: Floats
    """For each group, Σ φ (the return that followed − θᵀφ)."""
    energy: Floats
    counts: Floats
    allowed_for: Floats
    """What was taken off the residuals' sum because the sample is unlike the whole stream."""
    is_table: bool
    constants: int
    """How many of the first features are a record's constants."""

    @classmethod
    def of(cls, sample: Sample, fit: Fit, theta: Floats, blueprint: Blueprint) -> "Gap":
        residuals, energy = _residuals(sample, fit, theta)
        counts, allowed_for = sample.shares.counts, np.zeros(len(theta))
        if not sample.shares.exact:
            moved = _shift(sample, fit) + theta - fit.solution.theta
            allowed_for = fit.weighted(moved) * counts.sum() / fit.mass
            residuals -= np.outer(counts / counts.sum(), allowed_for)
        elif not sample.whole:
            own = _residuals(sample, fit, theta + _shift(sample, fit))[0]
            residuals, allowed_for = own, (residuals - own).sum(axis=0)
        return cls(
            fit,
            theta,
            residuals,
            energy,
            counts,
            allowed_for,
            blueprint.is_table,
            blueprint.constants,
        )

    def observed(self) -> Floats:
        """The mean return that followed each of a table's states, or NaN."""
        found: Floats = self.theta + self.residuals.sum(axis=0) / self.energy.sum(axis=0)
        return found

    def size(self) -> float:
        """The root-mean-square gap between the values and a regression on the returns, as a
        share of the values' own."""
        return float(np.linalg.norm(self._standardised(self.residuals.sum(axis=0)[None])))

    def _standardised(self, residuals: Floats) -> Floats:
        """In coordinates where the length of a row is a gap, as `size` measures it."""
        rows, all_rows = self.counts.sum(), self.fit.mass
        if self.is_table:
            whitened = residuals * np.sqrt(inverse(self.energy.sum(axis=0)) * all_rows / rows)
        else:
            whitened = self.fit.solution.whitened(residuals) * all_rows / rows
        found: Floats = whitened / self.fit.norm
        return found

    def suspects(self) -> Ints | None:
        """None if the values pass. Otherwise a table's worst states, if any stand out."""
        shares = self.counts / self.counts.sum()
        if not (groups := 1 / (shares @ shares)) >= _FEWEST_GROUPS:
            return None
        # What was allowed for is itself uncertain, so it counts as noise.
        deviations = np.vstack([_deviations(self.residuals, shares), self.allowed_for])
        rows = np.vstack([self.residuals.sum(axis=0), deviations])
        standardised = self._standardised(rows)
        # All features together can drown in their noise a gap that runs along the values.
        scale = self.fit.mass / self.counts.sum() / self.fit.norm**2
        along = scale * rows @ self.theta[:, None]
        fails = _differs(standardised, groups) or _differs(along, groups)
        if self.constants:  # A rare category's wild weight can drown both, but not the mean gap.
            total = rows[:, : self.constants].sum(axis=1, keepdims=True)
            fails = fails or _differs(total / self.counts.sum() / self.fit.typical, groups)
        if not self.is_table:
            return np.zeros(0, np.int64) if fails else None
        gaps = standardised[0]
        errors, culprits = self._by_state(gaps, standardised[1:])
        if not (fails or culprits.any()):
            return None
        ranked = np.flatnonzero(culprits | (fails & (np.abs(gaps) > 2 * errors)))
        return ranked[np.argsort(-np.abs(gaps[ranked]), kind="stable")[:NAMED]]

    def _by_state(self, gaps: Floats, deviations: Floats) -> tuple[Floats, Flags]:
        """Each state's standard error, and whether it is far off by itself."""
        visits, variances = self.energy.sum(axis=0), np.square(deviations).sum(axis=0)
        # A state whose rare rewards have not come yet shows no noise of its own.
        errors = np.sqrt(np.maximum(variances, variances @ visits / visits.sum()))
        groups = visits**2 / np.square(self.energy).sum(axis=0)
        least = _MATTERS_FOR_ONE_STATE * np.maximum(np.abs(self.theta), self.fit.typical / 5)
        tested = (visits >= _FEWEST_VISITS) & (groups >= _FEWEST_GROUPS)
        far = np.flatnonzero(tested & (np.abs(self.observed() - self.theta) > least))
        limits = -special.stdtrit(groups[far] - 1, _CHANCE / 2 / max(tested.sum(), 1))
        culprits = np.zeros(len(gaps), bool)
        culprits[far] = np.abs(gaps[far]) > limits * errors[far]
        return errors, culprits


def _residuals(sample: Sample, fit: Fit, theta: Floats) -> tuple[Floats, Floats]:
    """Each group's, with the tails of its open paths, and its energies."""
    residuals, energy = sample.shares.over(fit.system, theta)
    traces, aheads = (
        fit.renumbered(arena.gathered(rows, sample.places))[0]
        for rows in (sample.traces, sample.aheads)
    )
    paths = np.arange(len(sample.places))
    tails = sample.discounts * (aheads @ theta), (sample.groups, paths)
    return residuals + sparse.csr_array(tails, (GROUPS, len(paths))) @ traces, energy


def _shift(sample: Sample, fit: Fit) -> Floats:
    """About how far the sample's own fixed point is from the whole stream's, or from the
    references at which it was summed."""
    theta = fit.solution.theta
    errors = sample.plain.over(fit.system, theta)[0]
    (step,), length = fit.solution.correction(errors), fit.mass / sample.plain.counts.sum()
    if sample.plain.exact:  # The step is by the whole stream's A, and its length by the sample's.
        left = sample.plain.over(fit.system, theta + step)[0]
        length = (errors @ step / ((errors - left) @ step)).item()
    found: Floats = np.nan_to_num(step * length if 0 < length < np.inf else 0 * step)
    return found


def _deviations(parts: Floats, shares: Floats) -> Floats:
    """Scaled so that their squares add up to the variance of the parts' sum."""
    found: Floats = (parts - np.outer(shares, parts.sum(axis=0))) / np.sqrt(1 - shares @ shares)
    return found


def _differs(rows: Floats, groups: float) -> bool:
    """An F test, in as many dimensions as the noise takes up, on a gap and then its deviations."""
    gaps, deviations = rows[0], rows[1:]
    products = deviations @ deviations.T
    square, noise = gaps @ gaps, products.trace()
    dimensions = noise**2 / np.square(products).sum() if noise else 1.0
    limit = special.fdtri(dimensions, dimensions * (groups - 1), 1 - _CHANCE)
    return bool(square > limit * noise and square - noise > _MATTERS**2)
