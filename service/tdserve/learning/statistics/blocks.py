"""The stream in blocks of equal length, whose spread measures the sampling error (batch means).

A block's residual is Σ f(θ̂) over its transitions, at today's solution θ̂. There are two ways to
keep what that takes: `exact_blocks` and `reference_blocks`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

from tdserve.arrays import Floats
from tdserve.learning.statistics.solvers import Solution
from tdserve.learning.statistics.sums import Sums, System
from tdserve.learning.transitions import Transitions
from tdserve.state import State

SHORTEST = 16
FEWEST = 6
"""With fewer blocks there is no interval."""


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


Measure: TypeAlias = Callable[[System, Solution], Moves | None]


def block_length(transitions: int, shortest: int, most: int) -> int:
    return shortest << (transitions // (shortest * most)).bit_length()


class Blocks(ABC):
    most: ClassVar[int]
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

    def update(self, batch: Transitions) -> None:  # noqa: B027 (some read the sums instead)
        """Take rows of the open block."""

    @abstractmethod
    def close(self, sums: Sums) -> None:
        """End the open block."""

    @property
    def needs_solution(self) -> bool:
        """Whether `refer_to` cannot wait for the next scheduled solve."""
        return False

    @abstractmethod
    def refer_to(self, theta: Floats) -> None:
        """Take note of the solution of all the data, between two blocks."""

    @abstractmethod
    def frozen(self, sums: Sums) -> Measure:
        """The closed blocks as they are now, to be measured later and from any thread."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, state: State, sums: Sums) -> None: ...
