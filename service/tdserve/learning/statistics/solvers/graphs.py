"""Searches of a sparse matrix's graph.

SciPy has these, but holds the GIL throughout. For a million states that stops the whole server for
a third of a second at a time.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tdserve.kernels.compiled import kernel

Indices = NDArray[np.int32]


def structure(graph: sparse.csr_array) -> tuple[Indices, Indices]:
    """Its `indptr` and `indices`, of the one type that kernels are compiled for."""
    return np.asarray(graph.indptr, np.int32), np.asarray(graph.indices, np.int32)


def by_depth(graph: sparse.csr_array) -> Indices:
    """The nodes, as a depth-first search is done with them."""
    return _depth_first(graph, np.arange(graph.shape[0], dtype=np.int32))[0]


def by_breadth(graph: sparse.csr_array) -> Indices:
    """Reverse Cuthill–McKee: breadth first from a node of least degree, and then backwards."""
    roots = np.diff(graph.indptr).argsort(kind="stable").astype(np.int32)
    order, seen = np.zeros((2, len(roots)), np.int32)
    _spread(*structure(graph), roots, order, seen)
    return np.ascontiguousarray(order[::-1])


def strong_components(graph: sparse.csr_array) -> Indices:
    """Each node's component, by Kosaraju's method. No link leads to a higher number."""
    return _depth_first(graph, by_depth(sparse.csr_array(graph.T))[::-1].copy())[1] - 1


def _depth_first(graph: sparse.csr_array, roots: Indices) -> tuple[Indices, Indices]:
    """The nodes in the order of finishing, and each node's tree, numbered from 1."""
    found = np.zeros((4, len(roots)), np.int32)
    _descend(*structure(graph), roots, found)
    return found[0], found[1]


@kernel
def _descend(indptr: Indices, indices: Indices, roots: Indices, found: Indices) -> None:
    order, tree, path, tried = found[0], found[1], found[2], found[3]
    done = trees = 0
    for root in roots:
        path[0], depth = root, 0 if tree[root] else 1
        trees += depth
        while depth:
            node = path[depth - 1]
            tree[node], at = trees, indptr[node] + tried[node]
            if at == indptr[node + 1]:
                order[done] = node
                done, depth = done + 1, depth - 1
                continue
            tried[node] += 1
            if not tree[indices[at]]:
                path[depth] = indices[at]
                depth += 1


@kernel
def _spread(
    indptr: Indices, indices: Indices, roots: Indices, order: Indices, seen: Indices
) -> None:
    done = listed = 0
    for root in roots:
        if not seen[root]:
            order[listed], seen[root] = root, True
            listed += 1
        while done < listed:
            for at in range(indptr[order[done]], indptr[order[done] + 1]):
                if not seen[indices[at]]:
                    order[listed], seen[indices[at]] = indices[at], True
                    listed += 1
            done += 1
