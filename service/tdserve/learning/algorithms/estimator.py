"""The verbs that every algorithm has."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from tdserve.arrays import Floats, Ints
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import Part, Progress
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.statistics import Statistics
from tdserve.learning.statistics.fit import Fit
from tdserve.learning.statistics.level import Level
from tdserve.learning.transitions import Transitions


class Epoch(BaseModel):
    """Where CTD is in its cycle of filling a buffer and learning from it."""

    index: int = Field(description="How many epochs are complete.")
    length: int = Field(description="How many transitions this epoch takes.")
    buffered: int = Field(description="How many it has. θ does not reflect them yet.")


@dataclass(frozen=True, slots=True)
class Context:
    """What an estimator may read of its session. The learner keeps it up to date."""

    blueprint: Blueprint
    progress: Progress
    statistics: Statistics | None
    level: Level | None
    """For a session that has no statistics, or may come to have none."""


class Estimator(Part):
    """One algorithm's state. What it computes must not depend on how the stream is cut."""

    Settings: ClassVar[type[AlgorithmSettings]]
    fields: ClassVar[int]
    """How many numbers it holds for each feature."""
    iterates: ClassVar[bool] = True
    """If not, it lives on the statistics alone, and `estimate` is only a recent solution."""

    @abstractmethod
    def __init__(self, settings: Any, context: Context, size: int) -> None: ...

    @abstractmethod
    def update(self, batch: Transitions) -> Floats:
        """Take at most `due_in` rows, and give the TD error of each.

        Where a row makes the state overflow, give infinity for it and stop.
        """

    @abstractmethod
    def estimate(self, features: slice | Ints) -> Floats:
        """A copy of these entries of θ, at a cost that follows their number."""

    @property
    def solves_on_read(self) -> bool:
        """Whether a read should give `refined`, which can be better than `estimate`."""
        return False

    def refined(self, fit: Fit) -> Callable[[], Floats]:
        """How to get θ for the fit's features, later and from any thread."""
        return lambda: fit.solution.theta

    def adopts(self, fit: Fit) -> bool:
        """Whether a read of a steady stream would now give a usable solution of this fit's rank."""
        return self.solves_on_read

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
