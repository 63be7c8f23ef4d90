"""An order of the unknowns in which a sparse matrix is cheap to factorise, if one is easily found.

SuperLU's own orderings can take minutes on a well connected graph, and cannot be told to give up.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from tdserve.learning.kernels.compiled import kernel

Indices = NDArray[np.int32]

_THIN = 500
"""The work of a factorisation, for each entry, that is still cheaper than iterating."""


def thin_order(matrix: sparse.csr_array) -> Indices | None:
    """Depth first suits chains that branch or meet. Breadth first suits strips and small grids."""
    graph = sparse.csr_array(abs(matrix) + abs(matrix.T))
    for method in _by_depth, _by_breadth:
        order, scratch = method(graph), np.full((3, graph.shape[0]), -1, np.int32)
        if _affordable(*structure(graph), order, _THIN * matrix.nnz, scratch):
            return order
    return None


def _by_breadth(graph: sparse.csr_array) -> Indices:
    return np.ascontiguousarray(csgraph.reverse_cuthill_mckee(graph, True), np.int32)


def _by_depth(graph: sparse.csr_array) -> Indices:
    found = np.zeros((4, graph.shape[0]), np.int32)
    _search(*structure(graph), found)
    order: Indices = found[0]
    return order


def structure(graph: sparse.csr_array) -> tuple[Indices, Indices]:
    """Its `indptr` and `indices`, of the one type that kernels are compiled for."""
    return np.asarray(graph.indptr, np.int32), np.asarray(graph.indices, np.int32)


@kernel
def _search(indptr: Indices, indices: Indices, found: Indices) -> None:
    """List the nodes in `found[0]` as a depth-first search is done with them."""
    order, path, tried, seen, done = found[0], found[1], found[2], found[3], 0
    for root in range(len(order)):
        path[0], depth = root, 0 if seen[root] else 1
        while depth:
            node = path[depth - 1]
            seen[node], at = True, indptr[node] + tried[node]
            if at == indptr[node + 1]:
                order[done] = node
                done, depth = done + 1, depth - 1
                continue
            tried[node] += 1
            if not seen[indices[at]]:
                path[depth] = indices[at]
                depth += 1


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
