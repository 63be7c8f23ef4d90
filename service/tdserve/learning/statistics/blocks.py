"""The stream in blocks of equal length, whose spread measures the sampling error (batch means).

A block's residual is Σ f(θ̂) over its transitions, at today's solution θ̂. There are three ways
to keep what that takes: `exact_blocks`, `reference_blocks` and, with a half-life, `recent_blocks`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.sums import Sums, System
from tdserve.learning.transitions import Transitions
from tdserve.state import State

SHORTEST = 16
FEWEST = 6
"""With fewer blocks there is no interval."""


class Stretches(NamedTuple):
    """Parts of the stream that follow each other."""

    bounds: Ints
    """The counts at which they start, and then that at which the last one ends."""
    weights: Floats
    """Σ w for each."""
    rows: Floats
    """(Σ w)² / Σ w² for each."""

    @classmethod
    def even(cls, first: int, stop: int, length: int) -> "Stretches":
        """Blocks of one length, by their numbers."""
        lengths = np.full(stop - first, float(length))
        return cls(np.arange(first, stop + 1) * length, lengths, lengths)


class Moves(NamedTuple):
    rows: Floats
    """A⁻¹ times each block's residual: how far that block has moved the solution."""
    length: float
    """The transitions in a block."""
    shown: Floats
    """How much of each feature's noise the blocks show: 1 if it is spread evenly over them, and
    0 if it lies in one, as in a sorted log."""
    successive: bool = True
    """Whether each block follows the last in time, and so may be correlated with it."""
    stretches: Stretches | None = None
    """Where each row is just what one stretch of the stream has done."""


Measure: TypeAlias = Callable[[System, Solution], Moves | None]


class Measures(NamedTuple):
    spread: Measure
    """For intervals."""
    timeline: Measure | None
    """For drift, so its moves have `stretches`. It may be the same."""


def shortest_for(blueprint: Blueprint) -> int:
    """Dense rows give no interval before there are 20 for a feature."""
    return max(SHORTEST, 0 if blueprint.sparse else 1 << blueprint.capacity.bit_length() - 1)


def block_length(transitions: int, shortest: int, most: int) -> int:
    return shortest << (transitions // (shortest * most)).bit_length()


class Blocks(ABC):
    most: ClassVar[int] = 32
    """At this many blocks, neighbours merge."""
    shortest = SHORTEST

    def length(self, transitions: int) -> int:
        return block_length(transitions, self.shortest, self.most)

    @property
    @abstractmethod
    def saved_bytes(self) -> int: ...

    @property
    def nbytes(self) -> int:
        return self.saved_bytes

    def grow(self, size: int) -> None:  # noqa: B027 (not all blocks follow the size)
        """Make space for a table's new states."""

    def add(self, batch: Transitions, sums: Sums) -> None:
        """Add rows to the sums, and to the open block."""
        sums.update(batch)

    def close(self, sums: Sums) -> None:  # noqa: B027 (some keep a time of their own)
        """End the open block."""

    @property
    def needs_solution(self) -> bool:
        """Whether `refer_to` cannot wait for the next scheduled solve."""
        return False

    def refer_to(self, theta: Floats) -> None:  # noqa: B027 (some need no solution)
        """Take note of the solution of all the data, between two blocks."""

    @abstractmethod
    def frozen(self, sums: Sums) -> Measures | None:
        """The closed blocks as they are now, to be measured later and from any thread."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, state: State, sums: Sums) -> None: ...
