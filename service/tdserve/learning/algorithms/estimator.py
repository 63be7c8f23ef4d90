"""The verbs that every algorithm has."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from tdserve.arrays import Floats, Ints
from tdserve.learning.diagnostics.monitor import Monitor
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.statistics import Statistics
from tdserve.learning.transitions import Transitions
from tdserve.limits import Limits
from tdserve.state import State


class Epoch(BaseModel):
    """Where CTD is in its cycle of filling a buffer and learning from it."""

    index: int = Field(description="How many epochs are complete.")
    length: int = Field(description="How many transitions this epoch takes.")
    buffered: int = Field(description="How many it has. θ does not reflect them yet.")


@dataclass(frozen=True, slots=True)
class Context:
    """What an estimator may read of its session. The learner keeps it up to date."""

    sparse: bool
    initial: Floats
    """`initial_theta`, or empty for zeros."""
    monitor: Monitor
    statistics: Statistics | None
    limits: Limits


class Estimator(ABC):
    """One algorithm's state. What it computes must not depend on how the stream is cut."""

    Settings: ClassVar[type[AlgorithmSettings]]
    fields: ClassVar[int]
    """How many numbers it holds for each feature."""
    solves_on_read: ClassVar[bool] = False
    """Whether `estimate` solves a linear system, and so is too slow to call while learning."""

    @abstractmethod
    def __init__(self, settings: Any, context: Context, size: int) -> None: ...

    @abstractmethod
    def grow(self, size: int) -> None:
        """Make room for a table's new states."""

    @abstractmethod
    def update(self, batch: Transitions, errors: Floats) -> None:
        """Take at most `room` rows, and write the TD error of each to `errors`.

        Where a row makes the state overflow, write infinity for it and stop.
        """

    @property
    def room(self) -> int:
        """How many more rows it takes before `settle` is due."""
        return sys.maxsize

    def settle(self) -> bool:
        """Do the work that was waiting for `room` to run out. False means that it overflowed."""
        return True

    @abstractmethod
    def estimate(self, features: slice | Ints) -> Floats:
        """A copy of these entries of θ, at a cost that follows their number."""

    def iterate(self, features: slice | Ints) -> Floats:
        """Like `estimate`, before any averaging."""
        return self.estimate(features)

    @property
    def step_size(self) -> float | None:
        return None

    @property
    def epoch(self) -> Epoch | None:
        return None

    @property
    def buffered_bytes(self) -> int:
        """Memory beyond its `fields`."""
        return 0

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None:
        """Check and adopt an untrusted state. The context has been loaded already."""
