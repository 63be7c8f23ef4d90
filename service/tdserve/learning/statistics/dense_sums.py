"""The sums as one dense matrix.

Row j is [bⱼ | Aⱼ | Gⱼ], with only the lower triangle of G, so that where z is φ one pass adds to
all three. Each entry takes its terms one at a time, in the order of the stream. Its bits therefore
do not depend on how the stream was cut, which a BLAS product would not give. See `panel.py`.
"""

import math
from typing import cast

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, Sparse
from tdserve.kernels.cells import aligned
from tdserve.kernels.compiled import LARGEST, entry, kernel, width
from tdserve.kernels.simd import LANES, TILE_ROWS
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Progress
from tdserve.learning.statistics.panel import Panel
from tdserve.learning.statistics.share import padded
from tdserve.learning.statistics.sums import Product, Sums, System
from tdserve.learning.transitions import Transitions, ratio_of, weight_of
from tdserve.state import State, require, take

_WIDE = 128
"""From so many features on, a pass over the sums is dear, so rows wait for a full panel."""


@kernel
def _add_sparse(batch: Transitions, sums: Floats) -> None:
    obs, ahead, gram = batch.obs, batch.next_obs, 1 + len(sums)
    for i in range(len(batch.reward)):
        discount, weight = batch.discount[i], weight_of(batch, i)
        for k in range(width(batch.trace, i)):
            j, z = entry(batch.trace, i, k)
            z *= weight
            sums[j, 0] += z * batch.reward[i]
            for m in range(width(obs, i)):
                other, y = entry(obs, i, m)
                sums[j, 1 + np.int64(other)] += z * y
            for m in range(width(ahead, i) if discount != 0 else 0):
                other, y = entry(ahead, i, m)
                sums[j, 1 + np.int64(other)] -= z * (discount * y)
        for k in range(width(obs, i)):
            j, x = entry(obs, i, k)
            x *= weight * ratio_of(batch, i)
            for m in range(width(obs, i)):
                other, y = entry(obs, i, m)
                if other <= j:
                    sums[j, gram + np.int64(other)] += x * y


def _product(stores: list[Floats], theta: Floats) -> Floats:
    product: Floats = padded(stores[2][: len(theta), : len(theta)], len(theta)) @ theta
    return product


def _extent(batch: Transitions) -> int:
    """As the monitor will count it, for sparse rows."""
    obs, ahead = cast("Sparse", batch.obs), cast("Sparse", batch.next_obs)
    onward = (batch.discount != 0).repeat(np.diff(ahead.indptr))
    here, there = (rows.indices[rows.indptr[0] : rows.indptr[-1]] for rows in (obs, ahead))
    return 1 + int(max(here.max(initial=-1), there[onward].max(initial=-1)))


def _shape(size: int) -> tuple[int, int]:
    """Space for `size` features, in whole tiles."""
    capacity = -(-size // TILE_ROWS) * TILE_ROWS
    return capacity, -(-(1 + 2 * capacity) // LANES) * LANES


class DenseSums(Sums):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._progress, self._size, self._traced = progress, size, blueprint.trace_decay > 0
        self._width = progress.extent if blueprint.is_record else size
        """Of `stores`. A record's size runs ahead of the stream, as far as a batch reaches."""
        self._sums = aligned(*_shape(size))
        self._panel: Panel | None = None

    @staticmethod
    def bytes_for(size: int) -> int:
        return 8 * math.prod(_shape(size))

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes + (self._panel.nbytes if self._panel else 0)

    @property
    def saved_bytes(self) -> int:
        return self.bytes_for(self._progress.extent)

    @property
    def solve_bytes(self) -> int:
        return 5 * self.saved_bytes

    @property
    def features(self) -> Ints:
        return np.arange(self._progress.extent)

    def grow(self, size: int) -> None:
        capacity, self._size = len(self._sums), size
        if size > capacity:
            old = self._parts(capacity)
            self._sums = aligned(*_shape(max(size, capacity + capacity // 4)))
            for part, values in zip(self._parts(capacity), old, strict=True):
                part[...] = values

    def update(self, batch: Transitions) -> None:
        rows: Rows = batch.obs
        if isinstance(rows, Sparse):
            _add_sparse(batch, self._sums)
            if self._width < self._size:
                self._width = max(self._width, _extent(batch))
            return
        self._panel = self._panel or Panel(self._sums, self._traced)
        self._panel.add(batch)
        if self._size < _WIDE:
            self._catch_up()

    def _catch_up(self) -> None:
        """It changes no bit of what the sums will come to, so anyone may call it at any time."""
        if self._panel:
            self._panel.finish()
            self._panel = None

    def system(self) -> System:
        if self._progress.weight != 1:
            return self.frozen()
        return System(self.features, *self._parts(self._progress.extent))

    def frozen(self) -> System:
        a, b, gram = (part / self._progress.weight for part in self._parts(self._progress.extent))
        return System(self.features, a, b, np.tril(gram))

    def rescale(self, factor: float) -> None:
        self._catch_up()
        self._sums *= factor

    def stores(self) -> list[Floats]:
        a, b, gram = self._parts(self._width)  # The extent lags while a batch is being added.
        return [b, gram.diagonal(), a]

    def product(self) -> Product:
        return _product

    def _parts(self, extent: int) -> tuple[Floats, Floats, Floats]:
        self._catch_up()
        rows, gram = self._sums[:extent], 1 + len(self._sums)
        return rows[:, 1 : 1 + extent], rows[:, 0], rows[:, gram : gram + extent]

    def state(self) -> State:
        a, b, gram = self._parts(self._progress.extent)
        return {"sums": np.column_stack([b, a, gram])}

    def load(self, state: State) -> None:
        extent, bound = self._progress.extent, 4 * LARGEST**2 * self._progress.weight
        saved = take(state, "sums", np.float64, [extent, 1 + 2 * extent], low=-bound, high=bound)
        self._width = max(self._width, extent)
        a, b, gram = self._parts(extent)
        b[:], a[:], gram[:] = saved[:, 0], saved[:, 1 : 1 + extent], saved[:, 1 + extent :]
        require((gram.diagonal() >= 0).all(), "a sum of squares is negative")
