"""Carrying a solution forward through a few more rows, for far less than solving again."""

from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.refining.dense import DenseRefinement
from tdserve.learning.statistics.refining.refinement import Refinement
from tdserve.learning.statistics.refining.table import TableRefinement
from tdserve.learning.statistics.refining.tiles import TileRefinement
from tdserve.learning.statistics.solvers.dense import DenseSolution
from tdserve.learning.statistics.solvers.table import TableSolution
from tdserve.learning.statistics.solvers.tiles import TileSolution

__all__ = ["Refinement", "refinement_of"]


def refinement_of(fit: Fit, blueprint: Blueprint) -> Refinement | None:
    """None where only a new solve will do."""
    solution = fit.solution
    if isinstance(solution, DenseSolution) and solution.unique:
        # While rows are few, the first whose features overlap makes the solution wild.
        may_turn_wild = not solution.basis.overlapping and fit.mass < 2 * solution.basis.rank
        return None if may_turn_wild else DenseRefinement(fit, solution, blueprint)
    if isinstance(solution, TableSolution) and solution.usable and blueprint.is_table:
        return TableRefinement(fit, solution, blueprint)
    if isinstance(solution, TileSolution) and solution.usable and not blueprint.half_life:
        return TileRefinement(fit, blueprint)
    return None
