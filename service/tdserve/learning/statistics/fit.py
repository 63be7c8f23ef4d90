"""What the statistics said at one moment: the fixed point, and how far off it may be."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from tdserve.arrays import Flags, Floats, Rows, Sparse, count_rows
from tdserve.learning.parts import once
from tdserve.learning.statistics.blocks import FEWEST, Measure, Measures, Moves, Stretches
from tdserve.learning.statistics.solvers import Solution, solve
from tdserve.learning.statistics.solvers.solution import inverse
from tdserve.learning.statistics.sums import SMALLEST_ENERGY, Matrix, System
from tdserve.learning.transitions import row_sums

_CHUNK = 2**20  # numbers held at once while intervals are worked out
_LEAST_SHOWN = 2 / 3
"""Of a feature's noise, as when it is spread over three blocks. With less it is unmeasured."""


class Timeline(NamedTuple):
    stretches: Stretches
    products: Floats
    """mᵢᵀ G mⱼ / ‖θ̂‖²_G, where mᵢ is how far stretch i has moved the solution."""


class Spread(NamedTuple):
    deviations: Floats
    """A column for each block, scaled so that φᵀθ has the variance Σ (φᵀ column)²."""
    weights: Floats
    """For each feature: one over its energy, that if its noise is measured, and that times the
    share of its noise that the blocks show."""
    relative: float
    """The root-mean-square of ‖θ̂ − θ*‖_G / ‖θ̂‖_G that they suggest."""
    timeline: Timeline | None
    """If the same solves gave it."""

    def errors(self, rows: Matrix, confidence: float) -> tuple[Floats, Floats]:
        """Each row's standard error, or NaN, and how many of those make half an interval."""
        weight, measured_weight, shown_weight = ((rows * rows) @ self.weights).T
        shown = np.nan_to_num(shown_weight / measured_weight, nan=1)
        error = np.sqrt(np.square(rows @ self.deviations).sum(axis=1) / shown)
        factor = np.interp(shown, *_factors(self.deviations.shape[1], confidence))
        return np.where(2 * measured_weight >= weight, error, np.nan), factor


class Fit:
    """A frozen copy of the statistics. It solves when first asked, once, from any thread."""

    def __init__(
        self,
        system: System,
        measures: Measures | None,
        mass: float,
        start: Floats,
        guess: Floats,
    ) -> None:
        """`mass` counts rows by their weights. The last two go by the system's features."""
        measure = measures.spread if measures else None
        self._timeline = measures.timeline if measures else None
        self.system = system
        self.energy = system.energy
        self.mass = mass
        # No closure refers to this object, so its memory is freed the moment it is dropped.
        self._solution = solution = once(lambda: solve(system, mass, start, guess))
        self._norm = norm = once(lambda: _Norm(system, solution().theta, start, mass))
        self._spread = once(
            lambda: _spread(measure, system, solution(), norm(), mass) if measure else None
        )
        self._places = once(system.places)

    @property
    def solution(self) -> Solution:
        return self._solution()

    @property
    def tame(self) -> bool:
        return self.mass >= self.solution.tame_from

    @property
    def independent(self) -> int:
        """The rank, or where that is unknown a bound on it."""
        rank = self.solution.rank
        return int(np.count_nonzero(self.energy > SMALLEST_ENERGY)) if rank is None else rank

    @property
    def norm(self) -> float:
        """‖θ̂‖_G, or where θ̂ is 0 that of values of 1."""
        return float(np.sqrt(self._norm().unit))

    @property
    def typical(self) -> float:
        """The root-mean-square value."""
        return float(self.norm / np.sqrt(self.mass))

    def weighted(self, vector: Floats) -> Floats:
        """G times it."""
        return self._norm().weighted(vector)

    def gap(self, theta: Floats) -> Floats:
        """θ − θ̂, over the system's features."""
        return theta[self.system.features] - self.solution.theta

    def distance(self, theta: Floats) -> float:
        """‖θ − θ̂‖_G / ‖θ̂‖_G"""
        return self._norm().relative(self.gap(theta))

    def sampling_error(self) -> float | None:
        spread = self._spread()
        return None if spread is None else spread.relative

    def standard_errors(self) -> Floats:
        """Roughly, for each weight; 0 where there is no spread."""
        if (spread := self._spread()) is None:
            return np.zeros(len(self.energy))
        errors: Floats = np.sqrt(np.vecdot(spread.deviations, spread.deviations))
        return errors

    def timeline(self) -> Timeline | None:
        spread = self._spread()
        if spread is None or spread.timeline or self._timeline is None:
            return spread.timeline if spread else None
        moves = self._timeline(self.system, self.solution)
        return _timeline(moves, self._norm()) if moves else None

    def intervals(
        self, rows: Rows, confidence: float, covered: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """The centre and the half-width for each row; NaN where the data cannot say.

        `covered` tells which rows have enough data like them, if later rows are to count for that.
        """
        centre, half = np.full((2, count_rows(rows)), np.nan)
        if (spread := self._spread()) is None:
            return centre, half
        matrix, beyond = self.renumbered(rows)
        solution = self.solution
        step = _CHUNK // max(len(spread.weights) if solution.dense else 0, 64)
        for start in range(0, len(centre), step):
            part = slice(start, start + step)
            known = matrix[part]
            centre[part] = known @ solution.theta
            error, factor = spread.errors(known, confidence)
            enough = solution.covers(known) if covered is None else covered[part]
            half[part] = np.where(enough & ~beyond[part], factor * error, np.nan)
        return centre, half

    def combined(
        self, rows: Rows, weights: Floats, confidence: float, covered: Flags | None = None
    ) -> tuple[float, float, float]:
        """The centre, the half-width and the standard error of Σ weight · value.

        They are NaN unless each row that has a weight has an interval of its own.
        """
        spread, halves = self._spread(), self.intervals(rows, confidence, covered)[1]
        if spread is None or np.isnan(halves[weights != 0]).any():
            return np.nan, np.nan, np.nan
        row = (weights @ self.renumbered(rows)[0])[None]
        (error,), (factor,) = spread.errors(row, confidence)
        return float(row[0] @ self.solution.theta), factor * error, error

    def renumbered(self, rows: Rows) -> tuple[Matrix, Flags]:
        """The rows over the system's features, and which of them have others too."""
        features = self.system.features
        if not isinstance(rows, Sparse):
            return rows, np.zeros(len(rows), bool)
        numbers = self._places().take(rows.indices, mode="clip")
        known = numbers > 0
        indptr = np.append(0, known.cumsum())[rows.indptr]
        entries = rows.values[known], numbers[known] - 1, indptr
        beyond = row_sums(rows, abs(rows.values) * ~known) != 0
        return sparse.csr_array(entries, (len(beyond), len(features))), beyond


@lru_cache(256)
def _factors(blocks: int, confidence: float) -> tuple[Floats, Floats]:
    """Half-widths in standard errors, against the share of a row's noise that the blocks show.

    Where that is low the noise lies in few of them, which leaves few degrees of freedom.
    """
    shown = np.linspace(_LEAST_SHOWN, 1, 17)
    freedom = blocks / (blocks - shown * (blocks - 1)) - 1
    return shown, -special.stdtrit(freedom, (1 - confidence) / 2)


class _Norm:
    """The norm of G, in which the size of θ is the root-mean-square of its values."""

    def __init__(self, system: System, theta: Floats, start: Floats, mass: float) -> None:
        self._lower, self._energy = system.gram, system.energy
        self._diagonal = not isinstance(self._lower, np.ndarray) and self._lower.nnz <= len(theta)
        self.unit = self.inner(theta, theta)
        if not self.unit > 1e-14 * ((theta**2 + start**2) @ self._energy):  # only rounding
            self.unit = max(mass, 1)

    def inner(self, vectors: Floats, others: Floats) -> float:
        """Σ vᵀ G w over pairs of rows."""
        return float(np.vdot(self.weighted(vectors), others))

    def weighted(self, vectors: Floats) -> Floats:
        """G v for each row."""
        found = vectors * self._energy
        return found if self._diagonal else vectors @ self._lower + vectors @ self._lower.T - found

    def relative(self, vectors: Floats) -> float:
        """‖vectors‖_G / ‖θ̂‖_G, or the plain root-mean-square value where θ̂ is 0."""
        return float(np.sqrt(max(self.inner(vectors, vectors), 0) / self.unit))


def _spread(
    measure: Measure, system: System, solution: Solution, norm: _Norm, mass: float
) -> Spread | None:
    if not solution.unique or (measured := measure(system, solution)) is None:
        return None
    timeline, (moves, length, shown, successive, _) = _timeline(measured, norm), measured
    moves -= moves.mean(axis=0)
    # Blocks shorter than the chain's memory are correlated, and understate the error.
    while (
        successive
        and len(moves) >= 2 * FEWEST
        and (norm.inner(moves[1:], moves[:-1]) > 0.25 * (norm.inner(moves, moves) or 1))
    ):
        moves = moves[len(moves) % 2 :]
        moves, length = moves[::2] + moves[1::2], 2 * length
        moves -= moves.mean(axis=0)
    moves *= np.sqrt(mass / length / (len(moves) - 1))
    unit = inverse(system.energy)
    measurable = unit * (shown >= _LEAST_SHOWN)
    weights = np.column_stack([unit, measurable, measurable * shown])
    return Spread(np.ascontiguousarray(moves.T), weights, norm.relative(moves), timeline)


def _timeline(moves: Moves, norm: _Norm) -> Timeline | None:
    if moves.stretches is None:
        return None
    return Timeline(moves.stretches, norm.weighted(moves.rows) @ moves.rows.T / norm.unit)
