"""The observation is a sparse feature vector."""

from typing import Literal, cast

from pydantic import Field

from tdserve.arrays import Observations, Shape, Sparse
from tdserve.features.base import Count, Features, Spec


class SparseFeatures(Spec):
    """An observation is `{"indices": [...], "values": [...]}`. Without `values`, they are ones."""

    kind: Literal["sparse"] = Field(description="The kind of features.")
    size: Count = Field(description="The number of features: indices run from 0 to `size` − 1.")

    @property
    def capacity(self) -> int:
        return self.size

    @property
    def shape(self) -> Shape:
        return Shape("sparse", self.size)

    def build(self) -> Features:
        return SparseVector(self)


class SparseVector(Features):
    sparse = True

    def __init__(self, spec: SparseFeatures) -> None:
        self.size = spec.size

    def lookup(self, obs: Observations) -> Sparse:
        return cast("Sparse", obs)

    def expanded_bytes(self, rows: int) -> int:
        return 0
