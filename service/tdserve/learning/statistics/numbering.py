"""Sparse features numbered as they appear, so that cost follows those that have been seen."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Ints, grown
from tdserve.kernels.compiled import inlined
from tdserve.state import State, require, take


class Seen(NamedTuple):
    used: Ints
    """One number: how many features have been seen."""
    numbers: Ints
    """For each feature, its number plus 1, or 0."""
    features: Ints


@inlined
def number(seen: Seen, feature: int) -> int:
    """A new feature is added, so there must be an `unused` number for it."""
    if not seen.numbers[feature]:
        seen.features[seen.used[0]] = feature
        seen.used[0] += 1
        seen.numbers[feature] = seen.used[0]
    return int(seen.numbers[feature] - 1)


@inlined
def unused(seen: Seen) -> int:
    return int(len(seen.features) - seen.used[0])


class Numbering:
    def __init__(self, size: int) -> None:
        self.seen = Seen(np.array([0]), np.zeros(size, np.int64), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return int(self.seen.used[0])

    @property
    def features(self) -> Ints:
        return self.seen.features[: len(self)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.seen)

    def grow(self, size: int) -> None:
        self.seen = self.seen._replace(numbers=grown(self.seen.numbers, size))

    def reserve(self, more: int) -> int:
        """Make sure of so many unused numbers. Returns how many it had to add."""
        features = self.seen.features
        if len(self) + more <= len(features):
            return 0
        added = len(features) // 2 + 2 * more
        self.seen = self.seen._replace(features=np.append(features, np.zeros(added, np.int64)))
        return added

    def state(self) -> State:
        return {"features": self.features}

    def load(self, state: State, extent: int) -> None:
        features = take(state, "features", np.int64, [None], low=0, high=extent - 1)
        numbers = self.seen.numbers
        numbers[features] = np.arange(1, len(features) + 1)
        require(np.count_nonzero(numbers) == len(features), "the sums list a feature twice")
        self.seen = Seen(np.array([len(features)]), numbers, features.copy())
