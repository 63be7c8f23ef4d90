"""The observation is the feature vector."""

from typing import Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from tdserve.arrays import Floats, Observations, Shape
from tdserve.features.base import MOST_NAMES, Count, Features, Name, Spec, constant_among


class VectorFeatures(Spec):
    """An observation is the feature vector itself. A bare number is short for this."""

    kind: Literal["vector"] = Field(description="The kind of features.")
    size: Count = Field(description="The length of an observation.")
    bias: bool = Field(default=False, description="Append a constant 1 to every observation.")
    names: list[Name] | None = Field(
        default=None,
        max_length=MOST_NAMES,
        exclude_if=lambda names: names is None,
        description="One for each entry. They label the weights, and observations may then come "
        "as objects or columns by these names.",
    )

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if self.names is not None and not self.size == len(self.names) == len(set(self.names)):
            raise ValueError(f"names must be {self.size:,} different ones, one for each entry")
        return self

    @property
    def capacity(self) -> int:
        return self.size + self.bias

    @property
    def shape(self) -> Shape:
        return Shape("vector", self.size, tuple(self.names or ()))

    def build(self) -> Features:
        return Vector(self)


class Vector(Features):
    sparse = False

    def __init__(self, spec: VectorFeatures) -> None:
        self.size = spec.capacity
        self._bias = spec.bias
        if spec.names:
            self.labels = spec.names + [constant_among(spec.names)] * spec.bias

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
