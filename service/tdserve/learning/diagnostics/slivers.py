"""The dimensions in which observations keep to a small part of their bounds."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from tdserve.arrays import Floats

_STRAY = 0.02
"""The share of readings at each end that is left out of a range."""
_NARROW, _FEWEST_CELLS = 0.05, 2
_HOPELESS = 1e-3
"""A share that no amount of wandering is likely to make up for."""
_FEWEST_ROWS, _FEWEST_IF_HOPELESS = 500, 100


class BoxSample(Protocol):
    """Raw observations from all along a stream, oldest first, and the bounds that they are for."""

    @property
    def rows(self) -> Floats: ...
    @property
    def drawn_from(self) -> int: ...
    @property
    def low(self) -> Floats: ...
    @property
    def high(self) -> Floats: ...
    @property
    def cells(self) -> int: ...


class Sliver(NamedTuple):
    dimension: int
    share: float
    low: float
    """With `high`, bounds that would suit the data."""
    high: float


def slivers_in(sample: BoxSample) -> list[Sliver]:
    """Narrowest first."""
    rows = sample.rows
    if sample.drawn_from < _FEWEST_IF_HOPELESS or len(rows) < 2:
        return []
    least, most = np.quantile(rows, [_STRAY, 1 - _STRAY], axis=0)
    shares = (most - least) / (sample.high - sample.low)
    # Readings that differ only by rounding are constant, and those outside count as clipped.
    varies = most - least > 1e-9 * np.maximum(abs(least), abs(most))
    narrow = varies & (most > sample.low) & (least < sample.high)
    narrow &= shares < min(_NARROW, _FEWEST_CELLS / sample.cells)
    # A slow process may only be setting out. One that has settled keeps returning to its past.
    older, newer = np.array_split(rows, 2)
    settled = np.ones(len(shares), bool)
    for one, other in (older, newer), (newer, older):
        middle = np.median(other, axis=0)
        settled &= (one.min(axis=0) <= middle) & (middle <= one.max(axis=0))
    narrow &= (shares < _HOPELESS) | (settled & (sample.drawn_from >= _FEWEST_ROWS))
    found = [
        Sliver(int(j), shares[j], *_padded(float(least[j]), float(most[j])))
        for j in np.flatnonzero(narrow)
    ]
    return sorted(found, key=lambda sliver: sliver.share)


def _padded(least: float, most: float) -> tuple[float, float]:
    """With room for the readings that were left out, in round numbers."""
    margin = (most - least) / 4
    digits = -math.floor(math.log10(most - least) - 0.7)
    return round(least - margin, digits), round(most + margin, digits)
