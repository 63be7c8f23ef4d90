"""The Fourier basis: cos(π c·x) for x in the unit cube and every c in {0, …, order}ᵈ."""

from typing import Literal

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats
from tdserve.features.base import Count, Features
from tdserve.features.box import Box, BoxSpec


class FourierFeatures(BoxSpec):
    """An observation is a few raw numbers, which the service expands in a basis of cosines."""

    how_to_shrink = (
        'A Fourier basis has (order + 1)^dimensions of them: lower "order", keep fewer '
        'dimensions, or use "tiles" features with a "size"'
    )

    kind: Literal["fourier"] = Field(description="The kind of features.")
    order: Count = Field(
        default=3,
        le=1023,
        description="The most half-waves across each range. There are (`order` + 1)^dimensions "
        "features, of which the first is a constant.",
    )

    @property
    def capacity(self) -> int:
        return int((self.order + 1) ** len(self.low))

    def build(self) -> Features:
        return Fourier(self)


class Fourier(Box):
    """Features are ordered by c, with the last dimension changing fastest."""

    sparse = False

    def __init__(self, spec: FourierFeatures) -> None:
        super().__init__(spec, spec.order)
        self._frequencies = np.pi * np.arange(spec.order + 1)

    def encode(self, points: Floats) -> Floats:
        # A matrix product would be shorter, but BLAS rounds a row differently in a larger batch.
        angles = points[:, :1] * self._frequencies
        for x in points.T[1:]:
            sums = angles[:, :, None] + x[:, None, None] * self._frequencies
            angles = sums.reshape(len(points), angles.shape[1] * len(self._frequencies))
        rows = np.ascontiguousarray(angles)
        np.cos(rows, out=rows)
        return rows

    def expanded_bytes(self, rows: int) -> int:
        return 8 * rows * self.size
