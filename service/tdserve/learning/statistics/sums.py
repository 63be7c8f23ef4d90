"""The sums A = Σ z (φ − β φ′)ᵀ, b = Σ z r and G = Σ ρ φ φᵀ, whether held dense or sparse.

A ratio ρ averages 1 at every observation, so G is no different for it in the long run. But a row
that counts for nothing in A must count for nothing in G, or A would be singular where G is not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from tdserve.arrays import Floats, Ints
from tdserve.learning.transitions import Transitions
from tdserve.state import State

Matrix: TypeAlias = Floats | sparse.csr_array
Product: TypeAlias = Callable[[list[Floats], Floats], Floats]
"""A θ, from copies of `stores()` or differences between them, of now or of any earlier time."""

SMALLEST_ENERGY = 1e-280
"""A feature whose squares add up to less has underflowed, and counts as never seen."""
MOST_DENSE_TILES = 1024
"""A tile code of up to so many features is solved as a dense matrix."""
SUM_BOUND = 1e306
"""On a saved sum, so that all the blocks together stay finite."""


def bounded(numbers: Floats) -> Floats:
    """A wild solution is no reason to refuse a batch, nor to save what cannot be loaded."""
    return np.where(np.abs(numbers) <= SUM_BOUND, numbers, 0.0)


class Moments(NamedTuple):
    """What a table's Σ δ² takes, for each state and for each pair of a state and its successor."""

    reward_squares: Floats
    sources: Ints
    targets: Ints
    discounts: Floats
    """For each pair: Σ β, Σ β r and Σ β², with each row by its ratio or the action's chance."""


class System(NamedTuple):
    """The sums over the features seen so far. Later systems only add features at the end."""

    features: Ints
    """The feature that each row and column stands for."""
    a: Matrix
    b: Floats
    gram: Matrix
    """G, on and below its diagonal."""
    visits: Ints | None = None
    """For a table or tile code that forgets: what its energies would be if it did not."""

    @property
    def energy(self) -> Floats:
        """Each feature's sum of squares. For a table, that is a state's visits."""
        energy: Floats = self.gram.diagonal()
        return energy

    def places(self) -> Ints:
        """Each feature's place among these, plus 1, or 0. The last entry stands for all beyond."""
        # The operating system hands out untouched zeros for nothing.
        places = np.zeros(self.features.max(initial=0) + 2, np.int64)
        places[self.features] = np.arange(1, len(self.features) + 1)
        return places


class Sums(ABC):
    @property
    @abstractmethod
    def features(self) -> Ints:
        """Those of `system()`."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    @abstractmethod
    def saved_bytes(self) -> int:
        """It depends on the stream alone, where `nbytes` also counts spare space."""

    @property
    @abstractmethod
    def solve_bytes(self) -> int:
        """About the most memory that a solve of them takes, with its intervals."""

    @abstractmethod
    def grow(self, size: int) -> None: ...

    @abstractmethod
    def update(self, batch: Transitions) -> None: ...

    @abstractmethod
    def system(self) -> System:
        """With the latest row counting 1. It may hold live views, and junk above G's diagonal."""

    def frozen(self) -> System:
        """A system that later updates leave alone."""
        return self.system()

    @abstractmethod
    def rescale(self, factor: float) -> None: ...

    @abstractmethod
    def stores(self) -> list[Floats]:
        """Live views of b, the energies, and then whatever holds A. Each grows only at its ends."""

    @abstractmethod
    def product(self) -> Product:
        """For use from any thread."""

    def moments(self) -> Moments | None:
        return None

    def forget_moments(self) -> None:  # noqa: B027 (only a table's sums have any)
        """Only intervals need them."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None: ...
