"""Solving A θ = b, by the method that suits the sums."""

import numpy as np

from tdserve.arrays import Floats
from tdserve.learning.statistics.solvers.dense import DenseSolution
from tdserve.learning.statistics.solvers.solution import Solution
from tdserve.learning.statistics.solvers.table import TableSolution
from tdserve.learning.statistics.solvers.tiles import TileSolution, lifts
from tdserve.learning.statistics.sums import MOST_DENSE_TILES, System

__all__ = ["Solution", "solve"]

_MOST_FADED = 2.0**40
"""A dense solve would lose tiles that have faded further among the rounding of the others."""


def solve(system: System, mass: float, start: Floats, guess: Floats) -> Solution:
    """`guess` is an earlier solution, from which a sparse solver sets out."""
    a, gram = system.a, system.gram
    if not isinstance(a, np.ndarray):
        assert not isinstance(gram, np.ndarray)
        if gram.nnz <= len(system.b):
            return TableSolution(system, start, guess)
        if len(system.b) > MOST_DENSE_TILES or lifts(system).max() > _MOST_FADED:
            return TileSolution(system, start, guess)
        a, gram = a.toarray(), gram.toarray()
    return DenseSolution(a, system.b, gram, mass, start)
