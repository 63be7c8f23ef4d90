"""What a learner is made of: parts with the same few verbs, which it runs in one loop."""

import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Protocol, TypeVar

import numpy as np

from tdserve.arrays import Ints
from tdserve.state import State


class Progress(Protocol):
    """How far the stream has come. During `update` it stands before the rows in hand."""

    transitions: int
    visits: Ints
    """For each sparse feature, the transitions in which it was not zero."""
    weight: float
    """The latest row's, by which a read divides every weighted sum. See `forgetting.py`."""
    total_weight: float

    @property
    def mass(self) -> float:
        """How many rows the sums hold, where the latest counts as 1 and older ones as less."""

    @property
    def extent(self) -> int:
        """One past the highest feature seen.

        A table's size runs ahead of the stream to the end of the batch, and this does not. So
        anything that must not depend on how the stream was cut is sized by this.
        """

    @property
    def touched(self) -> int:
        """A bound on how many features have been active."""

    @property
    def horizon(self) -> float:
        """1 / (1 − β) at a constant discount, and the mean length of an episode at discount 1."""

    @property
    def steady(self) -> bool:
        """Whether recent TD errors are no larger than the rewards can explain."""


class Overflow(ArithmeticError):
    """A transition, numbered from the start of the stream, would make the state overflow."""

    def __init__(self, transition: int) -> None:
        self.transition = transition


class Part(ABC):
    """Its work falls due at fixed counts of transitions, so the stream's cuts do not matter."""

    @property
    def due_in(self) -> int:
        """How many more rows may pass before `settle` must be called."""
        return sys.maxsize

    def settle(self) -> None:  # noqa: B027 (some parts have nothing to wait for)
        """Do the work that has fallen due."""

    def grow(self, size: int) -> None:  # noqa: B027 (some parts hold nothing for a feature)
        """Make space for a table's new states."""

    def rescale(self, factor: float) -> None:  # noqa: B027 (some parts weigh nothing)
        """Multiply every sum that holds the rows' weights by this, which is about 1e-77."""

    def rest(self) -> None:  # noqa: B027 (most parts borrow nothing)
        """Free what was needed only while a batch was being learnt. It changes no result."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None:
        """Check and adopt an untrusted state. The parts before this one have been loaded."""


def spacing(count: int) -> int:
    """The gap at this count between events of which there are eight to a doubling."""
    return 1 << max(count.bit_length() - 4, 0)


def until_multiple(gap: int, count: int) -> int:
    """How far the next multiple of `gap` lies beyond `count`."""
    return gap - count % gap


T = TypeVar("T")


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """For what readers share: it is computed when first asked for, by whichever thread asks."""
    lock, cached = threading.Lock(), cache(compute)

    def result() -> T:
        with lock, np.errstate(all="ignore"):
            return cached()

    return result
