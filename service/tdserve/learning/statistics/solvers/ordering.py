"""An order of the unknowns in which a sparse matrix is cheap to factorise, if one is easily found.

SuperLU's own orderings can take minutes on a well connected graph, and cannot be told to give up.
"""

import numpy as np
from scipy import sparse

from tdserve.kernels.compiled import kernel
from tdserve.learning.statistics.solvers.graphs import Indices, by_breadth, by_depth, structure

_THIN = 500
"""The work of a factorisation, for each entry, that is still cheaper than iterating."""


def thin_order(matrix: sparse.csr_array) -> Indices | None:
    """Depth first suits chains that branch or meet. Breadth first suits strips and small grids."""
    graph = sparse.csr_array(abs(matrix) + abs(matrix.T))
    for method in by_depth, by_breadth:
        order, scratch = method(graph), np.full((3, graph.shape[0]), -1, np.int32)
        if _affordable(*structure(graph), order, _THIN * matrix.nnz, scratch):
            return order
    return None


@kernel
def _affordable(
    indptr: Indices, indices: Indices, order: Indices, budget: int, scratch: Indices
) -> bool:
    """Whether the squared heights of the factor's columns add up to no more than the budget.

    A row of the factor has an entry for each node on the elimination tree's paths from the row's
    earlier neighbours (Liu, 1990).
    """
    parent, last_row, height = scratch[0], scratch[1], scratch[2]
    for row in order:
        last_row[row], height[row] = row, 0
        for at in range(indptr[row], indptr[row + 1]):
            column = indices[at]
            while last_row[column] >= 0 and last_row[column] != row:
                last_row[column] = row
                budget -= 2 * height[column] + 1
                height[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if budget < 0:
            return False
    return True
