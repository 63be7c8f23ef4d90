"""The observation is the feature vector."""

from typing import Literal, cast

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Observations, Shape
from tdserve.features.base import Count, Features, Spec


class VectorFeatures(Spec):
    """An observation is the feature vector itself. A bare number is short for this."""

    kind: Literal["vector"] = Field(description="The kind of features.")
    size: Count = Field(description="The length of an observation.")
    bias: bool = Field(default=False, description="Append a constant 1 to every observation.")

    @property
    def capacity(self) -> int:
        return self.size + self.bias

    @property
    def shape(self) -> Shape:
        return Shape("vector", self.size)

    def build(self) -> Features:
        return Vector(self)


class Vector(Features):
    sparse = False

    def __init__(self, spec: VectorFeatures) -> None:
        self.size = spec.capacity
        self._bias = spec.bias

    def lookup(self, obs: Observations) -> Floats:
        given = cast("Floats", obs)
        if not self._bias:
            return given
        rows = np.empty((len(given), self.size))
        rows[:, :-1] = given
        rows[:, -1] = 1.0
        return rows

    def expanded_bytes(self, rows: int) -> int:
        return 8 * rows * self.size if self._bias else 0
