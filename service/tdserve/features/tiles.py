"""Tile coding: several grids, each shifted a little, with a feature for every cell.

Saved weights belong to the indices computed here, so the arithmetic must never change.
"""

import math
from itertools import count, islice
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from tdserve.arrays import Floats, Sparse
from tdserve.features.base import Count, Features, sparse_bytes
from tdserve.features.box import Box, BoxSpec

# Unsigned 64-bit arithmetic, which wraps round. NumPy's stubs lose track of the exact type.
Words: TypeAlias = NDArray[np.integer[Any]]

# A hashed tile's key reads its tiling and cells as digits in this base, modulo 2⁶⁴.
HASH_BASE = 0x9E3779B97F4A7C15
# Indices worked out at a time: few enough that the temporaries stay in the cache.
CHUNK = 2**15


class TileFeatures(BoxSpec):
    """An observation is a few raw numbers, which the service tile-codes."""

    how_to_shrink = 'Use fewer "tiles" or "tilings", or hash the tiles into a smaller "size"'

    kind: Literal["tiles"] = Field(description="The kind of features.")
    tilings: Count = Field(
        default=8, le=1024, description="The number of grids, and so of active features."
    )
    tiles: Count = Field(
        default=8, le=2**20, description="The tiles of one grid across each dimension's range."
    )
    size: Count | None = Field(
        default=None,
        description="Hash the tiles into this many features. Without it there are "
        "`tilings` × (`tiles` + 1)^dimensions, since a shifted grid overhangs the range.",
    )

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.size is not None and self.size < self.tilings:
            raise ValueError(
                f"size is {self.size}, and each of the {self.tilings} tilings needs features of "
                "its own; raise size, or leave it out for no hashing"
            )
        return self

    @property
    def capacity(self) -> int:
        return self.size or int(self.tilings * (self.tiles + 1) ** len(self.low))

    @property
    def active(self) -> int:
        return self.tilings

    def build(self) -> Features:
        return Tiles(self)


class Tiles(Box):
    """Each tiling owns a run of the features, so two tiles of one row never collide."""

    sparse = True

    def __init__(self, spec: TileFeatures) -> None:
        super().__init__(spec, spec.tiles)
        self._tilings = spec.tilings
        self._steps = spec.tiles * spec.tilings  # Across a range. A tile is `tilings` steps wide.
        self._hashed = spec.size is not None
        self._base = np.uint64(HASH_BASE if self._hashed else spec.tiles + 1)
        self._tiling = np.arange(spec.tilings, dtype=np.uint64)[:, None]
        # Shifting by (1, 3, 5, …) steps keeps the grids from lining up along the diagonal. A
        # stride that is coprime to the number of tilings reaches every offset.
        coprime = (k for k in count(1) if math.gcd(k, spec.tilings) == 1)
        strides = islice(coprime, len(spec.low))
        self._shifts = [stride * self._tiling % spec.tilings for stride in strides]
        self._starts = self._tiling * self.size // spec.tilings
        self._lengths = (self._tiling + 1) * self.size // spec.tilings - self._starts
        self.nbytes = self._tiling.nbytes * (len(self._shifts) + 3)

    def encode(self, points: Floats) -> Sparse:
        indices = np.empty((len(points), self._tilings), np.int64)
        rows = CHUNK // self._tilings
        for start in range(0, len(points), rows):
            indices[start : start + rows] = self._locate(points[start : start + rows]).T
        indptr = np.arange(0, indices.size + 1, self._tilings)
        return Sparse(indptr, indices.ravel(), np.ones(indices.size))

    def expanded_bytes(self, rows: int) -> int:
        return sparse_bytes(rows, self._tilings)

    def _locate(self, points: Floats) -> Words:
        """The feature of each point (a column) in each tiling (a row)."""
        steps = np.minimum(points.T * self._steps, self._steps - 1).astype(np.uint64, order="C")
        keys = self._tiling
        for step, shift in zip(steps, self._shifts, strict=True):
            keys = keys * self._base + (step + shift) // self._tilings
        return self._starts + _scramble(keys) % self._lengths if self._hashed else keys


def _scramble(keys: Words) -> Words:
    """SplitMix64's output function."""
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> 31)
