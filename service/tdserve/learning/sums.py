"""Running sums for A = Σ φ (φ − β φ′)ᵀ, b = Σ r φ and G = Σ φ φᵀ.

All three are φ times something, so they share one matrix: row j is [bⱼ | Aⱼ | Gⱼ], with only the
lower triangle of G. Each entry takes its terms one at a time, in the order of the stream. Its bits
therefore do not depend on how the stream was cut, which a BLAS product would not give.
"""

import numpy as np

from tdserve.arrays import Floats, Rows, Sparse
from tdserve.learning.compiled import LARGEST, entry, inlined, kernel, width
from tdserve.learning.transitions import Transitions
from tdserve.state import State, require, take

_GROUP = 8  # dense rows added in one pass over an entry
_PANEL = 32  # dense rows added while a row of the sums stays in cache


@kernel
def _add_sparse(batch: Transitions, sums: Floats) -> None:
    obs, ahead, gram = batch.obs, batch.next_obs, 1 + len(sums)
    for i in range(len(batch.reward)):
        discount = batch.discount[i]
        for k in range(width(obs, i)):
            j, x = entry(obs, i, k)
            sums[j, 0] += x * batch.reward[i]
            for m in range(width(obs, i)):
                other, y = entry(obs, i, m)
                sums[j, 1 + np.int64(other)] += x * y
                if other <= j:
                    sums[j, gram + np.int64(other)] += x * y
            for m in range(width(ahead, i) if discount != 0 else 0):
                other, y = entry(ahead, i, m)
                sums[j, 1 + np.int64(other)] -= x * (discount * y)


@inlined
def _lay_out(batch: Transitions, i: int, line: Floats) -> None:
    """line = [r | φ − β φ′ | φ]"""
    size, discount = width(batch.obs, i), batch.discount[i]
    drop, features = line[1:], line[1 + size :]
    line[0] = batch.reward[i]
    for k in range(size):
        x = entry(batch.obs, i, k)[1]
        drop[k], features[k] = x - discount * entry(batch.next_obs, i, k)[1], x


@inlined
def _add_group(row: Floats, count: int, lines: Floats, column: int) -> None:
    """row += Σₜ lines[t, column] · lines[t] over eight lines, with one load and store of `row`."""
    x = lines[:, column]
    x0, x1, x2, x3, x4, x5, x6, x7 = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]
    for k in range(count):
        y = lines[:, k]
        half = row[k] + x0 * y[0] + x1 * y[1] + x2 * y[2] + x3 * y[3]
        row[k] = half + x4 * y[4] + x5 * y[5] + x6 * y[6] + x7 * y[7]


@kernel
def _add_dense(batch: Transitions, sums: Floats, lines: Floats) -> None:
    size = len(sums)
    for start in range(0, len(batch.reward), len(lines)):
        count = min(len(lines), len(batch.reward) - start)
        for t in range(count):
            _lay_out(batch, start + t, lines[t])
        grouped = count - count % _GROUP
        for j in range(size):
            row, column = sums[j], 1 + size + j
            # A little past the diagonal, so that the loop ends on a whole vector.
            used = min((column + _GROUP) // _GROUP * _GROUP, len(row))
            for t in range(0, grouped, _GROUP):
                _add_group(row, used, lines[t : t + _GROUP], column)
            for t in range(grouped, count):
                x = lines[t, column]
                for k in range(used):
                    row[k] += x * lines[t, k]


def _columns(room: int) -> int:
    return -(-(1 + 2 * room) // _GROUP) * _GROUP


class Sums:
    def __init__(self, size: int) -> None:
        self._sums = np.zeros((size, _columns(size)))

    @staticmethod
    def bytes_for(size: int) -> int:
        return 8 * size * _columns(size)

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    def grow(self, size: int) -> None:
        room = len(self._sums)
        if size > room:
            old = self.parts(room)
            size = max(size, room + room // 4)
            self._sums = np.zeros((size, _columns(size)))
            for part, values in zip(self.parts(room), old, strict=True):
                part[...] = values

    def update(self, batch: Transitions) -> None:
        rows: Rows = batch.obs
        if isinstance(rows, Sparse):
            _add_sparse(batch, self._sums)
        else:
            lines = np.zeros((min(len(rows), _PANEL), self._sums.shape[1]))
            _add_dense(batch, self._sums, lines)

    def parts(self, extent: int) -> tuple[Floats, Floats, Floats]:
        """Views of A, b and G for the first features. G is right on and below its diagonal."""
        rows, gram = self._sums[:extent], 1 + len(self._sums)
        return rows[:, 1 : 1 + extent], rows[:, 0], rows[:, gram : gram + extent]

    def state(self, extent: int) -> State:
        a, b, gram = self.parts(extent)
        return {"sums": np.column_stack([b, a, gram])}

    def load(self, state: State, extent: int) -> None:
        bound = 4 * LARGEST**2
        saved = take(state, "sums", np.float64, [extent, 1 + 2 * extent], low=-bound, high=bound)
        a, b, gram = self.parts(extent)
        b[:], a[:], gram[:] = saved[:, 0], saved[:, 1 : 1 + extent], saved[:, 1 + extent :]
        require((gram.diagonal() >= 0).all(), "a sum of squares is negative")
