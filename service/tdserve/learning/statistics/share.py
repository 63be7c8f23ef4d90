"""One block's share of the sums, over the features that had been seen when it closed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Ints, Sparse
from tdserve.learning.statistics.sums import Matrix
from tdserve.state import State, nest, require, take, take_sparse


class Share(NamedTuple):
    """Never changed in place."""

    b: Floats
    a: Matrix
    """Empty once folded, when `b` is the residual itself."""
    energy: Floats
    """Of the transitions that `a` holds."""

    def residual(self, theta: Floats) -> Floats:
        return padded(self.b, len(theta)) - padded(self.a @ theta[: len(self.energy)], len(theta))

    def plus(self, other: "Share") -> "Share":
        return Share(*map(added, self, other))

    def less(self, earlier: "Share") -> "Share":
        size = len(self.b)
        return Share(*(now - padded(then, size) for now, then in zip(self, earlier, strict=True)))

    @property
    def matrix_bytes(self) -> int:
        a = self.a
        stored = a.nbytes if isinstance(a, np.ndarray) else 16 * a.nnz + 8 * len(a.indptr)
        return stored + self.energy.nbytes


def compressed(a: Matrix) -> sparse.csr_array:
    """Several times as quick as SciPy's own conversion."""
    if not isinstance(a, np.ndarray):
        return a
    rows, columns = np.divmod(np.flatnonzero(a != 0), max(len(a), 1))
    indptr = rows.searchsorted(np.arange(len(a) + 1)).astype(np.int32)
    return sparse.csr_array((a[rows, columns], columns.astype(np.int32), indptr), a.shape)


def padded(array: Matrix, size: int) -> Matrix:
    """With zeros for the features that appeared later."""
    more = size - array.shape[0]
    if not more:
        return array
    if not isinstance(array, np.ndarray):
        indptr = np.concatenate([array.indptr, array.indptr[-1:].repeat(more)])
        return sparse.csr_array((array.data, array.indices, indptr), (size, size))
    wide = np.zeros((size,) * array.ndim)
    wide[tuple(map(slice, array.shape))] = array
    return wide


def added(first: Matrix, second: Matrix) -> Matrix:
    size = max(first.shape[0], second.shape[0])
    return padded(first, size) + padded(second, size)


def pack(shares: list[Share]) -> State:
    """End to end, since each saved array costs as much as thousands of numbers."""
    vectors, matrices, energies = zip(*shares, strict=True)
    state = {
        "sizes": np.array([[len(share.b), len(share.energy)] for share in shares]),
        "b": np.concatenate(vectors),
        "energy": np.concatenate(energies),
    }
    if isinstance(matrices[0], np.ndarray):
        return state | {"a": np.concatenate(matrices, axis=None)}
    counts = np.concatenate([[0], *(np.diff(a.indptr) for a in matrices)], dtype=np.int64)
    indices = np.concatenate([a.indices for a in matrices], dtype=np.int64)
    rows = Sparse(counts.cumsum(), indices, np.concatenate([a.data for a in matrices]))
    return state | nest("a", rows._asdict())


def unpack(state: State, count: int, features: int, dense: bool) -> list[Share]:
    """The state is untrusted."""
    lengths, sizes = take(state, "sizes", np.int64, [count, 2], low=0, high=features).T
    require((sizes <= lengths).all(), "a block has too many features")
    matrices: list[Matrix]
    if dense:
        flat = _pieces(state, "a", sizes**2)
        matrices = [a.reshape(size, size) for a, size in zip(flat, sizes, strict=True)]
    else:
        rows = take_sparse(state, "a", int(sizes.sum()), features)
        ends = zip(sizes.cumsum(), sizes, strict=True)
        matrices = [_square(rows, end - size, size) for end, size in ends]
    return list(map(Share, _pieces(state, "b", lengths), matrices, _pieces(state, "energy", sizes)))


def _pieces(state: State, name: str, lengths: Ints) -> list[Floats]:
    whole = take(state, name, np.float64, [int(lengths.sum())])
    return [piece.copy() for piece in np.split(whole, lengths.cumsum()[:-1])]


def _square(rows: Sparse, first: int, size: int) -> sparse.csr_array:
    indptr = rows.indptr[first : first + size + 1]
    entries = slice(indptr[0], indptr[-1])
    require((rows.indices[entries] < size).all(), "a block has too many features")
    places = (array.astype(np.int32) for array in (rows.indices[entries], indptr - indptr[0]))
    return sparse.csr_array((rows.values[entries].copy(), *places), (size, size))
