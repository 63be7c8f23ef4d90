"""Sampling rows by their number in the stream, so that cuts and restarts do not matter."""

from typing import NamedTuple

import numpy as np

from tdserve.kernels.compiled import GOLDEN, inlined

_LONGEST = 1024


class Sampling(NamedTuple):
    """The fewest rows to take."""

    of_stream: int
    of_half_life: int

    def stride(self, count: int, half_life: float | None) -> int:
        """One row in so many is taken. It changes only where the count is a power of two."""
        stride = min(count // self.of_stream, _LONGEST)
        if half_life:
            stride = min(stride, int(half_life) // self.of_half_life)
        return 1 << max(stride.bit_length() - 1, 0)


@inlined
def is_sampled(row: int, stride: int) -> bool:
    """By multiples of the golden ratio, which fall evenly on every phase of a periodic stream."""
    fraction = (np.uint64(row) * GOLDEN) >> np.uint64(32)
    return bool(fraction * np.uint64(stride) < np.uint64(2**32))
